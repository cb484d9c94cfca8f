import { createHash } from "node:crypto";
import { constants } from "node:fs";
import { type FileHandle, lstat, open, rmdir } from "node:fs/promises";
import { dirname, join } from "node:path";
import { Readable } from "node:stream";
import { once } from "../../support/async.js";
import { type ByteSource, MIB, sha256 } from "../../support/bytes.js";
import { messageOf, StorageError, throwIfAborted, unlessMissing } from "../../support/errors.js";
import { syncFolder, TRANSIENT_CODES, withRetries } from "../../support/files.js";
import type { Sharing } from "../../support/permissions.js";
import type { URIish } from "../../transport/remote/uri.js";
import { type VersionedFile, WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import type { FileInfo, StorageOptions } from "../../transport/storage/files.js";
import { FOLDER, type Folder } from "../../transport/storage/folder.js";
import { HASHED_BYTES } from "./conventions.js";
import { explain } from "./errors.js";
import { lockFileSystem, moveFile, removeFile, renameFile } from "./file-system.js";
import { listFiles } from "./listing.js";
import { LOCK_FOLDER, swapUnderLock } from "./lock.js";
import { isOnRcloneMount, withTurn } from "./rclone.js";
import { Root } from "./root.js";

const READ_WHOLE_BYTES = 16 * MIB;

/** A folder. Unfinished files lie in its root under temporary names, which listings leave out. */
export class DirDatabase extends WalkRemoteObjectDatabase {
  readonly #root: Root;
  readonly #isOnRclone = once(() => isOnRcloneMount(this.#root.path));

  /** @param sharing `core.sharedRepository`, if it is set */
  constructor(uri: URIish, root: string, sharing?: Sharing | null) {
    super(uri);
    this.#root = new Root(root, sharing);
  }

  get [FOLDER](): Folder {
    return this.#root;
  }

  open(path: string, options?: StorageOptions): Promise<Readable | null> {
    return this.#attempt("read", path, options, async (file) => {
      const found = (await this.#isOnRclone())
        ? await this.#readUnlessLarge(file, options)
        : await withRetries(() => this.#openFile(file));
      return Buffer.isBuffer(found) ? Readable.from(found, { objectMode: false }) : found && streamOf(found, file);
    });
  }

  override readVersioned(path: string, options?: StorageOptions): Promise<VersionedFile | null> {
    return this.#attempt("read", path, options, async (file) => {
      const found = await this.#readUnlessLarge(file, options);
      if (Buffer.isBuffer(found)) return { version: sha256(found), content: found };
      // Files are replaced, never changed, so a second pass over the open file gives the same bytes.
      return found && { version: await closingOnFailure(found, versionOf), content: streamOf(found, file) };
    });
  }

  writeFile(path: string, content: ByteSource, options: StorageOptions = {}): Promise<void> {
    return this.#attempt("write", path, options, async (file) => {
      const root = this.#root;
      await root.withTemporaryFile(content, options, (temporary) =>
        this.#replace(file, options, () => moveFile(temporary, file, root.sharing)),
      );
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
      if (!(await this.#swap(file, expected, content, options))) return false;
      await syncFolder(dirname(file)).catch((cause: unknown) => {
        const message = `${file} was written, but the disk did not confirm it (${messageOf(cause)}). Check the disk.`;
        throw new StorageError("OUTCOME_UNKNOWN", message, { cause });
      });
      return true;
    });
  }

  deleteFile(path: string, options?: StorageOptions): Promise<void> {
    return this.#attempt("delete", path, options, async (file) => {
      if ((await unlessMissing(withRetries(() => lstat(file))))?.isDirectory() !== false) return;
      await removeFile(file);
      // As in a bucket, a folder exists only through its files; an empty one would be in the way of a file of its name.
      for (let folder = dirname(file); folder.length > this.#root.path.length; folder = dirname(folder)) {
        if ((await rmdir(folder).catch(() => false)) === false) return;
      }
    });
  }

  async *list(folder: string, options: StorageOptions = {}): AsyncGenerator<FileInfo> {
    yield* listFiles(this.#root.path, this.#locate(`${folder || "."}/`), options);
  }

  #swap(file: string, expected: string | null, content: Uint8Array, options: StorageOptions): Promise<boolean> {
    const root = this.#root;
    const readVersion = async (): Promise<string | null> => {
      const handle = await this.#openFile(file);
      return handle && versionOf(handle).finally(() => handle.close());
    };
    return swapUnderLock(lockFileSystem(root), {
      lock: join(root.path, LOCK_FOLDER),
      destination: file,
      withNewFile: (use) => root.withTemporaryFile(content, options, use),
      isUnchanged: async () => (await withRetries(() => this.#inTurn(file, options, readVersion))) === expected,
      commit: async (from) =>
        (await unlessMissing(this.#replace(file, options, () => renameFile(from, file)))) !== null,
      signal: options.signal,
    });
  }

  /** Runs `move` once the file's folder exists. */
  async #replace(file: string, options: StorageOptions, move: () => Promise<void>): Promise<void> {
    const attempt = (): Promise<void> => this.#root.makeFoldersFor(file).then(() => this.#inTurn(file, options, move));
    // A deletion may remove the folder, empty as it is, just then.
    if ((await unlessMissing(attempt())) === null) await attempt();
  }

  /** The file's bytes, or its open handle if they are too many. */
  #readUnlessLarge(file: string, options?: StorageOptions): Promise<Buffer | FileHandle | null> {
    const readOpen = async (handle: FileHandle): Promise<Buffer | FileHandle> => {
      if ((await handle.stat()).size > READ_WHOLE_BYTES) return handle;
      const content = await handle.readFile();
      await handle.close();
      return content;
    };
    const read = async (): Promise<Buffer | FileHandle | null> => {
      const handle = await this.#openFile(file);
      return handle && closingOnFailure(handle, readOpen);
    };
    // Some FUSE mounts lose an open file when another is renamed over it.
    return withRetries(() => this.#inTurn(file, options, read), [...TRANSIENT_CODES, "ENOENT"]);
  }

  async #inTurn<T>(file: string, options: StorageOptions | undefined, work: () => Promise<T>): Promise<T> {
    return (await this.#isOnRclone()) ? withTurn(file, options?.signal, work) : work();
  }

  /** Null where there is no regular file. */
  async #openFile(path: string): Promise<FileHandle | null> {
    // Without O_NONBLOCK, a named pipe in a file's place would hang us.
    const handle = await unlessMissing(open(path, constants.O_RDONLY | constants.O_NONBLOCK));
    if (!handle) return null;
    let isFile = false;
    try {
      isFile = (await handle.stat()).isFile();
    } finally {
      await (isFile ? this.#root.recordDevice() : handle.close());
    }
    return isFile ? handle : null;
  }

  #locate(path: string): string {
    return join(this.#root.path, this.resolveKey(path)).replace(/(?<=.)\/$/, "");
  }

  async #attempt<T>(
    action: string,
    path: string,
    options: StorageOptions | undefined,
    work: (file: string) => Promise<T>,
  ): Promise<T> {
    throwIfAborted(options?.signal);
    const file = this.#locate(path);
    try {
      return await work(file);
    } catch (error) {
      throwIfAborted(options?.signal);
      throw explain(error, `${action} ${file}`);
    }
  }
}

/** The file's content, with errors that name the file. The stream's end closes the handle. */
function streamOf(handle: FileHandle, file: string): Readable {
  const source = handle.createReadStream({ start: 0, highWaterMark: MIB }).on("error", () => {});
  async function* chunks(): AsyncGenerator<Buffer> {
    try {
      yield* source;
    } catch (error) {
      throw explain(error, `read ${file}`);
    }
  }
  return Readable.from(chunks(), { objectMode: false }).once("close", () => source.destroy());
}

async function closingOnFailure<T>(handle: FileHandle, use: (handle: FileHandle) => Promise<T>): Promise<T> {
  try {
    return await use(handle);
  } catch (error) {
    await handle.close().catch(() => {});
    throw error;
  }
}

async function versionOf(handle: FileHandle): Promise<string> {
  const { size, ino, mtimeMs } = await handle.stat();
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
