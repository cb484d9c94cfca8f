import { Quarantine } from "../../../../git/objects/quarantine.js";
import { messageOf } from "../../../../support/errors.js";
import type { Store, StoreContext } from "../../../shared/context.js";
import { bundleSink } from "../../git-history.js";
import type { SnapshotSink } from "../../history.js";
import {
  bundlesOf,
  heldIds,
  type Manifest,
  type StoredBundle,
  type StoredSnapshot,
  snapshotsOf,
  withSnapshots,
} from "../../manifest/manifest.js";
import type { FileRepair } from "../../upkeep-types.js";
import { isFaultOfContent } from "../bundle/check.js";
import { downloadBundles } from "../bundle/download.js";
import { rootsOf } from "../bundle/retention.js";
import { addFault, checkFiles, type Findings } from "../check.js";
import type { CollectJob, FileKind, RepairJob, Rewrite, Verified } from "../kind.js";
import { isCheap, isWorthSnapshots, notedTreeSize } from "./costs.js";
import { unpackTrees } from "./download.js";
import { SnapshotWriter } from "./snapshot-writer.js";
import { groupByCommit, isBranch, targetsOf } from "./targets.js";
import { type TreeFile, TreePlanner } from "./tree-planner.js";
import { dropBrokenCaches, findingCaches, judgeCaches, rewriteEntries, unlessRefused } from "./upkeep.js";

export const SNAPSHOT_KIND: FileKind = {
  name: "snapshot",
  findIndexed: findingCaches(snapshotsOf),

  async verify(context: StoreContext, manifest: Manifest, into: Quarantine): Promise<Verified> {
    await using apart = await Quarantine.create(into.repository, { empty: true });
    return judgeCaches(await checkSnapshots(context, bundlesOf(manifest), bundleSink(apart)));
  },

  async collect<T>(job: CollectJob, commit: (rewrite: Rewrite | null) => Promise<T>): Promise<T> {
    return commit(await renewSnapshots(job));
  },

  async repair(job: RepairJob): Promise<FileRepair | null> {
    const [store, bundles] = [job.vault.context, bundlesOf(job.base.manifest)];
    return dropBrokenCaches(job, await job.blank.withScratch((sink) => checkSnapshots(store, bundles, sink)));
  },
};

/** Unpacks every snapshot as a reader would, into a sink that starts empty. */
async function checkSnapshots(store: Store, bundles: readonly StoredBundle[], sink: SnapshotSink): Promise<Findings> {
  const planner = new TreePlanner(bundles);
  const snapshots = snapshotsOf(bundles);
  // A layer that has lost what it builds on is stale. Nobody reads it, so only its hashes are checked.
  const usable = new Set(snapshots.flatMap((snapshot) => planner.planEndingWith(snapshot) ?? []));
  const faults = new Map<TreeFile, string>();
  const files = [...new Set([...usable, ...snapshots])];
  const findings = await checkFiles(store, files, async (content, file) => {
    if (!usable.has(file) || !(await sink.hasTrees(file.prerequisites))) return;
    try {
      await unpackTrees(sink, content, file);
      if (!(await sink.hasTrees(file.tips))) faults.set(file, "lacks some of its objects");
    } catch (error) {
      if (!isFaultOfContent(error)) throw error;
      faults.set(file, `cannot be unpacked (${messageOf(error)})`);
    }
  });
  for (const [file, fault] of faults)
    addFault(findings, file, "PART_DAMAGED", (path) => `the snapshot that starts at ${path} ${fault}`);
  // The bundles have a check of their own.
  return {
    damage: findings.damage.filter(({ file }) => file?.startsWith("objects/snapshot/")),
    broken: new Set(snapshots.filter((snapshot) => findings.broken.has(snapshot))),
  };
}

/** Leaves the vault with sound snapshots of its branches, and of nothing else. Null if that is how it is. */
async function renewSnapshots(job: CollectJob): Promise<Rewrite | null> {
  const { store, source, manifest, bundle } = job;
  if (!bundle) return null;
  const isRepacked = bundle !== bundlesOf(manifest)[0];
  const isWanted = job.keepsCaches && isWorthSnapshots([bundle]);
  const targets = isWanted ? targetsOf(manifest, manifest.refs.filter(isBranch)) : [];
  const roots = new Set(rootsOf(manifest));
  const earlierTips = isWanted ? bundle.tips.filter((id) => !roots.has(id)) : [];
  const wanted = new Set([...targets.flatMap(({ ids }) => ids), ...earlierTips]);
  const present = withSnapshots(bundle, snapshotsOf([bundle]).filter(hasOnly(wanted)));
  const kept =
    (await unlessRefused(store, "The snapshots were not checked, and are made anew.", findKeepers(job, present))) ?? [];
  const bundles = [withSnapshots(bundle, kept)];
  const writer = new SnapshotWriter({ store, source, manifest, bundles, holder: bundle.id, neighbours: [] });
  const planner = new TreePlanner(bundles);
  if (!targets.every(({ ids }) => isCheap(planner, ids, notedTreeSize(planner, ids)?.bytes ?? 0))) {
    if (!isRepacked) await downloadBundles(store, [bundle], [...wanted], source);
    const cover = async (): Promise<void> => {
      const treeSize = await writer.cover(targets);
      // A clone that is behind has only earlier tips, and without them its next push would upload a base.
      if (treeSize) await writer.coverNewest(groupByCommit(earlierTips.map((id) => [id, id])), treeSize);
    };
    await unlessRefused(store, "No snapshot was stored, which only makes clones slower.", cover());
  }
  const [{ snapshots, treeSize } = bundle] = writer.bundles;
  const isSame = writer.uploads.length === 0 && kept.length === snapshotsOf([bundle]).length;
  if (isSame && !isRepacked && treeSize === bundle.treeSize) return null;
  return rewriteEntries(bundle, writer.uploads, ([first = bundle, ...racing], next) => {
    // A racing push may have brought a snapshot of what this gc drops.
    const held = new Set([...heldIds(next), ...next.refs.flatMap(({ peeled }) => peeled ?? [])]);
    const others = racing.map((other) => withSnapshots(other, snapshotsOf([other]).filter(hasOnly(held))));
    return [{ ...first, snapshots, treeSize }, ...others];
  });
}

/** Those of the bundle's snapshots that are sound, and build on sound ones alone. */
async function findKeepers({ store, blank }: CollectJob, bundle: StoredBundle): Promise<StoredSnapshot[]> {
  if (!bundle.snapshots) return [];
  const { broken } = await blank.withScratch((sink) => checkSnapshots(store, [bundle], sink));
  const sound = bundle.snapshots.filter((snapshot) => !broken.has(snapshot));
  const planner = new TreePlanner([withSnapshots(bundle, sound)]);
  return sound.filter((snapshot) => planner.planEndingWith(snapshot)?.every(({ kind }) => kind === "snapshot"));
}

function hasOnly(ids: ReadonlySet<string>): (snapshot: StoredSnapshot) => boolean {
  return ({ tips }: StoredSnapshot): boolean => tips.every((id) => ids.has(id));
}
