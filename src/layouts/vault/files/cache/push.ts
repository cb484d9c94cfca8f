// The snapshots that a push adds, and those of the merge after it. Neither ever fails for their sake.
import { hasCode, messageOf } from "../../../../support/errors.js";
import type { Store, StoreContext } from "../../../shared/context.js";
import type { SnapshotSource } from "../../history.js";
import {
  bundlesOf,
  type Manifest,
  type StoredBundle,
  type StoredFile,
  type StoredSnapshot,
  sizeOf,
  snapshotsOf,
  type TreeSize,
  withEntries,
} from "../../manifest/manifest.js";
import { isListable, SMALL_FILE_BYTES } from "../parts.js";
import { FEW_TARGETS, isCheap, isWorthSnapshots, notedTreeSize, SnapshotWriter } from "./snapshot-writer.js";
import { groupByCommit, isBranch, targetsOf } from "./targets.js";
import { isBase, TreePlanner } from "./tree-planner.js";

const GROUPS_PER_DOUBLING = 4;

export interface PushedRefs {
  readonly names: ReadonlySet<string>;
  /** Those of the push's bundle. */
  readonly prerequisites: readonly string[];
  /** Resolves once that bundle is stored. It must not have to share the line, or a full disk, with a cache. */
  readonly sent: Promise<void>;
}

/** The snapshots of one push, across its attempts. */
export class SnapshotPush {
  readonly #context: StoreContext;
  readonly #source: SnapshotSource;
  readonly #uploads: StoredSnapshot[] = [];
  #hasFailed = false;

  constructor(context: StoreContext, source: SnapshotSource) {
    this.#context = context;
    this.#source = source;
  }

  /** The files of `next`, with whatever snapshots the pushed refs need. */
  async filesFor(next: Manifest, pushed: PushedRefs): Promise<readonly StoredFile[]> {
    const [store, bundles] = [this.#context, bundlesOf(next)];
    const holder = bundles.at(-1);
    if (!holder || store.settings.snapshots === false || !isWorthSnapshots(bundles)) return next.files;
    const refs = next.refs.filter(({ name }) => pushed.names.has(name));
    // A few tags are a release, which CI will build. Many, or those of a first push, are history.
    const isRelease = next.sequence > 0 && refs.length <= FEW_TARGETS;
    const targets = targetsOf(next, isRelease ? refs : refs.filter(isBranch));
    const wanted = new Set(targets.flatMap(({ commit, ids }) => [commit, ...ids]));
    const earlier = this.#uploads.filter((file) => isListable(file, next) && file.tips.every((id) => wanted.has(id)));
    const writer = new SnapshotWriter({
      store,
      source: this.#source,
      manifest: next,
      bundles: [...bundles.slice(0, -1), withSnapshots(holder, [...snapshotsOf([holder]), ...earlier])],
      holder: holder.id,
      neighbours: pushed.prerequisites,
      permitted: pushed.sent,
    });
    // After a failure, further attempts of a racing push do without.
    if (!this.#hasFailed) this.#hasFailed = !(await attempt(store, writer.cover(targets)));
    this.#uploads.push(...writer.uploads);
    return withEntries(next.files, writer.bundles);
  }
}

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
    neighbours: [...merged.prerequisites, ...old.flatMap((snapshot) => snapshot.prerequisites)],
  });
  const cover = async (): Promise<void> => {
    const planner = new TreePlanner(bundles);
    // Later tips build on the run's, and are mostly cheap again once those are.
    for (const some of [run, bundles.slice(bundles.findLastIndex((bundle) => run.includes(bundle)) + 1)])
      for (const { treeSize, ids } of groupCheapTips(planner, some))
        await writer.coverTogether(groupByCommit(await source.findCommits(ids)), treeSize);
  };
  const covered = (await attempt(store, cover())) ? writer.bundles.find(({ id }) => id === merged.id) : undefined;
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
    const noted = notedTreeSize(planner, [id]);
    if (!noted || !isCheap(planner, [id], noted.bytes)) continue;
    const key = Math.floor(GROUPS_PER_DOUBLING * Math.log2(noted.bytes));
    const { treeSize, ids } = groups.get(key) ?? { treeSize: noted, ids: [] };
    ids.push(id);
    groups.set(key, { treeSize: noted.bytes > treeSize.bytes ? noted : treeSize, ids });
  }
  return [...groups.values()];
}

export function withSnapshots(bundle: StoredBundle, snapshots: readonly StoredSnapshot[]): StoredBundle {
  return { ...bundle, snapshots: snapshots.length > 0 ? snapshots : undefined };
}

/** False if the work failed. */
async function attempt(store: Store, work: Promise<void>): Promise<boolean> {
  try {
    await work;
    return true;
  } catch (error) {
    if (store.signal.aborted || hasCode(error, "ABORTED")) throw error;
    store.monitor?.detail?.(`A snapshot is left to a later push: ${messageOf(error)}`);
    return false;
  }
}
