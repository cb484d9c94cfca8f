import { readdir, stat } from "node:fs/promises";
import { basename, join } from "node:path";
import { mapAhead } from "../../support/async.js";
import { hasCode, unlessMissing } from "../../support/errors.js";
import { isTemporaryPath, withRetries } from "../../support/files.js";
import { isClutter } from "../../transport/storage/clutter.js";
import type { FileInfo, StorageOptions } from "../../transport/storage/files.js";
import { explaining } from "./errors.js";
import { LOCK_FOLDER } from "./lock.js";

interface ListOptions extends StorageOptions {
  /** Which entries of the first folder to take. */
  readonly only?: RegExp;
}

export interface FolderContent {
  /** Each path is a bare name. */
  readonly files: readonly FileInfo[];
  readonly folders: readonly string[];
}

interface WalkOptions extends ListOptions {
  /** Whether the first folder is the store's root. */
  readonly isRoot: boolean;
  /** How many folders to read at a time. */
  readonly width: number;
}

/** Every file below the local folder `top`, less unfinished ones and the lock. */
export function listFiles(root: string, top: string, options: ListOptions): AsyncGenerator<FileInfo> {
  return walkFolders({ ...options, isRoot: join(top, ".") === root, width: 1 }, (prefix, isWanted) => {
    const path = join(top, prefix, ".");
    return explaining(`list ${path}`, () => readFolder(path, isWanted));
  });
}

/** The same for a local or remote folder. `read` gets each folder's path from there, with its closing slash. */
export async function* walkFolders(
  { isRoot, width, signal, only }: WalkOptions,
  read: (prefix: string, isWanted: (name: string) => boolean) => Promise<FolderContent>,
): AsyncGenerator<FileInfo> {
  const isWanted = (prefix: string, name: string): boolean =>
    !(isRoot && prefix === "" ? isLeftOutOfRoot(name) : name.startsWith(".incoming.") && isTemporaryPath(name)) &&
    (prefix !== "" || (only?.test(name) ?? true));
  for (let level = [""]; level.length > 0; ) {
    const contents = mapAhead(level, { width, signal }, async (prefix) => ({
      prefix,
      ...(await read(prefix, (name) => isWanted(prefix, name))),
    }));
    level = [];
    for await (const { prefix, files, folders } of contents) {
      for (const file of files) yield { ...file, path: prefix + file.path };
      for (const name of folders) level.push(`${prefix}${name}/`);
    }
  }
}

/** A recycle bin can be huge. Further down, a name like that may be a branch's. */
function isLeftOutOfRoot(name: string): boolean {
  return isTemporaryPath(name) || name.toLowerCase() === LOCK_FOLDER || isClutter(name);
}

async function readFolder(path: string, isWanted: (name: string) => boolean): Promise<FolderContent> {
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
