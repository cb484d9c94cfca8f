// What upkeep does alike for both kinds of cache.
import { messageOf, rethrowIfAborted } from "../../../../support/errors.js";
import { type Store, warn } from "../../../shared/context.js";
import {
  bundlesOf,
  type Manifest,
  packIndexesOf,
  requireFeatures,
  type StoredBundle,
  type StoredFile,
  sizeOf,
  snapshotsOf,
  withEntries,
} from "../../manifest/manifest.js";
import { editVault } from "../../open.js";
import type { CacheCount, FileRepair } from "../../upkeep-types.js";
import type { Findings } from "../check.js";
import type { Indexed, RepairJob, Rewrite, Verified } from "../kind.js";
import { isListable } from "../parts.js";

export function cachesOf(manifest: Manifest): StoredFile[] {
  const bundles = bundlesOf(manifest);
  return [...snapshotsOf(bundles), ...packIndexesOf(bundles)];
}

/** Absent if there is none. */
export function countCaches(manifest: Manifest): CacheCount | undefined {
  const bundles = bundlesOf(manifest);
  const [snapshots, indexes] = [snapshotsOf(bundles), packIndexesOf(bundles)];
  if (snapshots.length + indexes.length === 0) return undefined;
  return { snapshots: snapshots.length, snapshotBytes: sizeOf(snapshots), packIndexBytes: sizeOf(indexes) };
}

/** A kind's `findIndexed`. */
export function findingCaches(
  select: (bundles: readonly StoredBundle[]) => StoredFile[],
): (store: Store, files: readonly StoredFile[]) => Promise<Indexed> {
  return async (_: Store, files: readonly StoredFile[]): Promise<Indexed> => ({
    files: [],
    optional: select(bundlesOf({ files })),
    faults: [],
  });
}

/** A cache that is gone is only worth a note. Wrong bytes are damage wherever they lie. */
export function judgeCaches({ damage }: Findings): Verified {
  const isMissing = ({ code }: { code: string }): boolean => code === "PART_MISSING";
  return {
    damage: damage.filter((one) => !isMissing(one)),
    notes: damage.filter(isMissing).map(({ message }) => `${message}. That only slows clones, until the next gc`),
  };
}

/** Takes the broken caches out of the manifest. Null if it must start again from a newer one. */
export async function dropBrokenCaches({ vault, base }: RepairJob, findings: Findings): Promise<FileRepair | null> {
  const { damage, broken } = findings;
  if (broken.size === 0) return { outcome: "sound", lost: [], damage: [] };
  const { changed } = await editVault(vault, base, (current) => {
    requireFeatures(current, "collect");
    // What looked missing may have been replaced by a racing gc.
    if (current.sequence !== base.manifest.sequence) return null;
    const bundles = bundlesOf(current).map((bundle) => ({
      ...bundle,
      snapshots: bundle.snapshots?.filter((snapshot) => !broken.has(snapshot)),
      packIndex: bundle.packIndex && broken.has(bundle.packIndex) ? undefined : bundle.packIndex,
    }));
    return { ...current, files: withEntries(current.files, bundles) };
  });
  return changed ? { outcome: "rebuilt", lost: [], damage, droppedCaches: broken.size } : null;
}

/** Changes the entries of the bundles, for as long as the one that the uploads belong to is the first of them. */
export function rewriteEntries(
  holder: StoredBundle,
  uploads: readonly StoredFile[],
  change: (bundles: readonly StoredBundle[], next: Manifest) => StoredBundle[],
): Rewrite {
  return {
    uploads,
    async filesFor(next: Manifest): Promise<StoredFile[] | null> {
      const bundles = bundlesOf(next);
      if (bundles[0]?.id !== holder.id || !uploads.every((upload) => isListable(upload, next))) return null;
      return withEntries(next.files, change(bundles, next));
    },
  };
}

/** A cache that cannot be read or made must not hold up a purge. Undefined if that happened. */
export async function unlessRefused<T>(store: Store, warning: string, work: Promise<T>): Promise<T | undefined> {
  try {
    return await work;
  } catch (error) {
    rethrowIfAborted(error, store.signal);
    warn(store, `${warning} ${messageOf(error)}`);
    return undefined;
  }
}
