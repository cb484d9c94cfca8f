// All that a vault asks of git. git-history.ts is the real thing; the simulation of races puts a model in its place.
import type { ObjectFormat } from "../../git/names.js";
import type { Spool } from "../../git/temporary/spool.js";
import type { LfsPointer } from "../../lfs/pointers.js";
import type { ByteSource } from "../../support/bytes.js";

/** What one bundle should hold. */
export interface BundlePlan {
  /** The asked tips that the held ids do not cover, as ids by name. None means that no bundle is needed. */
  readonly tips: ReadonlyMap<string, string>;
  /** Commits only. The pack is made against exactly these. */
  readonly prerequisites: readonly string[];
  /** The held ids that the plan relies on. It stays good for as long as they are all held. */
  readonly basis: readonly string[];
  /** Commits in the bundle whose parents a shallow repository lacks. */
  readonly holes: readonly string[];
  /** The names of the tips that reach a hole. */
  readonly cutTips: readonly string[];
}

/** Somewhere to make bundles from. */
export interface BundleSource {
  /** @param held ids whose whole history the reader has; those that are absent here are passed over */
  plan(tips: ReadonlyMap<string, string>, held: ReadonlySet<string>): Promise<BundlePlan>;
  pack(plan: BundlePlan, signal?: AbortSignal): AsyncIterable<Uint8Array>;
  /** The Git LFS pointers that `include` reaches and `exclude` does not. It may give more. */
  findLfsPointers(include: Iterable<string>, exclude: Iterable<string>): Promise<LfsPointer[]>;
}

/** Somewhere to put downloaded bundles. */
export interface BundleSink {
  findPresent(ids: Iterable<string>): Promise<Set<string>>;
  /** Whether all that `ids` reach is here. */
  isWhole(ids: Iterable<string>): Promise<boolean>;
  /** @param index that of the bundle's pack, if the sink trusts one */
  unpack(bundle: ByteSource, index?: Buffer): Promise<void>;
  readonly trustsIndex?: boolean;
  /** The ids of the stored bundles that have been unpacked here, if the sink keeps count. */
  readonly unpacked?: Set<string>;
  /** Whether history here is cut, so that "whole" ends at the cut. */
  isShallow?(): Promise<boolean>;
}

/** What one snapshot should hold. */
export interface SnapshotPlan {
  readonly commits: readonly string[];
  /** Annotated tags that lead to those commits. */
  readonly tags: readonly string[];
  /** The commit on whose tree it builds; absent for a base. */
  readonly basis?: string;
}

export interface SpoolOptions {
  readonly maxBytes?: number;
  readonly signal?: AbortSignal;
}

/** Somewhere to make snapshots from. */
export interface SnapshotSource {
  /** The commit that each of `ids` is or leads to, newest first. Other ids, and absent ones, are left out. */
  findCommits(ids: Iterable<string>): Promise<Map<string, string>>;
  /** The bytes that a commit's tree takes here, less what another's has too. An absent commit takes none. */
  measureTree(commit: string, except?: string): Promise<number>;
  /** The bytes that all objects take here. */
  measureObjects(): Promise<number>;
  /** The pack waits on the disk, since its size decides whether it is uploaded. Null if it would pass `maxBytes`. */
  packSnapshot(plan: SnapshotPlan, options?: SpoolOptions): Promise<Spool | null>;
}

/** Somewhere to put downloaded snapshots, and the bundles that build on them. */
export interface SnapshotSink extends BundleSink {
  addPack(pack: ByteSource): Promise<void>;
  /** Whether each of `ids` is here, with all that it reaches but the parents of commits. */
  hasTrees(ids: Iterable<string>): Promise<boolean>;
}

/** The local objects, and room for more that is thrown away afterwards. History there is never cut. */
export interface Scratch extends BundleSource, SnapshotSource, SnapshotSink {
  /** The indexes that git has made of the packs that were added here. */
  readPackIndexes(): Promise<Buffer[]>;
  /** Those of `commits` that are in the history of `from`, which must be whole. */
  filterReachable(commits: Iterable<string>, from: Iterable<string>): Promise<string[]>;
}

export interface History extends BundleSource, SnapshotSource {
  readonly objectFormat: ObjectFormat;
  /** The local HEAD's branch. */
  currentBranch(): Promise<string | null>;
  /** For each of `commits` that is here, those of `tips` that are here and have it in their history. */
  findDescendants(commits: readonly string[], tips: readonly string[]): Promise<Map<string, Set<string>>>;
  withScratch<T>(work: (scratch: Scratch) => Promise<T>): Promise<T>;
}

/** Names for tips that are no refs, since a bundle must name each. */
export function namedTips(ids: Iterable<string>): Map<string, string> {
  return new Map(Array.from(ids, (id) => [`refs/tips/${id}`, id]));
}
