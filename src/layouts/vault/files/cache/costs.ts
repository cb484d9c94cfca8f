// When a commit's tree is cheap enough to get, beside what a git server would send for it.
import { MIB } from "../../../../support/bytes.js";
import { type StoredBundle, sizeOf, type TreeSize } from "../../manifest/manifest.js";
import type { TreePlanner } from "./tree-planner.js";

/** A smaller vault is downloaded whole. */
export const SMALLEST_VAULT: number = 8 * MIB;
/** A commit is cheap while its plan costs at most this many times its tree. */
export const CHEAP_FACTOR = 2.5;
/** A new layer must stay below this, or the very next push would need another. */
export const LAYER_FACTOR = 2;
/** A smaller tree counts as this large: a snapshot would save less than it costs in requests. */
const SMALLEST_TREE = 128 * 1024;

export function isWorthSnapshots(bundles: readonly StoredBundle[]): boolean {
  return sizeOf(bundles) > SMALLEST_VAULT;
}

/** The latest size that is noted on the way to `ids`. */
export function notedTreeSize(planner: TreePlanner, ids: readonly string[]): TreeSize | undefined {
  return planner.plan(ids)?.findLast((file) => file.treeSize)?.treeSize;
}

export function isCheap(planner: TreePlanner, ids: readonly string[], treeBytes: number): boolean {
  return planner.cost(ids) <= allowance(CHEAP_FACTOR, treeBytes);
}

export function allowance(factor: number, treeBytes: number): number {
  return factor * Math.max(treeBytes, SMALLEST_TREE);
}
