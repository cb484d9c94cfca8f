import { mkdir, mkdtemp, open, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import type { ByteSource } from "../../support/bytes.js";
import { hasCode } from "../../support/errors.js";
import type { Repository } from "../repository.js";
import { readShallow } from "../shallow/shallow-file.js";
import { installPack } from "./indexed-pack.js";
import { inspectObjects, isConnected } from "./objects.js";
import { type IndexOptions, indexPack } from "./packs.js";

/** A `.keep` file that guards a fetched pack from `git gc` until refs point into it. */
export interface PackLock {
  /** The `.keep` file. */
  readonly path: string;
  /** Removes the file. */
  unlock(): Promise<void>;
}

export interface QuarantineOptions extends IndexOptions {
  /** Looks past a shallow repository's cut, so that "whole" means the full history. */
  readonly unshallow?: boolean;
  /** Sees none of the repository's objects. The repository must then have no refs, as a temporary git directory may. */
  readonly empty?: boolean;
  /** Lets {@link Quarantine.addPack} take a ready index at its word, so that git checks nothing in that pack. */
  readonly trustsIndex?: boolean;
}

/**
 * A scratch object folder inside a repository. It sees the repository's objects and refs, but what is added stays
 * apart until {@link promote}, so a failed fetch leaves nothing behind.
 */
export class Quarantine implements AsyncDisposable {
  /** The repository, writing its objects here. */
  readonly repository: Repository;
  readonly #parent: Repository;
  readonly #options: QuarantineOptions;

  private constructor(parent: Repository, folder: string, options: QuarantineOptions) {
    const env = {
      GIT_OBJECT_DIRECTORY: folder,
      ...(options.unshallow && { GIT_SHALLOW_FILE: "" }),
      ...(options.empty && { GIT_ALTERNATE_OBJECT_DIRECTORIES: undefined }),
    };
    this.repository = parent.with({ env });
    this.#parent = parent;
    this.#options = options;
  }

  static async create(parent: Repository, options: QuarantineOptions = {}): Promise<Quarantine> {
    // git prune clears folders with this prefix that a killed process left.
    const folder = await mkdtemp(join(parent.objectDir, "tmp_objdir-packhorse-"));
    await Promise.all([mkdir(join(folder, "pack")), mkdir(join(folder, "info"))]);
    if (!options.empty) await writeFile(join(folder, "info", "alternates"), "..\n");
    return new Quarantine(parent, folder, options);
  }

  get trustsIndex(): boolean {
    return this.#options.trustsIndex === true;
  }

  /** @param index of a pack that is not thin. It is passed over unless it is trusted, and made for this very pack. */
  addPack(pack: ByteSource, index?: Buffer): Promise<void> {
    const add = (bytes: ByteSource): Promise<void> => indexPack(this.repository, bytes, this.#options);
    return index && this.trustsIndex ? installPack(this.repository, pack, index, add) : add(pack);
  }

  /** Which of `ids` are here. Being here does not make an object whole: see {@link isWhole}. */
  async findPresent(ids: Iterable<string>): Promise<Set<string>> {
    return new Set((await inspectObjects(this.repository, ids)).keys());
  }

  /** Whether everything that `ids` reach is here. */
  isWhole(ids: Iterable<string>): Promise<boolean> {
    return isConnected(this.repository, ids, !this.#options.unshallow);
  }

  /** Whether history is cut here, so that {@link isWhole} looks no further than the cut. */
  async isShallow(): Promise<boolean> {
    return !this.#options.unshallow && (await readShallow(this.#parent)).size > 0;
  }

  /** The content of the `.idx` file of each pack that was added. */
  async readPackIndexes(): Promise<Buffer[]> {
    const folder = join(this.repository.objectDir, "pack");
    const indexes: Buffer[] = [];
    for (const file of await readdir(folder))
      if (file.endsWith(".idx")) indexes.push(await readFile(join(folder, file)));
    return indexes;
  }

  /** Moves the packs into the repository. With a message, each new pack is locked before git can see it. */
  async promote(lockMessage?: string): Promise<PackLock[]> {
    const from = join(this.repository.objectDir, "pack");
    const to = join(this.#parent.objectDir, "pack");
    const files = await readdir(from);
    const locks: PackLock[] = [];
    await mkdir(to, { recursive: true });
    const present = await readdir(to);
    try {
      for (const index of files.filter((file) => file.endsWith(".idx"))) {
        const name = basename(index, ".idx");
        // git's dumb http transport leaves indexes without their packs.
        const isKnown = present.includes(index) && present.includes(`${name}.pack`);
        if (await isEmptyPack(join(from, `${name}.pack`))) continue;
        // Without this mark, what a filter left out of the pack would count as lost.
        const mark = `${name}.promisor`;
        if (files.includes(mark)) await rename(join(from, mark), join(to, mark));
        if (isKnown) continue;
        if (lockMessage !== undefined) locks.push(...(await lockPack(join(to, `${name}.keep`), lockMessage)));
        // git finds a pack through its index, so that goes last.
        for (const file of [`${name}.pack`, `${name}.rev`, index]) {
          if (files.includes(file)) await rename(join(from, file), join(to, file));
        }
      }
    } catch (error) {
      await Promise.all(locks.map((lock) => lock.unlock()));
      throw error;
    }
    return locks;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await rm(this.repository.objectDir, { recursive: true, force: true });
  }
}

async function isEmptyPack(path: string): Promise<boolean> {
  // The number of objects follows a pack's signature and version.
  const file = await open(path);
  const { buffer } = await file.read(Buffer.alloc(4), 0, 4, 8).finally(() => file.close());
  return buffer.readUInt32BE() === 0;
}

async function lockPack(path: string, message: string): Promise<PackLock[]> {
  try {
    await writeFile(path, `${message}\n`, { flag: "wx" });
  } catch (error) {
    if (hasCode(error, "EEXIST")) return [];
    throw error;
  }
  return [{ path, unlock: (): Promise<void> => rm(path, { force: true }) }];
}
