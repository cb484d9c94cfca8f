import { open, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { createTemporaryFolder, type TemporaryFolder } from "../../../../git/temporary/folder.js";
import type { LfsPointer } from "../../../../lfs/pointers.js";
import type { LfsSource } from "../../../../lfs/source.js";
import { type ByteSource, MIB } from "../../../../support/bytes.js";
import { type Manifest, sizeOf } from "../../manifest/manifest.js";
import type { Vault } from "../../vault.js";
import { isDamage, readFile } from "../parts.js";
import type { Catalog, Location } from "./catalog.js";
import { IndexCopies } from "./index-copies.js";
import type { LfsPack } from "./index-file.js";

/** 1 GiB at most. */
const CACHED_PACKS = 128;
/** About what could be downloaded in the time that one more connection takes. */
const CONNECTION_BYTES = MIB;

/** Reads a vault's LFS files, one after another. If `gc` moves one meanwhile, it carries on from the newer manifest. */
export class LfsReader implements LfsSource, AsyncDisposable {
  readonly #vault: Vault;
  readonly #copies: IndexCopies;
  readonly #cacheParent: string | undefined;
  /** The decrypted packs of several files that lie in the folder, the least recently used first. */
  readonly #cached = new Set<string>();
  /** So that each of a damaged pack's files does not cost another download. */
  readonly #faults = new Map<string, Error>();
  readonly #downloaded = new Set<LfsPack>();
  #folder: TemporaryFolder | undefined;
  #manifest: Manifest;
  #catalog: Promise<Catalog> | undefined;

  constructor(vault: Vault, manifest: Manifest, cacheParent?: string) {
    this.#vault = vault;
    this.#manifest = manifest;
    this.#copies = new IndexCopies(vault.context);
    this.#cacheParent = cacheParent;
  }

  async open({ oid }: LfsPointer): Promise<ByteSource | null> {
    const catalog = await this.#readCatalog();
    const [location] = catalog.locationsOf(oid);
    if (location) return this.#read(oid, location);
    catalog.requireReadable();
    return null;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#folder?.[Symbol.asyncDispose]();
  }

  #readCatalog(): Promise<Catalog> {
    const read = async (): Promise<Catalog> => {
      const catalog = await this.#copies.readCatalog(this.#manifest.files);
      if (catalog.unreadable.size > 0 && (await this.#moveOn())) return read();
      await this.#copies.save(this.#manifest.files);
      return catalog;
    };
    this.#catalog ??= read();
    return this.#catalog;
  }

  /** Whether there is a newer manifest. */
  async #moveOn(): Promise<boolean> {
    const newer = (await this.#vault.read())?.manifest;
    if (!newer || newer.sequence <= this.#manifest.sequence) return false;
    this.#manifest = newer;
    return true;
  }

  async *#read(oid: string, first: Location): AsyncGenerator<Buffer> {
    for (let location = first, given = 0; ; ) {
      let fault = this.#faults.get(location.pack.id);
      try {
        let seen = 0;
        for await (const chunk of fault ? [] : this.#readAt(location)) {
          if (seen + chunk.length > given) yield chunk.subarray(Math.max(0, given - seen));
          seen += chunk.length;
          given = Math.max(given, seen);
        }
      } catch (error) {
        if (!isDamage(error)) throw error;
        fault = error;
        this.#faults.set(location.pack.id, error);
        if (await this.#moveOn()) this.#catalog = undefined;
      }
      if (!fault) return;
      const other = (await this.#readCatalog()).locationsOf(oid).find(({ pack }) => !this.#faults.has(pack.id));
      if (!other) throw fault;
      location = other;
    }
  }

  async *#readAt({ pack, offset, size }: Location): AsyncGenerator<Buffer> {
    if (pack.files.length === 1) return yield* this.#download(pack);
    const file = await open(await this.#cache(pack));
    const { buffer, bytesRead } = await file.read(Buffer.alloc(size), 0, size, offset).finally(() => file.close());
    yield buffer.subarray(0, bytesRead);
  }

  async *#download(pack: LfsPack): AsyncGenerator<Buffer> {
    const catalog = await this.#readCatalog();
    this.#downloaded.add(pack);
    yield* readFile(this.#vault.context, pack, { upcoming: () => this.#guessUpcoming(catalog) });
  }

  /**
   * git-lfs does not say what it will ask for. The guess is the newest packs, and costs no more than what it has asked
   * for yet, counting the connections for that.
   */
  #guessUpcoming({ packs }: Catalog): LfsPack[] {
    const { size: count } = this.#downloaded;
    let budget = count > 1 ? sizeOf([...this.#downloaded]) + count * CONNECTION_BYTES : 0;
    return packs.toReversed().filter((pack) => {
      if (this.#downloaded.has(pack) || sizeOf([pack]) > budget) return false;
      budget -= sizeOf([pack]);
      return true;
    });
  }

  /** git-lfs asks in an order of its own, which goes back and forth between packs. */
  async #cache(pack: LfsPack): Promise<string> {
    const { context } = this.#vault;
    this.#folder ??= await createTemporaryFolder(context.env, this.#cacheParent);
    const { path } = this.#folder;
    if (!this.#cached.delete(pack.id)) await writeFile(join(path, pack.id), this.#download(pack));
    this.#cached.add(pack.id);
    for (const id of [...this.#cached].slice(0, -CACHED_PACKS)) {
      this.#cached.delete(id);
      await rm(join(path, id));
    }
    return join(path, pack.id);
  }
}
