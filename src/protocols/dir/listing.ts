import { readdir, stat } from "node:fs/promises";
import { basename, join } from "node:path";
import { hasCode, throwIfAborted, unlessMissing } from "../../support/errors.js";
import { isTemporaryPath, withRetries } from "../../support/files.js";
import { isClutter } from "../../transport/storage/clutter.js";
import type { FileInfo, StorageOptions } from "../../transport/storage/files.js";
import { explaining } from "./errors.js";
import { LOCK_FOLDER } from "./lock.js";

interface ListOptions extends StorageOptions {
  /** Which entries of the first folder to take. */
  readonly only?: RegExp;
}

/** Every file below `top`, less unfinished ones and the lock. */
export async function* listFiles(root: string, top: string, { signal, only }: ListOptions): AsyncGenerator<FileInfo> {
  const prefixes = [""];
  for (const prefix of prefixes) {
    throwIfAborted(signal);
    const path = join(top, prefix, ".");
    const isWanted = (name: string): boolean =>
      !(path === root ? isLeftOutOfRoot(name) : name.startsWith(".incoming.") && isTemporaryPath(name)) &&
      (prefix !== "" || (only?.test(name) ?? true));
    const { files, folders } = await explaining(`list ${path}`, () => readFolder(path, isWanted));
    for (const file of files) yield { ...file, path: prefix + file.path };
    prefixes.push(...folders.map((name) => `${prefix}${name}/`));
  }
}

/** A recycle bin can be huge. Further down, a name like that may be a branch's. */
function isLeftOutOfRoot(name: string): boolean {
  return isTemporaryPath(name) || name.toLowerCase() === LOCK_FOLDER || isClutter(name);
}

async function readFolder(
  path: string,
  isWanted: (name: string) => boolean,
): Promise<{ files: FileInfo[]; folders: string[] }> {
  const all = await unlessUnreadableClutter(path, () => readdir(path, { withFileTypes: true }));
  const entries = (all ?? []).filter(({ name }) => isWanted(name));
  const files = await Promise.all(
    entries
      .filter((entry) => !entry.isDirectory())
      .map(async ({ name }) => {
        const info = await unlessUnreadableClutter(join(path, name), () => stat(join(path, name)));
        return info?.isFile() ? [{ path: name, size: info.size, modified: info.mtime }] : [];
      }),
  );
  return { files: files.flat(), folders: entries.filter((entry) => entry.isDirectory()).map(({ name }) => name) };
}

/** Null if `path` is missing, or is what a NAS or a desktop keeps there for itself alone. */
function unlessUnreadableClutter<T>(path: string, call: () => Promise<T>): Promise<T | null> {
  if (!isClutter(basename(path))) return unlessMissing(withRetries(call));
  return unlessMissing(call()).catch((error: unknown) => {
    if (hasCode(error, "EACCES", "EPERM", "EBUSY", "ESTALE")) return null;
    throw error;
  });
}
