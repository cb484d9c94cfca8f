import { posix } from "node:path";
import { allFinished, inBackground } from "../../support/async.js";
import { type ByteSource, MIB } from "../../support/bytes.js";
import { hasCode, StorageError, throwIfAborted, unlessMissing } from "../../support/errors.js";
import { isTemporaryPath, temporaryPathFor, withRetries } from "../../support/files.js";
import type { Sharing } from "../../support/permissions.js";
import { type ProgressMonitor, reportUrgently } from "../../support/progress.js";
import { printable } from "../../support/text.js";
import { isClutter } from "../../transport/storage/clutter.js";
import { ABANDONED_MS, sharingShownBy, TEMPORARY_NAME } from "../dir/conventions.js";
import type { FolderContent } from "../dir/listing.js";
import { LOCK_FOLDER, swapUnderLock } from "../dir/lock.js";
import { type Client, isFile, isFolder } from "./client.js";
import { brokenProtocol, hasStatus, nullIfRefused, STATUS } from "./errors.js";
import { lockFileSystem, makeFolder, readFolder, removeFile, removeTree, share, syncFolder } from "./file-system.js";
import type { Attributes } from "./packets.js";
import { asidePathOf, openEither, replaceInSteps, withAsidesInPlace } from "./set-aside.js";
import { type OpenFile, Transfers } from "./transfer.js";

/** A deletion may remove a folder, empty as it is, between its making and its use. */
const MOVE_ATTEMPTS = 5;

/** What outlasts a connection. */
export interface FolderState {
  readonly path: string;
  /** `core.sharedRepository`; undefined if it is not set. */
  readonly setting: Sharing | null | undefined;
  readonly monitor: ProgressMonitor | undefined;
  /** Takes work that nobody waits for, but that should finish before the connection ends. */
  readonly inBackground: (work: Promise<unknown>) => void;
  /** A folder that has been seen is never made again: one that has gone was unplugged. */
  wasSeen: boolean;
}

/** The folder that a URL names, through one connection. Its files are given by their keys. */
export class RemoteFolder {
  readonly client: Client;
  readonly #state: FolderState;
  readonly #transfers: Transfers;
  /** Files of ours that have been renamed, and need no removal. */
  readonly #moved = new Set<string>();
  readonly #earlyFolders = new Map<string, Promise<void>>();
  #prepared: Promise<void> | undefined;
  #sharing: Sharing | null = null;
  #hasWritten = false;

  constructor(client: Client, state: FolderState) {
    this.client = client;
    this.#state = state;
    this.#transfers = new Transfers(client);
  }

  async open(key: string): Promise<OpenFile | null> {
    const open = (path: string): Promise<OpenFile | null> => this.#transfers.open(path);
    const file = await (this.client.renamesAtomically ? open(this.#at(key)) : openEither(this.#at(key), open));
    this.#state.wasSeen ||= file !== null;
    return file;
  }

  /** Links to files count as files, and links to folders are not followed. */
  async list(key: string, isWanted: (name: string) => boolean): Promise<FolderContent> {
    const { client } = this;
    const path = this.#at(key);
    const all = (await unlessClosedClutter(path, readFolder(client, path))) ?? [];
    const entries = (client.renamesAtomically ? all : withAsidesInPlace(all)).filter(({ name }) => isWanted(name));
    const described = await allFinished(
      entries.map(async (entry) => {
        const { name, mode, size, modified } = entry;
        const isKnown = isFolder(entry) || (isFile(entry) && ![mode, size, modified].includes(undefined));
        const at = posix.join(path, name);
        const found = isKnown ? entry : await unlessClosedClutter(at, client.stat(at));
        return { name, found, isFolder: isFolder(mode === undefined ? found : entry) };
      }),
    );
    return {
      folders: described.filter((entry) => entry.isFolder).map(({ name }) => name),
      files: described.flatMap(({ name, found }) => {
        if (!found || !isFile(found)) return [];
        if (found.size === undefined || found.modified === undefined)
          throw brokenProtocol(client.connection.server, "a file without its size or time");
        // Times come in whole seconds, and none may be earlier than the write.
        return [{ path: name, size: found.size, modified: new Date(found.modified * 1000 + 999) }];
      }),
    };
  }

  async write(key: string, content: ByteSource, signal: AbortSignal): Promise<void> {
    await this.#prepare();
    // Each request waits behind the data under way, so making the folders afterwards would leave the line idle.
    const foldersMade = content instanceof Uint8Array && content.length >= MIB && this.#makeFoldersEarly(key);
    await this.#withTemporaryFile(content, signal, async (temporary) => {
      await foldersMade;
      throwIfAborted(signal);
      if (await this.#move(temporary, key)) return;
      throw this.#failure("STORE_FAILED", temporary, "was removed before it was finished. Try again.");
    });
    await this.#confirm(key, "STORE_FAILED");
  }

  /** Writes under the folder's lock, if `isUnchanged` says so. The server must rename atomically. */
  async swap(
    key: string,
    content: Uint8Array,
    signal: AbortSignal,
    isUnchanged: () => Promise<boolean>,
  ): Promise<boolean> {
    await this.#prepare();
    let confirmed: Promise<void> | undefined;
    const isWritten = await swapUnderLock(lockFileSystem(this.client, this.#sharing, this.#moved), {
      lock: this.#at(LOCK_FOLDER),
      destination: this.#at(key),
      withNewFile: (use) => this.#withTemporaryFile(content, signal, use),
      isUnchanged,
      commit: async (from) => {
        throwIfAborted(signal);
        if (!(await this.#move(from, key))) return false;
        confirmed = inBackground(this.#confirm(key, "OUTCOME_UNKNOWN"));
        return true;
      },
      signal,
    });
    await confirmed;
    return isWritten;
  }

  async delete(key: string): Promise<void> {
    const { client } = this;
    if (!client.renamesAtomically) await removeFile(client, asidePathOf(this.#at(key)));
    await removeFile(client, this.#at(key));
    // As in a bucket, a folder exists only through its files; an empty one would be in the way of a file of its name.
    for (const folder of foldersAbove(key).reverse()) {
      if ((await client.rmdir(this.#at(folder)).catch(() => false)) === false) return;
    }
  }

  /** OpenSSH hides posix-rename from a read-only account. Removing what is not there tells that case apart. */
  async requireWritable(): Promise<void> {
    await this.client.remove(temporaryPathFor(this.#at(TEMPORARY_NAME))).catch((error: unknown) => {
      if (hasCode(error, "EACCES")) throw error;
      nullIfRefused(error);
    });
  }

  /** Notes on a bare "Failure" what the disk shows. That must be done before our own files are removed. */
  async diagnose(error: unknown): Promise<void> {
    if (!hasStatus(error, STATUS.failure) || error.disk) return;
    for (const path of [this.#state.path, posix.dirname(this.#state.path)]) {
      if (await this.client.stat(path).catch(() => null)) {
        error.disk = await this.client.examineDisk(path).catch(() => undefined);
        return;
      }
    }
  }

  #at(key: string): string {
    return posix.join(this.#state.path, key).replace(/(?<=.)\/$/, "");
  }

  #failure(code: StorageError["code"], path: string, finding: string, cause?: unknown): StorageError {
    return new StorageError(code, `${printable(path)} on ${this.client.connection.server} ${finding}`, { cause });
  }

  /** Comes before each write. */
  #prepare(): Promise<void> {
    this.#prepared ??= this.#settleRoot().catch((error: unknown) => {
      this.#prepared = undefined;
      throw error;
    });
    return this.#prepared;
  }

  async #settleRoot(): Promise<void> {
    const { client } = this;
    const { path, setting, monitor, wasSeen } = this.#state;
    const [root, objects] = await allFinished([client.stat(path), client.stat(this.#at("objects"))]);
    this.#sharing = setting === undefined ? sharingShownBy(objects?.mode ?? 0) : setting;
    if (root && !isFolder(root)) throw this.#notFolder(path);
    // As git init --shared does for a folder that was made beforehand.
    if (root && setting && !objects) await share(client, path, setting);
    if (!root && !wasSeen) {
      const parents = await this.#findMissing(posix.dirname(path));
      for (const parent of parents) await this.#makeFolder(parent, null);
      await this.#makeFolder(path, this.#sharing);
      if (parents.length > 0) {
        reportUrgently(
          monitor,
          `${path} was created on ${client.connection.server}, with its parent folders from ${parents[0]} on. ` +
            "If a disk should be mounted there, it is not, and this copy is on another disk.",
        );
      }
    }
    this.#state.wasSeen = true;
  }

  /** `path` and the folders above it, as far as they do not exist; outermost first. */
  async #findMissing(path: string): Promise<string[]> {
    if (posix.dirname(path) === path) return [];
    const found = await this.client.stat(path);
    if (found && !isFolder(found)) throw this.#notFolder(path);
    return found ? [] : [...(await this.#findMissing(posix.dirname(path))), path];
  }

  async #makeFolder(path: string, sharing: Sharing | null): Promise<void> {
    const { client } = this;
    if (await makeFolder(client, path)) {
      await allFinished([share(client, path, sharing), syncFolder(client, posix.dirname(path))]);
    } else if (!isFolder(await client.stat(path))) {
      // It may be a folder that has just been removed, or removed and made again.
      const found = await client.lstat(path);
      if (found && !isFolder(found)) throw this.#notFolder(path);
    }
  }

  async #makeFoldersFor(key: string): Promise<void> {
    for (const folder of foldersAbove(key)) await unlessMissing(this.#makeFolder(this.#at(folder), this.#sharing));
  }

  /** Tries once for each folder. If that fails, the rename will say so. */
  #makeFoldersEarly(key: string): Promise<void> {
    const folder = posix.dirname(key);
    const made = this.#earlyFolders.get(folder) ?? this.#makeFoldersFor(key).catch(() => {});
    this.#earlyFolders.set(folder, made);
    return made;
  }

  #notFolder(path: string): StorageError {
    return this.#failure("STORE_FAILED", path, "is a file or a broken link where a folder is needed. Check the path.");
  }

  /** Renames a file of ours into place, making folders as needed. False if that file is gone. */
  async #move(from: string, key: string): Promise<boolean> {
    const { client } = this;
    const to = this.#at(key);
    const rename = (): Promise<void> =>
      client.renamesAtomically ? client.rename(from, to) : replaceInSteps(client, from, to);
    for (let attempt = 1; ; attempt++) {
      try {
        // Another user's new folder is closed to us until they have shared it.
        await withRetries(rename, this.#sharing ? ["EACCES"] : []);
        this.#moved.add(from);
        return true;
      } catch (error) {
        if (!hasCode(error, "ENOENT")) throw error;
        if (!(await client.lstat(from))) return false;
        if (attempt === MOVE_ATTEMPTS) throw error;
      }
      await this.#makeFoldersFor(key);
    }
  }

  /** The file has its name by now, so a failure must not look like a refusal. */
  async #confirm(key: string, code: StorageError["code"]): Promise<void> {
    const file = this.#at(key);
    await syncFolder(this.client, posix.dirname(file)).catch((cause: unknown) => {
      if (hasCode(cause, "UNREACHABLE", "TIMEOUT", "ABORTED")) throw cause;
      throw this.#failure(code, file, "was written, but the disk did not confirm it. Check the disk.", cause);
    });
  }

  /** Runs `use` with a finished file under a temporary name. Unless that has renamed it, it is removed afterwards. */
  async #withTemporaryFile<T>(content: ByteSource, signal: AbortSignal, use: (path: string) => Promise<T>): Promise<T> {
    const temporary = temporaryPathFor(this.#at(TEMPORARY_NAME));
    try {
      await this.#writeNewFile(temporary, content, signal);
      return await use(temporary);
    } catch (error) {
      await this.diagnose(error);
      throw error;
    } finally {
      if (!this.#moved.delete(temporary)) await this.client.remove(temporary).catch(() => {});
    }
  }

  async #writeNewFile(path: string, content: ByteSource, signal: AbortSignal): Promise<void> {
    const { client } = this;
    const handle = await unlessMissing(client.create(path));
    if (!handle) {
      const finding = "is gone. If its disk is not mounted, mount it and try again.";
      throw this.#failure("STORE_NOT_FOUND", this.#state.path, finding);
    }
    let isClosed = false;
    const finish = (): Promise<[Attributes, boolean, unknown]> => {
      isClosed = true;
      return allFinished([client.fstat(handle), client.flush(handle), client.close(handle)]);
    };
    try {
      await share(client, path, this.#sharing);
      const [{ modified }, isFlushed] = await this.#transfers.write(handle, content, signal, finish);
      if (this.#hasWritten) return;
      this.#hasWritten = true;
      if (!isFlushed) this.#state.monitor?.detail?.(`${client.connection.server} does not offer fsync`);
      if (modified !== undefined) this.#state.inBackground(this.#pruneTemporaryFiles(modified));
    } finally {
      if (!isClosed) client.release(handle);
    }
  }

  /**
   * Clears what writers left who were killed or cut off. Should one be alive after all, its write fails; nothing is lost.
   * @param now by the server's clock, in seconds
   */
  async #pruneTemporaryFiles(now: number): Promise<void> {
    const abandoned = (await readFolder(this.client, this.#state.path)).filter(
      ({ name, modified = now }) => isTemporaryPath(name) && (now - modified) * 1000 > ABANDONED_MS,
    );
    await Promise.allSettled(abandoned.map(({ name }) => removeTree(this.client, this.#at(name))));
  }
}

/** The keys of the folders between the root and a file, outermost first. */
function foldersAbove(key: string): string[] {
  const names = key.split("/").slice(0, -1);
  return names.map((_, index) => names.slice(0, index + 1).join("/"));
}

/** Null if `path` is what a NAS keeps there for itself alone. */
function unlessClosedClutter<T>(path: string, call: Promise<T>): Promise<T | null> {
  return call.catch((error: unknown) => {
    if (hasCode(error, "EACCES") && isClutter(posix.basename(path))) return null;
    throw error;
  });
}
