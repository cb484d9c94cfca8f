import type { Stats } from "node:fs";
import { chmod, lchown, lstat, stat } from "node:fs/promises";
import { hasCode } from "./errors.js";

/**
 * Opens private files and their folders to those who may write to `parent`, who could get at their content anyway.
 * What root has made goes to the owner of `parent`. What is another user's, or on a disk without modes, stays as it is.
 */
export async function shareWithWriters(parent: string, paths: readonly string[]): Promise<void> {
  const model = await stat(parent);
  const isForOwner = process.geteuid?.() === 0 && model.uid !== 0;
  if (!isForOwner && (model.mode & 0o022) === 0) return;
  for (const path of paths) await shareLike(model, path, isForOwner).catch(() => {});
}

async function shareLike(model: Stats, path: string, isForOwner: boolean): Promise<void> {
  const info = await lstat(path);
  if (info.isSymbolicLink()) return;
  const uid = isForOwner && info.uid === 0 ? model.uid : info.uid;
  // The group's bits come only once it is the right group.
  if (uid !== info.uid || info.gid !== model.gid) await lchown(path, uid, model.gid);
  const writers = (model.mode & 0o020 ? 0o070 : 0) | (model.mode & 0o002 ? 0o077 : 0);
  const mode = info.mode | (writers & (info.isDirectory() ? 0o777 : 0o666));
  if (mode !== info.mode) await chmod(path, mode & 0o7777);
}

/** Whether a file-system call was refused a file that another user owns. */
export async function isClosedByAnotherUser(error: unknown): Promise<boolean> {
  if (!hasCode(error, "EACCES")) return false;
  // If not even its owner can be read, a folder above it is closed.
  const info = await lstat(String((error as NodeJS.ErrnoException).path)).catch(() => null);
  return info?.uid !== process.geteuid?.();
}
