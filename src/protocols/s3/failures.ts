// What an S3 failure means: whether to try again, and what to tell the user.
import { hasCode, InterruptedError, isPackhorseError, messageOf, type PackhorseError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { RemoteContext } from "../../transport/context.js";
import { StorageError } from "../../transport/errors.js";
import { settingName } from "../../transport/settings.js";

interface SdkError {
  readonly name?: string;
  readonly $metadata?: { readonly httpStatusCode?: number };
  readonly $response?: { readonly headers?: Record<string, string> };
}

const PASSING_STATUSES = [408, 409, 429, 500, 502, 503, 504];
const PASSING_NAMES = [
  "RequestTimeout",
  "RequestTimeTooSkewed",
  "SlowDown",
  "BadDigest",
  "IncompleteBody",
  "XAmzContentSHA256Mismatch",
];
const NOBODY_THERE = ["ECONNREFUSED", "ENOTFOUND", "EHOSTUNREACH", "ENETUNREACH", "EAI_AGAIN", "EADDRNOTAVAIL"];
const CUT_OFF = ["ECONNRESET", "EPIPE", "ETIMEDOUT", "ECONNABORTED", "ERR_STREAM_PREMATURE_CLOSE"];
const BAD_KEYS = [
  "InvalidAccessKeyId",
  "SignatureDoesNotMatch",
  "ExpiredToken",
  "InvalidToken",
  "TokenRefreshRequired",
];

export function statusOf(error: unknown): number | undefined {
  return (error as SdkError | undefined)?.$metadata?.httpStatusCode;
}

export function nameOf(error: unknown): string {
  return (error as SdkError | undefined)?.name ?? "";
}

/** The region that the store says the bucket is really in. */
export function redirectedRegion(error: unknown): string | undefined {
  const region = (error as SdkError | undefined)?.$response?.headers?.["x-amz-bucket-region"];
  return [301, 307, 400].includes(statusOf(error) ?? 0) && /^[\w-]+$/.test(region ?? "") ? region : undefined;
}

export function stalled(): Error {
  return Object.assign(new Error("the connection stalled"), { name: "TimeoutError" });
}

/** `passing` may be over in a moment; `absent` and `stalled` are tried less often, being likelier to last or slow. */
export function classify(error: unknown): "passing" | "absent" | "stalled" | "final" {
  if (hasCode(error, ...NOBODY_THERE)) return "absent";
  if (
    hasCode(error, ...CUT_OFF) ||
    PASSING_STATUSES.includes(statusOf(error) ?? 0) ||
    PASSING_NAMES.includes(nameOf(error))
  )
    return "passing";
  return nameOf(error) === "TimeoutError" ? "stalled" : "final";
}

export interface FailedCall {
  readonly context: RemoteContext;
  readonly bucket: string;
  /** The endpoint, for messages. */
  readonly server: string;
  /** For instance `read PREFIX/manifest`. */
  readonly action: string;
}

export function explain(cause: unknown, { context, bucket, server, action }: FailedCall): PackhorseError {
  if (isPackhorseError(cause)) return cause;
  const [name, status, kind] = [nameOf(cause), statusOf(cause), classify(cause)];
  const setting = (key: "region" | "endpoint" | "timeout"): string =>
    `git config ${settingName(context.remoteName, key)}`;
  const failure = (code: StorageError["code"], message: string): StorageError =>
    new StorageError(code, message, { cause });
  const what = `${printable(action)} in the bucket ${bucket}`;
  const words = printable(messageOf(cause).split("\n")[0] ?? "").slice(0, 200);

  if (/CredentialsProviderError|TokenProviderError/.test(name)) {
    const reason = words.includes("from any providers") ? "" : ` (${words})`;
    return failure(
      "NO_CREDENTIALS",
      `No AWS credentials were found${reason}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, run aws configure, or name a profile: s3://PROFILE@${bucket}/…`,
    );
  }
  if (/^Region (is missing|not accepted)/.test(words)) {
    return failure("NO_REGION", `No valid AWS region is set. Set AWS_REGION, or run: ${setting("region")} REGION`);
  }
  if (name === "NoSuchBucket") {
    return failure(
      "STORE_NOT_FOUND",
      `The bucket ${bucket} does not exist at ${server}. Check its name, or create it: aws s3 mb s3://${bucket}` +
        (server.includes("://") ? ` --endpoint-url ${server}` : ""),
    );
  }
  if (BAD_KEYS.includes(name)) {
    return failure("ACCESS_DENIED", `${server} does not accept the AWS credentials (${name}). Check or renew them.`);
  }
  if (/Quota|StorageFull|InsufficientCapacity/.test(name) || status === 507) {
    return failure(
      "STORE_FULL",
      `There is no room to ${what} (${name}). Free some space or raise the quota, then try again.`,
    );
  }
  if ((status === 401 || status === 403) && kind === "final") {
    return failure(
      "ACCESS_DENIED",
      `Access was denied to ${what} (${name}). The credentials need s3:GetObject, s3:PutObject and s3:ListBucket; ` +
        "without the last, S3 denies a missing file too. See: git packhorse doctor",
    );
  }
  if (status === 301 || name === "AuthorizationHeaderMalformed") {
    return failure(
      "NO_REGION",
      `The bucket ${bucket} is in another region (${words}). Run: ${setting("region")} REGION`,
    );
  }
  if (kind === "stalled") {
    const message = `${server} stopped answering while asked to ${what}. Check the network and the endpoint; on a slow link, raise ${setting("timeout")}.`;
    return new InterruptedError("TIMEOUT", message, { cause });
  }
  const systemCode = cause instanceof Error && "code" in cause ? String(cause.code) : undefined;
  if (status === undefined && systemCode !== undefined) {
    return failure(
      "UNREACHABLE",
      `Cannot reach ${server} (${systemCode}). Check the network and the endpoint: AWS_ENDPOINT_URL, or ${setting("endpoint")}.`,
    );
  }
  const advice =
    kind === "passing"
      ? "It kept failing; try again later."
      : "Check that the endpoint is an S3 store, and the settings for it.";
  return failure(
    "STORE_FAILED",
    `${server} failed to ${what}: ${status ?? ""} ${printable(name)}: ${words.replace(/\.$/, "")}. ${advice}`,
  );
}
