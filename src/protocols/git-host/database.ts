import { Readable } from "node:stream";
import { anySignal, Mutex } from "../../support/async.js";
import { type ByteSource, chunksOf, collect, MIB } from "../../support/bytes.js";
import { throwIfAborted, UsageError } from "../../support/errors.js";
import { unlessAborted } from "../../support/interruption.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { ReadOptions, StoreCapabilities, WriteOptions } from "../../transport/storage/capabilities.js";
import { type VersionedFile, WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import type { FileInfo, StorageOptions } from "../../transport/storage/files.js";
import { Branch, type Tip } from "./branch.js";
import { locate } from "./location.js";
import type { Blob, Tree } from "./private-repository.js";
import { blobAt, findForeignFiles, isInRoot, nameSome } from "./tree.js";
import { Writer } from "./writer.js";

/** GitHub documents 2 GB for a push. */
const DEFAULT_PUSH_LIMIT = 1024 * MIB;
/** What one connection brings, and so about the most that a download keeps on the disk. */
const BATCH_BYTES = 256 * MIB;
const READ_WHOLE_BYTES = 16 * MIB;

interface Edit {
  /** Null deletes. */
  readonly files: readonly (readonly [key: string, content: Blob | Uint8Array | null])[];
  readonly signal: AbortSignal | undefined;
}

/** A branch on a git host, whose tree is the vault's folder. A file's version is the id of its blob. */
export class GitHostDatabase extends WalkRemoteObjectDatabase {
  readonly #branch: Branch;
  readonly #writer: Writer;
  readonly #pushLimit: number;
  readonly #mutex = new Mutex();
  readonly #closing = new AbortController();
  readonly #storing = new Set<Promise<Blob>>();
  #waiting: Edit[] = [];
  #closed: Promise<void> | undefined;

  private constructor({ uri, settings }: RemoteContext, branch: Branch) {
    super(uri);
    this.#branch = branch;
    this.#pushLimit = settings.pushLimit ?? DEFAULT_PUSH_LIMIT;
    this.#writer = new Writer(uri, branch, this.#pushLimit);
  }

  static async open(context: RemoteContext): Promise<GitHostDatabase> {
    const location = await locate(context);
    return new GitHostDatabase({ ...context, uri: location.uri }, await Branch.open(context, location));
  }

  override getStoreCapabilities(): StoreCapabilities {
    return {
      hasReliableSwap: true,
      lacksTimes: true,
      maxRequestSize: this.#pushLimit,
      deleteFiles: (paths: readonly string[], options?: StorageOptions): Promise<void> => this.#delete(paths, options),
      dropHistory: (options?: StorageOptions): Promise<void> => this.#dropHistory(options),
    };
  }

  async open(path: string, options?: ReadOptions): Promise<Readable | null> {
    const file = await this.readVersioned(path, options);
    return file && Readable.from(chunksOf(file.content), { objectMode: false });
  }

  override async readVersioned(path: string, options: ReadOptions = {}): Promise<VersionedFile | null> {
    const key = this.resolveKey(path);
    const start = this.#branch.now();
    return this.#exclusively(options, async (signal) => {
      const deferred = this.#writer.deferred.get(key);
      if (deferred && (await deferred.repository.listBlobs()).has(deferred.id))
        return this.#read(key, deferred, signal);
      // Its blob has left the disk with another file of the same content.
      if (deferred) await this.#writer.commit({}, signal);
      const known = options.allowStale ? this.#branch.tip : undefined;
      let tip = known && blobAt(known.tree, key) ? known : await this.#branch.tipSince(start, signal);
      for (let id = blobAt(tip.tree, key); id !== null; id = blobAt(tip.tree, key)) {
        const { repository } = this.#branch;
        const size = (await repository.listBlobs()).get(id);
        if (size !== undefined) return this.#read(key, { repository, id, size }, signal);
        await this.#branch.download([id, ...(await this.#chooseCompanions(tip, options, signal))], signal);
        tip = this.#branch.tip ?? tip;
      }
      return null;
    });
  }

  async writeFile(path: string, content: ByteSource, options: WriteOptions = {}): Promise<void> {
    const key = this.resolveKey(path);
    if (options.deferrable) {
      const blob = await this.#store(content, options);
      return this.#exclusively(options, (signal) => this.#writer.defer(key, blob, signal));
    }
    // Bytes queue at once, so that writes which start together share a commit.
    const queued = content instanceof Uint8Array ? content : await this.#store(content, options);
    await this.#commitWithOthers([[key, queued]], options);
  }

  override async compareAndSwap(
    path: string,
    expected: string | null,
    content: Uint8Array,
    options: StorageOptions = {},
  ): Promise<boolean> {
    const key = this.resolveKey(path);
    const files = new Map([[key, await this.#store(content, options)]]);
    return this.#exclusively(options, async (signal) => {
      // The condition is judged on the host's tree, which must then have what this connection has seen.
      if (this.#writer.deferred.has(key)) await this.#writer.commit({}, signal);
      return this.#writer.commit({ files, condition: (tree) => blobAt(tree, key) === expected }, signal);
    });
  }

  deleteFile(path: string, options?: StorageOptions): Promise<void> {
    return this.#delete([path], options);
  }

  async *list(folder: string, options?: StorageOptions): AsyncGenerator<FileInfo> {
    const prefix = this.resolveKey(`${folder || "."}/`);
    const start = this.#branch.now();
    const sizes = await this.#exclusively(options, async (signal) => {
      const found = await this.#measure(await this.#branch.tipSince(start, signal), prefix, signal);
      for (const [key, { size }] of this.#writer.deferred) if (key.startsWith(prefix)) found.set(key, size);
      return found;
    });
    const modified = new Date();
    for (const [key, size] of sizes) yield { path: key.slice(prefix.length), size, modified };
  }

  override close(): Promise<void> {
    this.#closing.abort();
    this.#closed ??= this.#mutex.run(async () => {
      // A write that is still under way would bring the folder back.
      await Promise.allSettled(this.#storing);
      await this.#branch.close();
    });
    return this.#closed;
  }

  async #read(key: string, { repository, id, size }: Blob, signal: AbortSignal): Promise<VersionedFile> {
    const stream = repository.readBlob(id, signal);
    if (size > READ_WHOLE_BYTES) return { version: id, content: stream };
    const content = await collect(stream);
    if (!isInRoot(key)) this.#branch.used.add(id);
    return { version: id, content };
  }

  /** The blobs of the upcoming files, as far as they fit into one download. */
  async #chooseCompanions(tip: Tip, { upcoming }: ReadOptions, signal: AbortSignal): Promise<string[]> {
    const ids = Array.from(upcoming?.() ?? [], (path) => blobAt(tip.tree, this.resolveKey(path)));
    const sizes = ids.length > 0 ? await this.#branch.readSizes(tip, signal) : null;
    let bytes = 0;
    return ids.filter((id): id is string => {
      bytes += id === null ? 0 : (sizes?.get(id) ?? MIB);
      return id !== null && bytes <= BATCH_BYTES;
    });
  }

  /** The sizes of the files below a prefix. Only those that plain git has committed need be downloaded for that. */
  async #measure(tip: Tip, prefix: string, signal: AbortSignal): Promise<Map<string, number>> {
    const branch = this.#branch;
    const files = [...tip.tree.keys()].flatMap((key) => {
      const id = key.startsWith(prefix) ? blobAt(tip.tree, key) : null;
      return id === null ? [] : [{ key, id }];
    });
    if (files.length === 0) return new Map();
    const sizes = await branch.readSizes(tip, signal);
    const unknown = files.map(({ id }) => id).filter((id) => sizes?.get(id) === undefined);
    if (!sizes || !(await branch.download(unknown, signal))) return this.#measure(branch.tip ?? tip, prefix, signal);
    const present = await branch.repository.listBlobs();
    return new Map(files.map(({ key, id }) => [key, present.get(id) ?? sizes.get(id) ?? 0]));
  }

  /** Not exclusive, since the content may be slow to come. */
  async #store(content: ByteSource, options: StorageOptions): Promise<Blob> {
    const storing = this.#branch.repository.writeBlob(content, this.#signalFor(options));
    this.#storing.add(storing);
    return storing.finally(() => this.#storing.delete(storing));
  }

  async #delete(paths: readonly string[], options?: StorageOptions): Promise<void> {
    await this.#commitWithOthers(
      paths.map((path) => [this.resolveKey(path), null]),
      options,
    );
  }

  /** A file that is not the vault's came with a commit of the user's own, which must not be lost. */
  async #dropHistory(options?: StorageOptions): Promise<void> {
    let foreign: string[] = [];
    const condition = (tree: Tree): boolean => {
      foreign = findForeignFiles(tree);
      return foreign.length === 0;
    };
    if (await this.#exclusively(options, (signal) => this.#writer.commit({ dropsHistory: true, condition }, signal)))
      return;
    throw new UsageError(
      "INVALID_STATE",
      `The branch at ${this.getURI()} also holds ${nameSome(foreign)}, so its history may have commits of your own. ` +
        "To have gc drop them all, delete those files from the branch, and run it again.",
    );
  }

  /** The plain writes and deletions that are waiting when one's turn comes all go into its commit. */
  async #commitWithOthers(files: Edit["files"], options?: StorageOptions): Promise<void> {
    const edit: Edit = { files, signal: options?.signal };
    this.#waiting.push(edit);
    await this.#exclusively(options, async (signal) => {
      if (!this.#waiting.includes(edit)) return;
      const edits = this.#waiting.filter((one) => !one.signal?.aborted);
      try {
        const blobs = new Map<string, Blob | null>();
        for (const [key, content] of edits.flatMap((one) => one.files))
          blobs.set(key, content instanceof Uint8Array ? await this.#store(content, { signal }) : content);
        await this.#writer.commit({ files: blobs }, signal);
        this.#waiting = this.#waiting.filter((one) => !edits.includes(one) && !one.signal?.aborted);
      } catch (error) {
        // Each of the others gets a try, and an answer, of its own.
        this.#waiting = this.#waiting.filter((one) => one !== edit);
        throw error;
      }
    });
  }

  async #exclusively<T>(options: StorageOptions | undefined, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const signal = this.#signalFor(options);
    const inTurn = (): Promise<T> => {
      throwIfAborted(signal);
      return work(signal);
    };
    return unlessAborted(this.#mutex.run(inTurn), signal);
  }

  #signalFor(options: StorageOptions | undefined): AbortSignal {
    if (this.#closed) throw new UsageError("INVALID_STATE", `The connection to ${this.getURI()} is closed.`);
    return anySignal(options?.signal, this.#closing.signal);
  }
}
