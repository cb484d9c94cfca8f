import { open, rename, rm, writeFile } from "node:fs/promises";
import { type ByteSource, randomId } from "./bytes.js";
import { hasCode } from "./errors.js";
import { type Sharing, share } from "./permissions.js";

const TEMPORARY_SUFFIX = /\.[0-9a-f]{32}\.tmp$/;

/** A fresh name beside `path`, for something that is not finished yet. */
export function temporaryPathFor(path: string): string {
  return `${path}.${randomId()}.tmp`;
}

export function isTemporaryPath(path: string): boolean {
  return TEMPORARY_SUFFIX.test(path);
}

export interface NewFileOptions {
  readonly mode?: number;
  readonly sharing?: Sharing | null;
  readonly signal?: AbortSignal;
}

/** Creates a file and waits until its bytes are on the disk. */
export async function writeNewFile(path: string, content: ByteSource, options: NewFileOptions = {}): Promise<void> {
  const file = await open(path, "wx", options.mode);
  try {
    await share(path, options.sharing);
    await writeFile(file, content, { signal: options.signal });
    await file.sync();
  } finally {
    await file.close();
  }
}

/** Readers see the old file or the whole new one, also after a crash. */
export async function replaceFile(path: string, content: ByteSource, options: NewFileOptions = {}): Promise<void> {
  const temporary = temporaryPathFor(path);
  try {
    await writeNewFile(temporary, content, options);
    await rename(temporary, path);
  } catch (error) {
    await rm(temporary, { force: true });
    throw error;
  }
}

/** Waits until a folder's entries are on the disk, where the file system offers that. */
export async function syncFolder(path: string): Promise<void> {
  try {
    const folder = await open(path, "r");
    await folder.sync().finally(() => folder.close());
  } catch (error) {
    if (!hasCode(error, "EINVAL", "ENOTSUP", "EISDIR", "EPERM")) throw error;
  }
}
