/**
 * The base of every error that this package throws. Test `code`, not `instanceof`: a plug-in may load its own copy of
 * the package. The message names the cause and the next step, and never holds a secret.
 */
export class PackhorseError<Code extends string = string> extends Error {
  /** Stable across releases; docs/errors.md lists them. */
  readonly code: Code;
  /** Marks this family of errors across copies of the package. */
  readonly isPackhorseError = true;

  constructor(code: Code, message: string, options?: ErrorOptions) {
    super(message, options);
    this.name = new.target.name;
    this.code = code;
  }
}

/** A URL, setting, refspec, name or call is malformed or out of order. */
export class UsageError extends PackhorseError<
  "INVALID_URI" | "INVALID_SETTING" | "INVALID_REFSPEC" | "INVALID_ARGUMENT" | "INVALID_STATE"
> {}

/** The caller's `AbortSignal` fired, the transport was closed, or the remote was silent for too long. */
export class InterruptedError extends PackhorseError<"ABORTED" | "TIMEOUT"> {}

/** git is missing or failed, or the local repository cannot do what was asked. */
export class GitError extends PackhorseError<
  "GIT_MISSING" | "GIT_FAILED" | "NO_LOCAL_REPOSITORY" | "OBJECT_FORMAT_MISMATCH" | "BAD_LFS_FILE"
> {}

/** The remote is not there, is not what was expected, or failed. */
export class TransportError extends PackhorseError<
  "NO_REMOTE_REPOSITORY" | "UNRECOGNIZED_LAYOUT" | "REMOTE_REF_NOT_FOUND" | "REMOTE_FAILED" | "REMOTE_BUSY"
> {}

/** No protocol takes the URL, or the protocol, layout or format cannot do what was asked. */
export class NotSupportedError extends PackhorseError<"UNSUPPORTED_PROTOCOL" | "NOT_SUPPORTED" | "FORMAT_TOO_NEW"> {}

/** A bucket, folder or other store failed. A missing file is not an error: reads answer null. */
export class StorageError extends PackhorseError<
  | "STORE_NOT_FOUND"
  | "ACCESS_DENIED"
  | "NO_CREDENTIALS"
  | "NO_REGION"
  | "UNREACHABLE"
  | "STORE_FULL"
  | "STORE_FAILED"
  | "NO_CONDITIONAL_WRITES"
  | "OUTCOME_UNKNOWN"
> {}

/** The settings do not allow this: plaintext that was not asked for, or a remote that nobody vouches for. */
export class PolicyError extends PackhorseError<
  "PLAINTEXT_REFUSED" | "UNSIGNED_REFUSED" | "UNTRUSTED" | "WRONG_ROSTER"
> {}

/** What is stored is damaged or forged. Nothing of it has reached git. */
export class IntegrityError extends PackhorseError<
  | "MANIFEST_DAMAGED"
  | "MANIFEST_TOO_LARGE"
  | "MANIFEST_MISSING"
  | "BAD_SIGNATURE"
  | "SIGNER_NOT_MEMBER"
  | "ROSTER_INVALID"
  | "PART_DAMAGED"
  | "PART_MISSING"
> {}

/** The remote is not the one that this clone remembers, or a later state of it. */
export class ContinuityError extends PackhorseError<
  "ROLLED_BACK" | "FORKED" | "DIFFERENT_VAULT" | "VANISHED" | "TURNED_PLAINTEXT" | "MEMORY_DAMAGED"
> {}

/** Upkeep declined to do something that the vault's rules forbid, or that could lose data. Nothing was changed. */
export class UpkeepError extends PackhorseError<"REF_REJECTED" | "REPAIR_REFUSED" | "HISTORY_INCOMPLETE"> {}

/** A key or a passphrase is missing or unusable, or gpg failed. */
export class KeyError extends PackhorseError<
  | "GPG_MISSING"
  | "GPG_FAILED"
  | "KEY_NOT_FOUND"
  | "KEY_UNUSABLE"
  | "BAD_KEY_FILE"
  | "BAD_PASSPHRASE"
  | "CANNOT_SIGN"
  | "CANNOT_DECRYPT"
  | "MESSAGE_DAMAGED"
> {}

/** A bundle is malformed, or builds on commits that the repository lacks. */
export class BundleError extends PackhorseError<"BAD_BUNDLE" | "MISSING_PREREQUISITES"> {}

/** A file in another tool's layout is not what its name promises, or an object is nowhere to be found. */
export class StoredFileError extends PackhorseError<"DAMAGED_FILE" | "MISSING_OBJECT"> {}

/** A plug-in is not installed, cannot be loaded, or offers no protocol. */
export class PluginError extends PackhorseError<"PLUGIN_NOT_FOUND" | "PLUGIN_FAILED"> {}

/** The place for the new vault is taken, or the copy does not match its source. */
export class MigrationError extends PackhorseError<"TARGET_NOT_EMPTY" | "COPY_FAILED"> {}

// A minifier renames classes, and an error takes its name from its class.
for (const [value, kind] of Object.entries({
  PackhorseError,
  UsageError,
  InterruptedError,
  GitError,
  TransportError,
  NotSupportedError,
  StorageError,
  PolicyError,
  IntegrityError,
  ContinuityError,
  UpkeepError,
  KeyError,
  BundleError,
  StoredFileError,
  PluginError,
  MigrationError,
}))
  Object.defineProperty(kind, "name", { value });

export type ErrorCode = (
  | UsageError
  | InterruptedError
  | GitError
  | TransportError
  | NotSupportedError
  | StorageError
  | PolicyError
  | IntegrityError
  | ContinuityError
  | UpkeepError
  | KeyError
  | BundleError
  | StoredFileError
  | PluginError
  | MigrationError
)["code"];

/** Node's and zlib's codes, such as `ENOENT`. */
export type SystemErrorCode = `E${string}` | `Z_${string}`;

/** The store has answered with a plain no, so the write has not landed. */
export const REFUSED_BY_STORE: readonly ErrorCode[] = [
  "ACCESS_DENIED",
  "STORE_FULL",
  "STORE_NOT_FOUND",
  "NO_CONDITIONAL_WRITES",
  "NO_CREDENTIALS",
];
/** The write may have landed, and another try may work. */
export const TRANSIENT: readonly ErrorCode[] = ["UNREACHABLE", "TIMEOUT", "STORE_FAILED"];
/** No other request to the store will fare better. */
export const STORE_OUT_OF_REACH: readonly ErrorCode[] = [
  "UNREACHABLE",
  "TIMEOUT",
  "NO_CREDENTIALS",
  "NO_REGION",
  "STORE_NOT_FOUND",
];

/** Whether `error` comes from this package, or from another copy of it. */
export function isPackhorseError(error: unknown): error is PackhorseError {
  return error instanceof Error && "isPackhorseError" in error;
}

/** Whether `error` carries one of `codes`; Node's system errors count too. */
export function hasCode(error: unknown, ...codes: (ErrorCode | SystemErrorCode)[]): boolean {
  return error instanceof Error && "code" in error && codes.some((code) => code === error.code);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The error to throw for a signal that has fired. */
export function abortErrorOf(signal: AbortSignal): PackhorseError {
  if (isPackhorseError(signal.reason)) return signal.reason;
  return new InterruptedError("ABORTED", "The operation was aborted.", { cause: signal.reason });
}

export function throwIfAborted(signal: AbortSignal | undefined): void {
  if (signal?.aborted) throw abortErrorOf(signal);
}

/** For work whose failure is otherwise passed over. */
export function rethrowIfAborted(error: unknown, signal: AbortSignal): void {
  if (signal.aborted || hasCode(error, "ABORTED")) throw error;
}

/** Resolves to null where a file-system call finds nothing at its path. */
export async function unlessMissing<T>(call: Promise<T>): Promise<T | null> {
  try {
    return await call;
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return null;
    throw error;
  }
}
