// What to tell the user about a failure. Every message keeps the other side's words; only a known cause gets a remedy.
import {
  hasCode,
  InterruptedError,
  isPackhorseError,
  messageOf,
  type PackhorseError,
  StorageError,
} from "../../../support/errors.js";
import { printable } from "../../../support/text.js";
import type { RemoteContext } from "../../../transport/remote/context.js";
import { settingName } from "../../../transport/remote/settings.js";
import { ProxyRefusal } from "../http/exchange.js";
import {
  classify,
  concernsEncryption,
  nameOf,
  ProxyFailure,
  refusesCredentials,
  statusOf,
  summarize,
  systemCodeOf,
} from "./classify.js";

interface FailedRequest {
  readonly context: RemoteContext;
  /** The endpoint, for messages. */
  readonly server: string;
  /** For instance `read PREFIX/manifest`. */
  readonly action: string;
  /** What decides the endpoint, if that is not S3's. */
  readonly endpointSource?: string;
}

interface FailedCall extends FailedRequest {
  readonly bucket: string;
  /** Whether the bucket's name is in the endpoint as well as in the URL. */
  readonly repeatsBucket: boolean;
  /** Where the credentials came from, if that is known. */
  readonly credentialSource: string | undefined;
}

const UNKNOWN_ISSUER = [
  "UNABLE_TO_VERIFY_LEAF_SIGNATURE",
  "UNABLE_TO_GET_ISSUER_CERT",
  "UNABLE_TO_GET_ISSUER_CERT_LOCALLY",
  "SELF_SIGNED_CERT_IN_CHAIN",
  "DEPTH_ZERO_SELF_SIGNED_CERT",
];

const TRY_LATER = "It kept failing; try again later.";
const REMEDIES: Readonly<Record<string, string>> = {
  RequestTimeTooSkewed: "Set this machine's clock.",
  InvalidObjectState: "The file is archived. Restore it, and remove the lifecycle rule that archives it.",
  InvalidStorageClass: "Correct the storageClass setting.",
  InvalidBucketName: "Correct the bucket's name in the URL.",
  AccessControlListNotSupported: "Take acl out of the properties file.",
};

export function explain(cause: unknown, call: FailedCall): PackhorseError {
  if (isPackhorseError(cause)) return cause;
  const { context, bucket, server, action, credentialSource } = call;
  const [name, status, kind, words] = [nameOf(cause), statusOf(cause), classify(cause), summarize(cause)];
  const failure = (code: StorageError["code"], ...sentences: (string | false | undefined)[]): StorageError =>
    new StorageError(code, sentences.filter(Boolean).join(" "), { cause });
  const what = `${printable(action)} in the bucket ${bucket}`;
  const setRegion = `git config ${settingName(context.remoteName, "region")} REGION`;
  const isDenied = (status === 401 || status === 403) && kind === "permanent";

  const source = credentialSource ? ` from ${credentialSource}` : "";
  if (hasCode(cause, "ERR_INVALID_CHAR") || hasCode((cause as Error).cause, "ERR_INVALID_CHAR")) {
    return failure(
      "NO_CREDENTIALS",
      `The request cannot be sent (${words}).`,
      `Look for a curly quote, a line break or an invisible character in the credentials${source} and in the settings.`,
    );
  }
  const looksMisaddressed =
    ["NoSuchKey", "UnexpectedReply"].includes(name) || hasCode(cause, "ENOTFOUND", "ERR_TLS_CERT_ALTNAME_INVALID");
  const dropBucket =
    call.repeatsBucket &&
    looksMisaddressed &&
    `The endpoint has the bucket's name, ${bucket}, in it, and the URL adds it again. Take it out of the endpoint.`;
  if (dropBucket && status === 404)
    return failure("STORE_NOT_FOUND", `${server} cannot ${what} (${words}).`, dropBucket);
  const network = explainNetwork(cause, { ...call, action: what }, dropBucket || undefined);
  if (network) return network;

  if (/^Region (is missing|not accepted)/.test(words)) {
    return failure("NO_REGION", `No valid AWS region is set. Set AWS_REGION, or run: ${setRegion}`);
  }
  if (/CredentialsProviderError|TokenProviderError/.test(name)) {
    return failure("NO_CREDENTIALS", `The S3 client has no credentials: ${words}.`);
  }
  const blamesRegion =
    name === "AuthorizationHeaderMalformed"
      ? /region(?!\/)/i.test(words)
      : name === "IllegalLocationConstraintException" || (status === 301 && name !== "UnexpectedReply");
  if (blamesRegion)
    return failure("NO_REGION", `The bucket ${bucket} is in another region (${words}). Run: ${setRegion}`);
  if (name === "UnexpectedReply" && status !== 507) {
    return failure(
      isDenied ? "ACCESS_DENIED" : "STORE_FAILED",
      `${server} was asked to ${what}, and its answer is not S3's: ${words}.`,
      dropBucket || (kind === "transient" ? TRY_LATER : "Check the endpoint, and any gateway or proxy before it."),
    );
  }
  if (name === "NoSuchBucket") {
    return failure(
      "STORE_NOT_FOUND",
      `The bucket ${bucket} does not exist at ${server}. Check its name, or create it: aws s3 mb s3://${bucket}`,
      server.includes("://") && `--endpoint-url ${server}`,
    );
  }
  if (refusesCredentials(cause)) {
    return failure(
      "ACCESS_DENIED",
      `${server} does not accept the AWS credentials${source} (${words}). Check or renew them.`,
    );
  }
  if (/Quota|StorageFull|InsufficientCapacity/.test(name) || status === 507) {
    return failure(
      "STORE_FULL",
      `There is no room to ${what} (${words}). Free some space or raise the quota, then try again.`,
    );
  }
  const remedy = REMEDIES[name] ?? (kind === "transient" ? TRY_LATER : encryptionRemedy(cause));
  if (isDenied) {
    return failure(
      "ACCESS_DENIED",
      `Access was denied to ${what} (${words}).`,
      remedy ?? permissionRemedy(cause, action),
    );
  }
  return failure("STORE_FAILED", `${server} failed to ${what}: ${status ? `${status} ` : ""}${words}.`, remedy);
}

function encryptionRemedy(cause: unknown): string | undefined {
  if (!concernsEncryption(cause)) return undefined;
  return /not authorized to perform:? kms:|^KMS\.AccessDenied/.test(summarize(cause))
    ? "The credentials need kms:GenerateDataKey and kms:Decrypt on the KMS key, and the key's policy must allow them."
    : "This concerns server-side encryption: check the KMS key, and the sse and kmsKeyId settings.";
}

/** Only for a bare denial. Any other names the permission itself, or a policy or a lock that no permission cures. */
function permissionRemedy(cause: unknown, action: string): string | undefined {
  const isPlain = /^access ?denied\.?$|^$|^UnknownError$/i.test(messageOf(cause));
  if (nameOf(cause) !== "AccessDenied" || !isPlain) return undefined;
  const needs: Record<string, string> = {
    read: "s3:GetObject, and s3:ListBucket, without which S3 denies a missing file too",
    write: "s3:PutObject",
    list: "s3:ListBucket",
    delete: "s3:DeleteObject",
  };
  return `That takes ${needs[action.split(" ")[0] ?? ""]}. See: git packhorse doctor`;
}

/** For a request that got no answer; undefined for any other failure. */
export function explainNetwork(
  cause: unknown,
  { context, server, action, endpointSource }: FailedRequest,
  knownRemedy?: string,
): PackhorseError | undefined {
  const proxied = cause instanceof ProxyFailure ? cause : undefined;
  const error = proxied ? proxied.cause : cause;
  const setting = (key: "endpoint" | "timeout" | "proxy"): string =>
    `git config ${settingName(context.remoteName, key)}`;
  const through = proxied ? ` through ${proxied.proxy}` : "";
  const direct = proxied?.direct === undefined ? "" : `, nor directly (${summarize(proxied.direct)})`;
  if (classify(error) === "stalled" && classify(proxied?.direct ?? error) === "stalled") {
    const message = `${server} stopped answering${through}${direct && ", and also directly,"} while asked to ${action}. Check the network and the endpoint; on a slow link, raise ${setting("timeout")}.`;
    return new InterruptedError("TIMEOUT", message, { cause });
  }
  if (!proxied && systemCodeOf(error) === undefined) return undefined;

  const remedyFor = (): string => {
    if ([error, proxied?.direct].some((each) => UNKNOWN_ISSUER.includes(Object(each).code))) {
      return "Its certificate comes from an authority that is not trusted here. Name a file with that authority's certificate in AWS_CA_BUNDLE, or as ca_bundle in the AWS profile.";
    }
    if (hasCode(error, "ERR_TLS_CERT_ALTNAME_INVALID")) return "The endpoint must use a name that the certificate has.";
    if (/wrong version number/.test(messageOf(error)))
      return "What answers there does not speak TLS. Check the scheme and the port.";
    if (/^CERT_/.test(systemCodeOf(error) ?? "")) return "Check the server's certificate, and this machine's clock.";
    if (error instanceof ProxyRefusal && error.status === 407) {
      return "The proxy wants a user name and a password that it knows: http://USER:PASSWORD@HOST:PORT";
    }
    if (proxied) return `Check the proxy and the endpoint. ${setting("proxy")} names another proxy, or none if empty.`;
    return `Check the network and the endpoint: ${endpointSource ?? `AWS_ENDPOINT_URL, or ${setting("endpoint")}`}.`;
  };
  const message = `Cannot reach ${server}${through} (${summarize(error)})${direct}. ${knownRemedy ?? remedyFor()}`;
  return new StorageError("UNREACHABLE", message, { cause });
}
