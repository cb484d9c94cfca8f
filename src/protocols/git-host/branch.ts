import { formatOfId, type ObjectFormat } from "../../git/names.js";
import type { TemporaryFolder } from "../../git/temporary/folder.js";
import { collect } from "../../support/bytes.js";
import { StorageError } from "../../support/errors.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { blobsToCache, type Cache, readCache, writeCache } from "./cache.js";
import { type FailedPush, Host, OtherObjectFormat } from "./host.js";
import type { Location } from "./location.js";
import { PrivateRepository, type Tree } from "./private-repository.js";
import { requireVault, SIZES_FILE, Sizes } from "./tree.js";
import { createWorkFolder } from "./work-folder.js";

/** The branch at one moment. */
export interface Tip {
  /** Null if there is no such branch. */
  readonly commit: string | null;
  readonly tree: Tree;
}

const NO_BRANCH: Tip = { commit: null, tree: new Map() };

/** What one connection knows and holds of the host's branch. Its calls must not overlap. */
export class Branch {
  /** Blobs that were read or written, and so will hardly be asked for again. */
  readonly used = new Set<string>();
  readonly #context: RemoteContext;
  readonly #location: Location;
  readonly #folder: TemporaryFolder;
  #repository: PrivateRepository;
  #host: Host;
  #hasChangedFormat = false;
  /** Such a host must send each new blob with its commit. */
  #refusesIds = false;
  /** Undefined until the host has been asked. */
  #tip: Tip | undefined;
  #cached: string | null = null;
  /** The commit that we have pushed, until git has been told that the host has its blobs. */
  #pushed: string | null = null;
  #looks = 0;
  #lastAnsweredLook = 0;
  #sizes: { readonly id: string; readonly sizes: Sizes } | undefined;
  #batches: { readonly ids: readonly string[]; readonly packFiles: readonly string[] }[] = [];

  private constructor(
    context: RemoteContext,
    location: Location,
    folder: TemporaryFolder,
    repository: PrivateRepository,
  ) {
    this.#context = context;
    this.#location = location;
    this.#folder = folder;
    this.#repository = repository;
    this.#host = new Host(location, repository);
  }

  /** It contacts nobody. */
  static async open(context: RemoteContext, location: Location): Promise<Branch> {
    const { env, memory } = context;
    const cache = await readCache(memory);
    const folder = await createWorkFolder(context);
    try {
      const repository = await PrivateRepository.create(folder.path, cache ? formatOfId(cache.commit) : "sha1", env);
      const branch = new Branch(context, location, folder, repository);
      if (cache) await branch.#restore(cache);
      return branch;
    } catch (error) {
      await folder[Symbol.asyncDispose]();
      throw error;
    }
  }

  /** It is another one after the host has turned out to use another hash function. */
  get repository(): PrivateRepository {
    return this.#repository;
  }

  /** The tip as it was last seen. */
  get tip(): Tip | undefined {
    return this.#tip;
  }

  /** The present, for {@link tipSince}. */
  now(): number {
    return this.#looks;
  }

  /** The tip as it was at some time after `moment`. So calls that have waited together share one connection. */
  async tipSince(moment: number, signal?: AbortSignal): Promise<Tip> {
    return this.#tip && this.#lastAnsweredLook > moment ? this.#tip : this.refresh(signal);
  }

  async refresh(signal?: AbortSignal): Promise<Tip> {
    const look = ++this.#looks;
    if (this.#pushed) await this.#repository.importPack(await this.#repository.exportPack(this.#pushed, []));
    this.#pushed = null;
    try {
      const [host, known] = [this.#host, this.#tip ? this.#tip.commit : this.#cached];
      const commit = await (this.#refusesIds ? host.fetchUnfiltered(known, signal) : host.fetchTip(known, signal));
      const tip = await this.#adopt(commit);
      this.#lastAnsweredLook = look;
      return tip;
    } catch (error) {
      await this.#changeFormat(error);
      return this.refresh(signal);
    }
  }

  /** Downloads those of the tip's blobs that are not here. False if the branch has moved on, and some are gone. */
  async download(ids: readonly string[], signal?: AbortSignal): Promise<boolean> {
    if (await this.#hasAll(ids)) return true;
    await this.#removeUsedBatches();
    const commit = this.#tip?.commit;
    const answer = this.#refusesIds ? "refused" : await this.#fetchBatch(ids, signal);
    this.#refusesIds = answer === "refused";
    if (await this.#hasAll(ids)) return true;
    if (answer === "gone" && (await this.refresh(signal)).commit !== commit) return false;
    if (await this.#fetchWithTip(ids, signal)) return true;
    if (this.#tip?.commit !== commit) return false;
    const message = `${this.#location.uri} lists a file that it does not send. Have git fsck run on the host.`;
    throw new StorageError("STORE_FAILED", message);
  }

  /** Null if the branch has moved on. */
  async readSizes({ tree }: Tip, signal?: AbortSignal): Promise<Sizes | null> {
    const id = tree.get(SIZES_FILE)?.id;
    if (id === undefined) return new Sizes();
    if (this.#sizes?.id === id) return this.#sizes.sizes;
    if (!(await this.download([id], signal))) return null;
    this.#sizes = { id, sizes: new Sizes((await collect(this.#repository.readBlob(id, signal))).toString("latin1")) };
    return this.#sizes.sizes;
  }

  /** Gives the blob's id. */
  async writeSizes(text: string): Promise<string> {
    const { id } = await this.#repository.writeBlob(Buffer.from(text));
    this.#sizes = { id, sizes: new Sizes(text) };
    return id;
  }

  /** Replaces the tip by a commit of `tree`, unless the branch has moved. Null means that it has landed. */
  async push(base: Tip, tree: Tree, options: { isForced: boolean; signal?: AbortSignal }): Promise<FailedPush | null> {
    const commit = await this.#repository.writeCommit(tree, options.isForced ? null : base.commit);
    if (commit === base.commit) return null;
    const failure = await this.#host.push(commit, base.commit, options).catch(async (error: unknown) => {
      return { error: await this.#changeFormat(error), isContention: true };
    });
    if (failure) return failure;
    this.#tip = { commit, tree };
    this.#pushed = commit;
    return null;
  }

  async close(): Promise<void> {
    await this.#saveCache().catch(() => {});
    await this.#folder[Symbol.asyncDispose]();
  }

  async #lacking(ids: readonly string[]): Promise<string[]> {
    const present = await this.#repository.listBlobs();
    return [...new Set(ids)].filter((id) => !present.has(id));
  }

  async #hasAll(ids: readonly string[]): Promise<boolean> {
    return (await this.#lacking(ids)).length === 0;
  }

  /** Asks for blobs by their ids. The sizes come along, which saves them a connection of their own. */
  async #fetchBatch(wanted: readonly string[], signal?: AbortSignal): ReturnType<Host["fetchBlobs"]> {
    const sizesId = this.#tip?.tree.get(SIZES_FILE)?.id;
    const ids = await this.#lacking(sizesId ? [...wanted, sizesId] : wanted);
    const before = new Set(await this.#repository.listPackFiles());
    const answer = await this.#host.fetchBlobs(ids, signal);
    const packFiles = (await this.#repository.listPackFiles()).filter((name) => !before.has(name));
    this.#batches.push({ ids, packFiles });
    return answer;
  }

  /** Fetches the tip with the blobs that are new since the last command, and if these are not among them, with all. */
  async #fetchWithTip(ids: readonly string[], signal?: AbortSignal): Promise<boolean> {
    const bases = this.#cached && this.#cached !== this.#tip?.commit ? [this.#cached, null] : [null];
    for (const base of bases) {
      await this.#adopt(await this.#host.fetchUnfiltered(base, signal));
      if (await this.#hasAll(ids)) return true;
    }
    return false;
  }

  async #adopt(commit: string | null): Promise<Tip> {
    if (this.#tip?.commit === commit) return this.#tip;
    const tip = commit === null ? NO_BRANCH : { commit, tree: await this.#repository.readTree(commit) };
    if (commit !== null) requireVault(tip.tree, this.#location);
    this.#tip = tip;
    return tip;
  }

  /** Starts afresh with the other hash function, if that is what `error` asks for. Otherwise it throws. */
  async #changeFormat(error: unknown): Promise<FailedPush["error"]> {
    if (!(error instanceof OtherObjectFormat)) throw error;
    if (this.#hasChangedFormat) throw error.failure;
    this.#hasChangedFormat = true;
    const format: ObjectFormat = this.#repository.objectFormat === "sha1" ? "sha256" : "sha1";
    this.#repository = await PrivateRepository.create(this.#folder.path, format, this.#context.env);
    this.#host = new Host(this.#location, this.#repository);
    [this.#tip, this.#cached, this.#batches] = [undefined, null, []];
    return error.failure;
  }

  /** So that a clone of a large vault never has all of it on the disk twice. */
  async #removeUsedBatches(): Promise<void> {
    const spent = this.#batches.filter(({ ids }) => ids.every((id) => this.used.has(id)));
    this.#batches = this.#batches.filter((batch) => !spent.includes(batch));
    if (spent.length > 0) await this.#repository.removePackFiles(spent.flatMap(({ packFiles }) => packFiles));
  }

  async #restore({ commit, pack, refusesIds }: Cache): Promise<void> {
    this.#refusesIds = refusesIds;
    try {
      await this.#repository.importPack(pack);
      await this.#repository.readTree(commit);
      this.#cached = commit;
    } catch {
      // The next fetch starts from nothing, and replaces the damaged cache.
    }
  }

  async #saveCache(): Promise<void> {
    const { commit, tree } = this.#tip ?? NO_BRANCH;
    if (!commit || !this.#context.local) return;
    if (commit === this.#cached && this.used.size === 0 && this.#batches.length === 0) return;
    const blobs = blobsToCache(tree, await this.#repository.listBlobs(), this.used);
    const pack = await this.#repository.exportPack(commit, blobs);
    await writeCache(this.#context.memory, { commit, pack, refusesIds: this.#refusesIds });
  }
}
