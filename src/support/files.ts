import { createReadStream } from "node:fs";
import { type FileHandle, open, rename, rm, writeFile } from "node:fs/promises";
import { constants } from "node:os";
import { sleep } from "./async.js";
import { type ByteSource, randomId } from "./bytes.js";
import { hasCode, type SystemErrorCode } from "./errors.js";
import { type Sharing, share } from "./permissions.js";

const TEMPORARY_SUFFIX = /\.[0-9a-f]{32}\.tmp$/;

/** SMB answers so while another has the file open, and NFS when it was replaced. */
const BUSY_CODES: SystemErrorCode[] = ["EAGAIN", "EBUSY", "ESTALE", "ETXTBSY"];
/** Windows denies access while a reader, an indexer or a virus scanner has the file open. */
export const TRANSIENT_CODES: SystemErrorCode[] = [...BUSY_CODES, "EACCES", "EPERM"];
const FIRST_PAUSE_MS = 10;
const LAST_PAUSE_MS = 1280;

/** Repeats a call for some two seconds while its failure may pass. */
export async function withRetries<T>(
  call: () => Promise<T>,
  codes: readonly SystemErrorCode[] = TRANSIENT_CODES,
): Promise<T> {
  for (let pause = FIRST_PAUSE_MS; ; pause *= 2) {
    try {
      return await call();
    } catch (error) {
      if (pause > LAST_PAUSE_MS || !hasCode(error, ...codes)) throw error;
    }
    await sleep(pause);
  }
}

/** A fresh name beside `path`, for something that is not finished yet. */
export function temporaryPathFor(path: string): string {
  return `${path}.${randomId()}.tmp`;
}

export function isTemporaryPath(path: string): boolean {
  return TEMPORARY_SUFFIX.test(path);
}

/** Opens the file only once it is read, so that content which nobody reads leaves nothing open. */
export async function* readLazily(path: string, chunkBytes?: number): AsyncGenerator<Buffer> {
  yield* createReadStream(path, { highWaterMark: chunkBytes });
}

interface NewFileOptions {
  readonly mode?: number;
  readonly sharing?: Sharing | null;
  readonly signal?: AbortSignal;
}

/** Creates a file and waits until its bytes are on the disk, where the file system offers that. */
export async function writeNewFile(
  path: string,
  content: ByteSource,
  options: NewFileOptions = {},
): Promise<{ isFlushed: boolean }> {
  const file = await withRetries(() => open(path, "wx", options.mode), BUSY_CODES);
  try {
    await share(path, options.sharing);
    await writeFile(file, content, { signal: options.signal });
    return { isFlushed: await flush(file) };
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
    const folder = await withRetries(() => open(path, "r"), BUSY_CODES);
    await flush(folder).finally(() => folder.close());
  } catch (error) {
    // Windows and some shares do not open or flush a folder. One that may be written need not be readable, either.
    if (!hasCode(error, "EISDIR", "EPERM", "EACCES", "EBADF")) throw error;
  }
}

/** False if the file system has no such call. Any other failure may mean that bytes were lost, and is thrown. */
async function flush(handle: FileHandle): Promise<boolean> {
  try {
    await handle.sync();
    return true;
  } catch (error) {
    // On macOS, EOPNOTSUPP differs from ENOTSUP, and Node has only a number for it.
    const isUnnamed = (error as NodeJS.ErrnoException).errno === -constants.errno.EOPNOTSUPP;
    if (isUnnamed || hasCode(error, "EINVAL", "ENOSYS", "ENOTSUP", "EOPNOTSUPP", "ENOTTY")) return false;
    throw error;
  }
}
