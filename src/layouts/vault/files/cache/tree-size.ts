// Ways to guess how large a commit's tree is when packed, without packing it. Each errs on the low side.
import { allFinished } from "../../../../support/async.js";
import type { SnapshotSource } from "../../history.js";
import type { TreeSize } from "../../manifest/manifest.js";
import type { Target } from "./targets.js";
import type { TreePlanner } from "./tree-planner.js";

/** What has left a tree may lie on this disk as deltas, and so seem smaller than it was. */
const REMOVAL_WEIGHT = 2;

/** A noted size, less what has left the tree since. Growth needs no such care: it shows in the cost. */
export async function estimateFromNote(
  source: SnapshotSource,
  noted: TreeSize | undefined,
  commit: string,
): Promise<number> {
  if (!noted) return 0;
  const removed = noted.commit === commit ? 0 : await source.measureTree(noted.commit, commit);
  return Math.max(0, noted.bytes - REMOVAL_WEIGHT * removed);
}

export async function estimateFromDisk(source: SnapshotSource, planner: TreePlanner, target: Target): Promise<number> {
  const isWholeHistory = planner.plan(target.ids)?.every(({ kind }) => kind === "bundle");
  const [tree, all] = await allFinished([source.measureTree(target.commit), isWholeHistory && source.measureObjects()]);
  // Loose objects have no deltas, and may pack to far less. But the tree is at least the bundles less all else here.
  return Math.max(0, Math.min(tree, planner.cost(target.ids) - (all ? Math.max(0, all - tree) : 0)));
}
