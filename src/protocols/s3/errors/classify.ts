// What kind of failure a request met, and whether to try again.

import { hasCode, messageOf, type SystemErrorCode } from "../../../support/errors.js";
import { printable } from "../../../support/text.js";
import { ProxyRefusal } from "../http/exchange.js";
import { describeProxy, type ProxyChoice } from "../http/proxy.js";

interface SdkError {
  readonly name?: string;
  readonly message?: string;
  readonly Region?: string;
  readonly $metadata?: { readonly httpStatusCode?: number };
  readonly $response?: { readonly headers?: Record<string, string> };
}

/** A request failed on its way through a proxy. */
export class ProxyFailure extends Error {
  /** Only its description, since a program may log this error whole. */
  readonly proxy: string;
  /** How it failed without the proxy, if that was tried. */
  readonly direct: unknown;

  constructor(proxy: ProxyChoice, cause: unknown, direct?: unknown) {
    super(`through ${describeProxy(proxy)}: ${summarize(cause)}`, { cause });
    this.proxy = describeProxy(proxy);
    this.direct = direct;
  }
}

const TRANSIENT_STATUSES = [408, 409, 429, 500, 502, 503, 504];
const TRANSIENT_NAMES = [
  "RequestTimeout",
  "RequestTimeTooSkewed",
  "SlowDown",
  "BadDigest",
  "IncompleteBody",
  "XAmzContentSHA256Mismatch",
  "KMS.ThrottlingException",
  "ThrottlingException",
];
const UNREACHABLE: SystemErrorCode[] = [
  "ECONNREFUSED",
  "ENOTFOUND",
  "EHOSTUNREACH",
  "ENETUNREACH",
  "EAI_AGAIN",
  "EADDRNOTAVAIL",
];
const DROPPED: SystemErrorCode[] = ["ECONNRESET", "EPIPE", "ETIMEDOUT", "ECONNABORTED", "ERR_STREAM_PREMATURE_CLOSE"];
/** A session that has ended gets one of these too; which, depends on the store. */
const BAD_CREDENTIALS = [
  "InvalidAccessKeyId",
  "SignatureDoesNotMatch",
  "ExpiredToken",
  "InvalidToken",
  "InvalidTokenId",
  "InvalidClientTokenId",
  "InvalidSecurity",
  "TokenRefreshRequired",
];
const MAX_QUOTED = 600;

export function statusOf(error: unknown): number | undefined {
  return (error as SdkError | undefined)?.$metadata?.httpStatusCode;
}

export function nameOf(error: unknown): string {
  return (error as SdkError | undefined)?.name ?? "";
}

export function nullIfNoSuchKey(error: unknown): null {
  if (nameOf(error) === "NoSuchKey") return null;
  throw error;
}

export function refusesCredentials(error: unknown): boolean {
  return BAD_CREDENTIALS.includes(nameOf(error));
}

/** Whether the store says that server-side encryption, or its key, is the trouble. */
export function concernsEncryption(error: unknown): boolean {
  const { name = "", message = "" } = (error ?? {}) as SdkError;
  const pattern = /^kms[.:]|\bkms:[A-Z]|arn:[\w-]+:kms:|\bKMS (?:is|key)|server.side.encryption/i;
  return name !== "UnexpectedReply" && (pattern.test(name) || pattern.test(message));
}

/** The region that the store says the bucket is really in. */
export function redirectedRegion(error: unknown): string | undefined {
  const { name, message = "", Region, $response } = (error ?? {}) as SdkError;
  const inBody = name === "AuthorizationHeaderMalformed" ? (Region ?? /expecting '(.+?)'/.exec(message)?.[1]) : "";
  const region = $response?.headers?.["x-amz-bucket-region"] ?? inBody;
  return [301, 307, 400].includes(statusOf(error) ?? 0) && /^[\w-]+$/.test(region ?? "") ? region : undefined;
}

/** `unreachable` and `stalled` are retried less often than `transient`, being likelier to last or slow. */
export function classify(error: unknown): "transient" | "unreachable" | "stalled" | "permanent" {
  if (error instanceof ProxyFailure) {
    const kind = classify(error.cause);
    if (error.direct === undefined || kind === "stalled") return kind;
    const direct = classify(error.direct);
    return kind === "permanent" || direct === "stalled" ? direct : kind;
  }
  if (hasCode(error, ...UNREACHABLE) || (error instanceof ProxyRefusal && error.status >= 500)) return "unreachable";
  if (
    hasCode(error, ...DROPPED) ||
    TRANSIENT_STATUSES.includes(statusOf(error) ?? 0) ||
    TRANSIENT_NAMES.includes(nameOf(error))
  )
    return "transient";
  return nameOf(error) === "TimeoutError" ? "stalled" : "permanent";
}

export function systemCodeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && statusOf(error) === undefined ? String(error.code) : undefined;
}

/** The other side's own words, on one line and without a closing full stop. */
export function summarize(error: unknown): string {
  const [name, code] = [nameOf(error), systemCodeOf(error)];
  const words = messageOf(error).replace(/\s+/g, " ").trim().slice(0, MAX_QUOTED).replace(/\.$/, "");
  if (code !== undefined) return printable(words.includes(code) ? words : words ? `${code}: ${words}` : code);
  if (statusOf(error) === undefined || name === "UnexpectedReply") return printable(words);
  return printable([name, "UnknownError", ""].includes(words) ? name : `${name}: ${words}`);
}
