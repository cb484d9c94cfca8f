import { posix } from "node:path";
import { Readable } from "node:stream";
import { readSharingSetting } from "../../git/shared-repository.js";
import { anySignal, endsWithin, inBackground } from "../../support/async.js";
import { type ByteSource, collect, sha256 } from "../../support/bytes.js";
import { hasCode, InterruptedError, StorageError, throwIfAborted } from "../../support/errors.js";
import { unlessAborted } from "../../support/interruption.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { StoreCapabilities } from "../../transport/storage/capabilities.js";
import { type VersionedFile, WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import type { FileInfo, StorageOptions } from "../../transport/storage/files.js";
import { HASHED_BYTES } from "../dir/conventions.js";
import { walkFolders } from "../dir/listing.js";
import { type Address, addressOf } from "./address.js";
import { Client } from "./client.js";
import { Connection } from "./connection.js";
import { explain } from "./errors.js";
import { type FolderState, RemoteFolder } from "./folder.js";
import type { OpenFile } from "./transfer.js";

const FOLDERS_IN_FLIGHT = 8;
/** How long calls that were aborted get to remove their files and give up the lock. */
const CLEAN_UP_MS = 2000;
const DENIAL_HOLDS_MS = 30_000;

/** A folder on a server, with the same files and the same lock as a local one. It connects on first use. */
export class SftpDatabase extends WalkRemoteObjectDatabase {
  readonly #address: Address;
  readonly #context: RemoteContext;
  readonly #state: FolderState;
  readonly #closing = new AbortController();
  readonly #work = new Set<Promise<unknown>>();
  #session: { readonly connection: Connection; readonly folder: Promise<RemoteFolder> } | undefined;
  /** The version that each file had when it was last read for one, or swapped. */
  readonly #seen = new Map<string, string>();
  #deniedAt = Number.NEGATIVE_INFINITY;
  /** Unknown until the first login. */
  #renamesAtomically: boolean | undefined;

  constructor(uri: URIish, context: RemoteContext) {
    // Without a prefix, keys start at the folder, so that no alternate can lie outside it.
    super(uri);
    this.#address = addressOf(uri);
    this.#context = context;
    this.#state = {
      path: this.#address.folder,
      setting: readSharingSetting(context.config),
      monitor: context.options.monitor,
      inBackground: (work: Promise<unknown>): void => this.#track(work),
      wasSeen: false,
    };
  }

  open(path: string, options?: StorageOptions): Promise<Readable | null> {
    return this.#attempt("read", path, options, async (folder, key, signal) => {
      const file = await folder.open(key);
      return file && this.#streamOf(file, key, signal);
    });
  }

  override readVersioned(path: string, options?: StorageOptions): Promise<VersionedFile | null> {
    return this.#attempt("read", path, options, async (folder, key, signal) => {
      const file = await folder.open(key);
      if (!file) return null;
      if (file.size > HASHED_BYTES) return { version: versionOfHuge(file), content: this.#streamOf(file, key, signal) };
      const whole = await readWhole(file, signal);
      this.#seen.set(key, whole.version);
      return whole;
    });
  }

  writeFile(path: string, content: ByteSource, options?: StorageOptions): Promise<void> {
    return this.#attempt("write", path, options, (folder, key, signal) => folder.write(key, content, signal));
  }

  override compareAndSwap(
    path: string,
    expected: string | null,
    content: Uint8Array,
    options?: StorageOptions,
  ): Promise<boolean> {
    return this.#attempt("write", path, options, async (folder, key, signal) => {
      if (!folder.client.renamesAtomically) {
        await folder.requireWritable();
        const cause = new Error("the server lacks posix-rename@openssh.com");
        const message = `${this.getURI()} cannot replace a file in one step: ${cause.message}. See the singleWriter setting.`;
        throw new StorageError("NO_CONDITIONAL_WRITES", message, { cause });
      }
      const isUnchanged = async (): Promise<boolean> => (await versionOf(await folder.open(key), signal)) === expected;
      // Where the swap is likely to fail, a look at the file tells that in far fewer round trips.
      if (this.#seen.get(key) !== expected && !(await isUnchanged())) return false;
      const isWritten = await folder.swap(key, content, signal, isUnchanged);
      if (isWritten) this.#seen.set(key, sha256(content));
      return isWritten;
    });
  }

  deleteFile(path: string, options?: StorageOptions): Promise<void> {
    return this.#attempt("delete", path, options, (folder, key) => folder.delete(key));
  }

  async *list(folder: string, options: StorageOptions = {}): AsyncGenerator<FileInfo> {
    const top = this.resolveKey(`${folder || "."}/`);
    yield* walkFolders({ isRoot: top === "", width: FOLDERS_IN_FLIGHT, signal: options.signal }, (prefix, isWanted) =>
      this.#call("list", top + prefix, options, (remote, key) => remote.list(key, isWanted)),
    );
  }

  /** The lock is our own, so a probe could find no more than the server's greeting has told, in some forty round trips. */
  override getStoreCapabilities(): StoreCapabilities {
    return { hasReliableSwap: this.#renamesAtomically === true };
  }

  /** What a probe has found does not hold once the server renames in another way. */
  override async getServerName(): Promise<string> {
    return this.#renamesAtomically === false ? "without posix-rename" : "";
  }

  override async close(): Promise<void> {
    const { signal } = this.#closing;
    this.#closing.abort(new InterruptedError("ABORTED", `The connection to ${this.getURI()} was closed.`));
    if (this.#session?.connection.hasGreeted) await endsWithin(CLEAN_UP_MS, Promise.allSettled(this.#work));
    await this.#session?.connection.close(signal.reason);
  }

  /** A connection that was cut is made anew. A login that was denied is not tried again at once: servers ban for that. */
  #connect(): Promise<RemoteFolder> {
    const last = this.#session;
    const wasJustDenied = performance.now() - this.#deniedAt < DENIAL_HOLDS_MS;
    if (last && (wasJustDenied || !last.connection.hasFailed)) return last.folder;
    const connection = new Connection(this.#address, this.#context);
    const logIn = async (): Promise<RemoteFolder> => {
      try {
        await connection.greet();
      } catch (error) {
        if (hasCode(error, "ACCESS_DENIED")) this.#deniedAt = performance.now();
        await connection.close(error);
        throw error;
      }
      const client = new Client(connection);
      this.#renamesAtomically = client.renamesAtomically;
      inBackground(client.askForLimits());
      return new RemoteFolder(client, this.#state);
    };
    this.#session = { connection, folder: logIn() };
    return this.#session.folder;
  }

  async #attempt<T>(action: string, path: string, options: StorageOptions | undefined, work: Work<T>): Promise<T> {
    return this.#call(action, this.resolveKey(path), options, work);
  }

  /** When the signal fires the caller is let go at once, and the work cleans up behind it. */
  async #call<T>(action: string, key: string, options: StorageOptions | undefined, work: Work<T>): Promise<T> {
    const signal = anySignal(this.#closing.signal, options?.signal);
    throwIfAborted(signal);
    const running = this.#connect().then(async (folder) => {
      throwIfAborted(signal);
      try {
        return await work(folder, key, signal);
      } catch (error) {
        if (action === "write") await folder.diagnose(error);
        throw this.#explain(error, action, key);
      }
    });
    this.#track(running);
    return unlessAborted(running, signal);
  }

  #track(work: Promise<unknown>): void {
    const tracked = work.catch(() => {}).finally(() => this.#work.delete(tracked));
    this.#work.add(tracked);
  }

  #explain(error: unknown, action: string, key: string): unknown {
    const { folder, destination } = this.#address;
    return explain(error, `${action} ${posix.join(folder, key)} on ${destination}`);
  }

  /** The stream's end closes the file. */
  #streamOf(file: OpenFile, key: string, signal: AbortSignal): Readable {
    if (signal.aborted) file.close();
    const pieces = file.read(signal);
    const explained = (error: unknown): unknown => this.#explain(error, "read", key);
    return new Readable({
      read(): void {
        unlessAborted(pieces.next(), signal).then(
          ({ done, value }) => this.push(done ? null : value),
          (error: unknown) => this.destroy(explained(error) as Error),
        );
      },
      destroy(error: Error | null, done: (error: Error | null) => void): void {
        file.close();
        inBackground(pieces.return(undefined));
        done(error);
      },
    });
  }
}

type Work<T> = (folder: RemoteFolder, key: string, signal: AbortSignal) => Promise<T>;

async function readWhole(file: OpenFile, signal: AbortSignal): Promise<VersionedFile> {
  const content = await collect(file.read(signal)).finally(file.close);
  return { version: sha256(content), content };
}

async function versionOf(file: OpenFile | null, signal: AbortSignal): Promise<string | null> {
  if (!file || file.size <= HASHED_BYTES) return file && (await readWhole(file, signal)).version;
  file.close();
  return versionOfHuge(file);
}

function versionOfHuge({ size, modified }: OpenFile): string {
  return `${size}-${modified}`;
}
