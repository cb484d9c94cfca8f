import { createHash } from "node:crypto";
import { constants } from "node:fs";
import { type FileHandle, lstat, mkdir, open, readdir, rename, rm, rmdir, stat, unlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Readable } from "node:stream";
import { once } from "../../support/async.js";
import { type ByteSource, MIB, sha256 } from "../../support/bytes.js";
import { hasCode, isPackhorseError, throwIfAborted, unlessMissing } from "../../support/errors.js";
import { isTemporaryPath, syncFolder, temporaryPathFor, writeNewFile } from "../../support/files.js";
import {
  type FileInfo,
  type StorageOptions,
  type VersionedFile,
  WalkRemoteObjectDatabase,
} from "../../transport/database.js";
import { StorageError } from "../../transport/errors.js";
import type { URIish } from "../../transport/uri.js";
import { LOCK_FOLDER, swapUnderLock } from "./lock.js";

const ABANDONED_MS = 24 * 60 * 60 * 1000;
const READ_WHOLE_BYTES = 16 * MIB;
const HASHED_BYTES = 256 * MIB;

/** A folder. Unfinished files lie in its root under temporary names, which listings leave out. */
export class DirDatabase extends WalkRemoteObjectDatabase {
  readonly #root: string;
  readonly #sweep: () => Promise<void>;

  constructor(uri: URIish, root: string) {
    super(uri);
    this.#root = root;
    this.#sweep = once(() => removeAbandoned(root).catch(() => {}));
  }

  open(path: string, options?: StorageOptions): Promise<Readable | null> {
    return this.#attempt(
      "read",
      path,
      options,
      async (file) => (await openFile(file))?.createReadStream({ highWaterMark: MIB }) ?? null,
    );
  }

  override readVersioned(path: string, options?: StorageOptions): Promise<VersionedFile | null> {
    return this.#attempt("read", path, options, async (file) => {
      const handle = await openFile(file);
      if (!handle) return null;
      if ((await handle.stat()).size > READ_WHOLE_BYTES) {
        // Files are replaced, never changed, so a second pass over the open file gives the same bytes.
        return { version: await versionOf(handle), content: handle.createReadStream({ start: 0, highWaterMark: MIB }) };
      }
      const content = await handle.readFile().finally(() => handle.close());
      return { version: sha256(content), content };
    });
  }

  writeFile(path: string, content: ByteSource, options: StorageOptions = {}): Promise<void> {
    return this.#attempt("write", path, options, async (file) => {
      await this.#prepareRoot();
      const temporary = temporaryPathFor(join(this.#root, "incoming"));
      try {
        await writeNewFile(temporary, content, options);
        await moveIntoPlace(temporary, file);
      } catch (error) {
        await rm(temporary, { force: true });
        throw error;
      }
      await syncFolder(dirname(file));
    });
  }

  override compareAndSwap(
    path: string,
    expected: string | null,
    content: Uint8Array,
    options: StorageOptions = {},
  ): Promise<boolean> {
    return this.#attempt("write", path, options, async (file) => {
      await this.#prepareRoot();
      const isUnchanged = async (): Promise<boolean> => {
        const handle = await openFile(file);
        return (handle && (await versionOf(handle).finally(() => handle.close()))) === expected;
      };
      const swap = {
        content,
        isUnchanged,
        moveIntoPlace: (from: string) => moveIntoPlace(from, file),
        signal: options.signal,
      };
      if (!(await swapUnderLock(this.#root, swap))) return false;
      await syncFolder(dirname(file)).catch((cause: unknown) => {
        throw new StorageError(
          "OUTCOME_UNKNOWN",
          `${file} was written, but the disk did not confirm it. Check the disk.`,
          { cause },
        );
      });
      return true;
    });
  }

  deleteFile(path: string, options?: StorageOptions): Promise<void> {
    return this.#attempt("delete", path, options, async (file) => {
      if ((await unlessMissing(lstat(file)))?.isDirectory() !== false) return;
      await unlessMissing(unlink(file));
      // As in a bucket, a folder exists only through its files; an empty one would be in the way of a file of its name.
      for (let folder = dirname(file); folder.length > this.#root.length; folder = dirname(folder)) {
        if ((await rmdir(folder).catch(() => false)) === false) return;
      }
    });
  }

  async *list(folder: string, options?: StorageOptions): AsyncGenerator<FileInfo> {
    const read = (place: string): Promise<{ files: FileInfo[]; folders: string[] }> =>
      this.#attempt("list", `${folder || "."}/${place}`, options, (path) =>
        readFolder(path, place, join(path, ".") === join(this.#root, ".")),
      );
    const places = [""];
    for (const place of places) {
      const { files, folders } = await read(place);
      yield* files;
      places.push(...folders);
    }
  }

  async #prepareRoot(): Promise<void> {
    await makeFolder(this.#root);
    await this.#sweep();
  }

  async #attempt<T>(
    action: string,
    path: string,
    options: StorageOptions | undefined,
    work: (file: string) => Promise<T>,
  ): Promise<T> {
    throwIfAborted(options?.signal);
    const file = join(this.#root, this.resolveKey(path)).replace(/(?<=.)\/$/, "");
    try {
      return await work(file);
    } catch (error) {
      throwIfAborted(options?.signal);
      throw explain(error, `${action} ${file}`);
    }
  }
}

/** Null where there is no regular file. */
async function openFile(path: string): Promise<FileHandle | null> {
  // Without O_NONBLOCK, a named pipe in a file's place would hang us.
  const handle = await unlessMissing(open(path, constants.O_RDONLY | constants.O_NONBLOCK));
  if (!handle || (await handle.stat()).isFile()) return handle;
  await handle.close();
  return null;
}

async function versionOf(handle: FileHandle): Promise<string> {
  const { size, ino, mtimeMs } = await handle.stat();
  // A reader that will refuse a file for its size should not have to wait for its hash.
  if (size > HASHED_BYTES) return `${size}-${ino}-${mtimeMs}`;
  const hash = createHash("sha256");
  const buffer = Buffer.allocUnsafe(MIB);
  for (let position = 0; ; ) {
    const { bytesRead } = await handle.read(buffer, 0, buffer.length, position);
    if (bytesRead === 0) return hash.digest("hex");
    hash.update(buffer.subarray(0, bytesRead));
    position += bytesRead;
  }
}

async function readFolder(
  path: string,
  place: string,
  isRoot: boolean,
): Promise<{ files: FileInfo[]; folders: string[] }> {
  // A disk's own lost+found is closed to all but root.
  const isOurs = (name: string): boolean => isTemporaryPath(name) || name === LOCK_FOLDER || name === "lost+found";
  const entries = ((await unlessMissing(readdir(path, { withFileTypes: true }))) ?? []).filter(
    ({ name }) => !(isRoot && isOurs(name)),
  );
  const files = await Promise.all(
    entries
      .filter((entry) => !entry.isDirectory())
      .map(async ({ name }) => {
        const info = await unlessMissing(stat(join(path, name)));
        return info?.isFile() ? [{ path: place + name, size: info.size, modified: info.mtime }] : [];
      }),
  );
  return {
    files: files.flat(),
    folders: entries.filter((entry) => entry.isDirectory()).map(({ name }) => `${place}${name}/`),
  };
}

/** Creates a folder and those above it, durably. */
async function makeFolder(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true });
  for (let made = path; first !== undefined && made.length >= first.length; made = dirname(made))
    await syncFolder(dirname(made));
}

async function moveIntoPlace(from: string, to: string): Promise<void> {
  await makeFolder(dirname(to));
  if ((await unlessMissing(rename(from, to))) !== null) return;
  // A deletion may have removed the folder, empty as it was, just then.
  await makeFolder(dirname(to));
  await rename(from, to);
}

/** Clears what killed writers left. Should one be alive after all, its write fails; nothing is lost. */
async function removeAbandoned(root: string): Promise<void> {
  for (const path of (await readdir(root)).filter(isTemporaryPath).map((name) => join(root, name))) {
    if (Date.now() - (await lstat(path)).mtimeMs > ABANDONED_MS) await rm(path, { recursive: true, force: true });
  }
}

function explain(cause: unknown, action: string): unknown {
  // What is no system call's failure came from the content being written, and is the caller's own.
  if (isPackhorseError(cause) || !(cause instanceof Error && "syscall" in cause && "code" in cause)) return cause;
  const failure = (code: StorageError["code"], advice: string): StorageError =>
    new StorageError(code, `Cannot ${action}: ${advice}`, { cause });
  if (hasCode(cause, "ENOSPC", "EDQUOT", "EFBIG"))
    return failure("STORE_FULL", `the disk is full (${cause.code}). Free some space, then try again.`);
  if (hasCode(cause, "EACCES", "EPERM", "EROFS"))
    return failure(
      "ACCESS_DENIED",
      `permission denied (${cause.code}). Check the folder's permissions and mount options.`,
    );
  if (hasCode(cause, "ENOTDIR", "EEXIST"))
    return failure("STORE_FAILED", "a file stands where a folder is needed. Check the path.");
  return failure("STORE_FAILED", `${cause.code}. Check that the disk is mounted and sound.`);
}
