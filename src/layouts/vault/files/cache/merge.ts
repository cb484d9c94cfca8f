import type { StoreContext } from "../../../shared/context.js";
import type { SnapshotSource } from "../../history.js";
import {
  bundlesOf,
  type Manifest,
  type StoredBundle,
  sizeOf,
  snapshotsOf,
  type TreeSize,
  withSnapshots,
} from "../../manifest/manifest.js";
import { SMALL_FILE_BYTES } from "../parts.js";
import { isCheap, isWorthSnapshots, notedTreeSize } from "./costs.js";
import { attemptSnapshots } from "./push.js";
import { SnapshotWriter } from "./snapshot-writer.js";
import { groupByCommit } from "./targets.js";
import { isBase, TreePlanner } from "./tree-planner.js";

const GROUPS_PER_DOUBLING = 4;

/**
 * Gives the bundle that replaces `run` its snapshots. The run's small layers become one, so that they stay as few as the
 * bundles. It also has the tips that the merge itself would make dear.
 */
export async function withMergedSnapshots(
  store: StoreContext,
  source: SnapshotSource,
  manifest: Manifest,
  { run, merged }: { readonly run: readonly StoredBundle[]; readonly merged: StoredBundle },
): Promise<StoredBundle> {
  const [bundles, old] = [bundlesOf(manifest), snapshotsOf(run)];
  const entry = { ...merged, treeSize: run.findLast((bundle) => bundle.treeSize)?.treeSize };
  if (store.settings.snapshots === false || !isWorthSnapshots(bundles)) return withSnapshots(entry, old);
  const kept = old.filter((snapshot) => isBase(snapshot) || sizeOf([snapshot]) >= SMALL_FILE_BYTES);
  const writer = new SnapshotWriter({
    store,
    source,
    manifest,
    bundles: bundles.flatMap((one) => (one === run[0] ? [withSnapshots(entry, kept)] : run.includes(one) ? [] : [one])),
    holder: merged.id,
    sharesBases: true,
    neighbours: [...merged.prerequisites, ...old.flatMap((snapshot) => snapshot.prerequisites)],
  });
  const cover = async (): Promise<void> => {
    const planner = new TreePlanner(bundles);
    // Later tips build on the run's, and are mostly cheap again once those are.
    for (const some of [run, bundles.slice(bundles.findLastIndex((bundle) => run.includes(bundle)) + 1)])
      for (const { treeSize, ids } of groupCheapTips(planner, some))
        await writer.coverTogether(groupByCommit(await source.findCommits(ids)), treeSize);
  };
  const covered = (await attemptSnapshots(store, cover()))
    ? writer.bundles.find(({ id }) => id === merged.id)
    : undefined;
  return covered ?? withSnapshots(entry, old);
}

interface TipGroup {
  /** The largest among them. */
  readonly treeSize: TreeSize;
  readonly ids: string[];
}

/** The tips of `bundles` and of their snapshots that are cheap, in groups whose trees are of much the same size. */
function groupCheapTips(planner: TreePlanner, bundles: readonly StoredBundle[]): TipGroup[] {
  const groups = new Map<number, TipGroup>();
  for (const id of new Set([...bundles, ...snapshotsOf(bundles)].flatMap(({ tips }) => tips))) {
    // A very small tree is cheap without ever being measured.
    const noted = notedTreeSize(planner, [id]) ?? { commit: id, bytes: 0 };
    if (!isCheap(planner, [id], noted.bytes)) continue;
    const key = Math.floor(GROUPS_PER_DOUBLING * Math.log2(noted.bytes));
    const { treeSize, ids } = groups.get(key) ?? { treeSize: noted, ids: [] };
    ids.push(id);
    groups.set(key, { treeSize: noted.bytes > treeSize.bytes ? noted : treeSize, ids });
  }
  return [...groups.values()];
}
