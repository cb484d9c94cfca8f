import { hasCode, isPackhorseError, StorageError } from "../../support/errors.js";

/** @param action what was being done, to follow "Cannot" */
export async function explaining<T>(action: string, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    throw explain(error, action);
  }
}

export function explain(cause: unknown, action: string): unknown {
  // What is no system call's failure came from the content being written, and is the caller's own.
  if (isPackhorseError(cause) || !(cause instanceof Error && "syscall" in cause && "code" in cause)) return cause;
  const failure = (code: StorageError["code"], finding: string): StorageError =>
    new StorageError(code, `Cannot ${action}: ${finding}`, { cause });
  if (hasCode(cause, "ENOSPC", "EDQUOT", "EFBIG"))
    return failure("STORE_FULL", `the disk is full (${cause.code}). Free some space, then try again.`);
  if (hasCode(cause, "EROFS"))
    return failure("ACCESS_DENIED", "the file system is read-only (EROFS). Check how it is mounted.");
  if (hasCode(cause, "EACCES", "EPERM"))
    return failure("ACCESS_DENIED", `${cause.message}. Check the folder's permissions and mount options.`);
  if (hasCode(cause, "ENOTDIR"))
    return failure("STORE_FAILED", "a file stands where a folder is needed. Check the path.");
  if (hasCode(cause, "EIO", "ENODEV", "ENOENT", "ENOTCONN", "ENXIO", "ESTALE"))
    return failure("STORE_FAILED", `${cause.message}. Check that the disk is mounted and sound.`);
  return failure("STORE_FAILED", `${cause.message}.`);
}
