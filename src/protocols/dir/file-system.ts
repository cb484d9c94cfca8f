// File-system calls that allow for what network shares, FUSE mounts and Windows answer.
import { lstat, mkdir, readdir, rename, rm, rmdir, unlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import { hasCode, unlessMissing } from "../../support/errors.js";
import { readLazily, syncFolder, temporaryPathFor, withRetries, writeNewFile } from "../../support/files.js";
import { type Sharing, share } from "../../support/permissions.js";
import type { LockFileSystem } from "./lock.js";

export async function removeFile(path: string): Promise<void> {
  await unlessMissing(withRetries(() => unlink(path)));
}

/** Renames a file in one step, over any other. */
export async function renameFile(from: string, to: string): Promise<void> {
  const before = await withRetries(() => lstat(from));
  try {
    await withRetries(() => rename(from, to));
  } catch (error) {
    // If the reply is lost, NFS sends the rename again, and the second one finds nothing to rename.
    const after = hasCode(error, "ENOENT") ? await lstat(to).catch(() => null) : null;
    const hasArrived = after?.ino === before.ino && after.size === before.size && after.mtimeMs === before.mtimeMs;
    if (!hasArrived || (await unlessMissing(lstat(from)))) throw error;
  }
}

/** As {@link renameFile}, but `to` may lie on another device, as it can in a union of disks. */
export async function moveFile(from: string, to: string, sharing: Sharing | null): Promise<void> {
  try {
    return await renameFile(from, to);
  } catch (error) {
    if (!hasCode(error, "EXDEV")) throw error;
  }
  // With its dot, nobody takes it for a ref.
  const copy = temporaryPathFor(join(dirname(to), ".incoming"));
  try {
    await writeNewFile(copy, readLazily(from), { sharing });
    await renameFile(copy, to);
  } finally {
    await Promise.allSettled([removeFile(copy), removeFile(from)]);
  }
}

/** False if it was there already. */
async function makeFolder(path: string): Promise<boolean> {
  try {
    await withRetries(() => mkdir(path));
    return true;
  } catch (error) {
    if (hasCode(error, "EEXIST")) return false;
    throw error;
  }
}

export async function makeFolderDurably(path: string, sharing: Sharing | null): Promise<void> {
  await makeFolder(path);
  await share(path, sharing);
  await syncFolder(dirname(path));
}

/** `path` and the folders above it, as far as they do not exist; outermost first. */
export async function findMissing(path: string): Promise<string[]> {
  if (dirname(path) === path || (await unlessMissing(withRetries(() => lstat(path))))) return [];
  return [...(await findMissing(dirname(path))), path];
}

export function lockFileSystem(root: { readonly sharing: Sharing | null }): LockFileSystem {
  return {
    makeFolder,
    isFile: async (path) => (await unlessMissing(withRetries(() => lstat(path))))?.isDirectory() === false,
    list: async (folder) => (await unlessMissing(withRetries(() => readdir(folder)))) ?? [],
    async moveInto(folder, name, from) {
      await unlessMissing(share(folder, root.sharing));
      await unlessMissing(moveFile(from, join(folder, name), root.sharing));
    },
    removeFile,
    removeTree: (path) => rm(path, { recursive: true, force: true }),
    async removeFolder(path) {
      try {
        await rmdir(path);
        return "removed";
      } catch (error) {
        if (!hasCode(error, "ENOENT", "ENOTEMPTY", "EEXIST")) throw error;
        return hasCode(error, "ENOENT") ? "missing" : "not-empty";
      }
    },
  };
}
