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
  "GIT_MISSING" | "GIT_FAILED" | "NO_LOCAL_REPOSITORY" | "OBJECT_FORMAT_MISMATCH"
> {}

/** Whether `error` comes from this package, or from another copy of it. */
export function isPackhorseError(error: unknown): error is PackhorseError {
  return error instanceof Error && "isPackhorseError" in error;
}

/** Whether `error` carries one of `codes`; Node's system errors count too. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && "code" in error && codes.includes(String(error.code));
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

/** Resolves to null where a file-system call finds nothing at its path. */
export async function unlessMissing<T>(call: Promise<T>): Promise<T | null> {
  try {
    return await call;
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return null;
    throw error;
  }
}
