// Which LFS files a vault has, and where.
import { mapAhead, toArray } from "../../../../support/async.js";
import { collect } from "../../../../support/bytes.js";
import type { PackhorseError } from "../../../../support/errors.js";
import type { Store } from "../../../shared/context.js";
import type { StoredFile } from "../../manifest/manifest.js";
import type { LfsCount } from "../../upkeep-types.js";
import type { Indexed } from "../kind.js";
import { damagedPart, filesAfter, isDamage, readFile } from "../parts.js";
import { decodeIndex, indexesOf, type LfsPack, markerOf } from "./index-file.js";

const INDEXES_IN_FLIGHT = 8;

export interface LfsIndex {
  readonly file: StoredFile;
  readonly packs: readonly LfsPack[];
}

export interface Location {
  readonly pack: LfsPack;
  readonly offset: number;
  readonly size: number;
}

/** The packs of the indexes that are at hand, by the index's id. */
export type KnownIndexes = Map<string, readonly LfsPack[]>;

/** An index never changes, so one operation reads it once. */
const readBy = new WeakMap<Store, KnownIndexes>();

export class Catalog {
  /** Those that can be read, oldest first. */
  readonly indexes: readonly LfsIndex[];
  /** Oldest first too. */
  readonly unreadable: ReadonlyMap<StoredFile, PackhorseError>;
  #locations: Map<string, Location[]> | undefined;

  constructor(indexes: readonly LfsIndex[], unreadable: ReadonlyMap<StoredFile, PackhorseError> = new Map()) {
    this.indexes = indexes;
    this.unreadable = unreadable;
  }

  /**
   * Reads the indexes among `files`, and carries on past damage.
   * @param known gets those that are read. By default it has only what this operation has found in the store.
   */
  static async read(store: Store, files: readonly StoredFile[], known?: KnownIndexes): Promise<Catalog> {
    const packsOf = known ?? readBy.get(store) ?? new Map();
    if (!known) readBy.set(store, packsOf);
    const wanted = indexesOf(files).filter(({ id }) => !packsOf.has(id));
    const reads = mapAhead(wanted, { width: INDEXES_IN_FLIGHT, signal: store.signal }, async (file, signal) => {
      try {
        const packs = decodeIndex(await collect(readFile(store, file, { signal, upcoming: filesAfter(file, wanted) })));
        if (!packs) throw damagedPart(store, file, 0, "is no index of LFS files");
        packsOf.set(file.id, packs);
        return [];
      } catch (error) {
        if (!isDamage(error)) throw error;
        return [[file, error] as const];
      }
    });
    const unreadable = new Map((await toArray(reads)).flat());
    const readable = indexesOf(files).filter((file) => !unreadable.has(file));
    return new Catalog(
      readable.map((file) => ({ file, packs: packsOf.get(file.id) ?? [] })),
      unreadable,
    );
  }

  get packs(): LfsPack[] {
    return this.indexes.flatMap((index) => index.packs);
  }

  /** Throws the first index's fault, if one cannot be read. */
  requireReadable(): this {
    for (const error of this.unreadable.values()) throw error;
    return this;
  }

  has(oid: string): boolean {
    return this.#locate().has(oid);
  }

  /** Newest first. Racing pushes, or a repair, can store a file twice. */
  locationsOf(oid: string): readonly Location[] {
    return this.#locate().get(oid) ?? [];
  }

  count(): LfsCount {
    const sizes = Array.from(this.#locate().values(), ([location]) => location?.size ?? 0);
    return { files: sizes.length, bytes: sizes.reduce((sum, size) => sum + size, 0) };
  }

  #locate(): Map<string, Location[]> {
    if (this.#locations) return this.#locations;
    this.#locations = new Map();
    for (const pack of this.packs) {
      let offset = 0;
      for (const [oid, size] of pack.files) {
        this.#locations.set(oid, [{ pack, offset, size }, ...(this.#locations.get(oid) ?? [])]);
        offset += size;
      }
    }
    return this.#locations;
  }
}

export async function findPacks(store: Store, files: readonly StoredFile[]): Promise<Indexed> {
  const { packs, unreadable } = await Catalog.read(store, files);
  return { files: packs, optional: indexesOf(files).map(markerOf), faults: [...unreadable.values()] };
}

/** Absent if there is no index among `files`. */
export async function countLfsFiles(store: Store, files: readonly StoredFile[]): Promise<LfsCount | undefined> {
  return indexesOf(files).length > 0 ? (await Catalog.read(store, files)).count() : undefined;
}
