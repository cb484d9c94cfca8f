// Adds a snapshot wherever a commit's tree has become much dearer to get from the vault than from a git server.
import type { Spool } from "../../../../git/temporary/spool.js";
import { formatBytes } from "../../../../support/text.js";
import type { Store } from "../../../shared/context.js";
import type { SnapshotPlan, SnapshotSource } from "../../history.js";
import {
  type Manifest,
  type StoredBundle,
  type StoredSnapshot,
  snapshotsOf,
  type TreeSize,
} from "../../manifest/manifest.js";
import { allowance, CHEAP_FACTOR, isCheap, LAYER_FACTOR, notedTreeSize } from "./costs.js";
import { planOf, type Target } from "./targets.js";
import { isBase, type TreeFile, TreePlanner } from "./tree-planner.js";
import { estimateFromDisk, estimateFromNote } from "./tree-size.js";
import { uploadCache } from "./upload.js";

/** So many commits are measured one by one, and may get a base. The others can only share layers. */
export const FEW_TARGETS = 4;
const MAX_TARGETS = 256;
const MAX_SHARED_LAYER_ATTEMPTS = 12;

interface SnapshotJob {
  readonly store: Store;
  readonly source: SnapshotSource;
  /** The one that the writer has read. */
  readonly manifest: Manifest;
  /** As they are to be committed. */
  readonly bundles: readonly StoredBundle[];
  /** The id of the bundle whose entry gets the new snapshots. */
  readonly holder: string;
  /** Commits that the targets build on. A layer on one of them is likely to be small. */
  readonly neighbours: readonly string[];
  /** Lets targets that fit into no layer share a base. Only for those that were cheap before, since it takes room. */
  readonly sharesBases?: boolean;
  /** Hands over a base that was packed ahead of time, if there is one. */
  takePacked?(plan: SnapshotPlan): Promise<Spool | null>;
  /** No snapshot is sent before this resolves. */
  readonly permitted?: Promise<unknown>;
}

export class SnapshotWriter {
  readonly uploads: StoredSnapshot[] = [];
  readonly #job: SnapshotJob;
  #bundles: readonly StoredBundle[];
  #planner: TreePlanner;
  #attemptsLeft = MAX_SHARED_LAYER_ATTEMPTS;

  constructor(job: SnapshotJob) {
    this.#job = job;
    this.#bundles = job.bundles;
    this.#planner = new TreePlanner(job.bundles);
  }

  /** The job's bundles, with all that has been stored and measured so far. */
  get bundles(): readonly StoredBundle[] {
    return this.#bundles;
  }

  /** Makes the first of `targets` cheap, and as many of the others as it can, the newest first. Gives the first one's size. */
  async cover(targets: readonly Target[]): Promise<TreeSize | undefined> {
    const [first, ...rest] = targets;
    if (!first) return undefined;
    const treeSize = { commit: first.commit, bytes: await this.#coverAlone(first) };
    const others = targets.length > FEW_TARGETS ? await this.#newest(rest) : rest;
    for (const target of others.slice(0, FEW_TARGETS - 1)) await this.#coverAlone(target);
    await this.coverTogether(others.slice(FEW_TARGETS - 1), treeSize);
    return treeSize;
  }

  /** Adds one snapshot for those of `targets` that are not cheap. If that is too large, it tries each half of them. */
  async coverTogether(targets: readonly Target[], treeSize: TreeSize): Promise<void> {
    const dear = targets.filter(({ ids }) => !isCheap(this.#planner, ids, treeSize.bytes));
    if (dear.length === 0 || this.#attemptsLeft-- <= 0) return;
    const bases = [...(await this.#findBases(CHEAP_FACTOR, treeSize)), ...(this.#job.sharesBases ? [undefined] : [])];
    if ((await this.#addWithin(dear, bases, CHEAP_FACTOR, treeSize)) || dear.length === 1) return;
    await this.coverTogether(dear.slice(0, dear.length >> 1), treeSize);
    await this.coverTogether(dear.slice(dear.length >> 1), treeSize);
  }

  /** Adds one layer at most, with as many of the newest of `targets` as fit. */
  async coverNewest(targets: readonly Target[], treeSize: TreeSize): Promise<void> {
    const dear = await this.#newest(targets.filter(({ ids }) => !isCheap(this.#planner, ids, treeSize.bytes)));
    const bases = dear.length > 0 ? await this.#findBases(LAYER_FACTOR, treeSize) : [];
    for (let count = dear.length; count > 0; count >>= 1)
      if (await this.#addWithin(dear.slice(0, count), bases, LAYER_FACTOR, treeSize)) return;
  }

  /** Measures the tree up to three times, each time better and at a higher cost, until it can decide. Gives the size. */
  async #coverAlone(target: Target): Promise<number> {
    const { source } = this.#job;
    const { commit, ids } = target;
    const estimate = await estimateFromNote(source, this.#findNote(target), commit);
    if (isCheap(this.#planner, ids, estimate) || (await source.findCommits([commit])).size === 0) return estimate;
    const doesWithoutBase = async (bytes: number): Promise<boolean> => {
      const treeSize = { commit, bytes };
      if (!isCheap(this.#planner, ids, bytes))
        return this.#addWithin([target], await this.#findBases(LAYER_FACTOR, treeSize), LAYER_FACTOR, treeSize);
      this.#change(this.#planner.plan(ids)?.at(-1), { treeSize });
      return true;
    };
    const onDisk = Math.max(estimate, await estimateFromDisk(source, this.#planner, target));
    if (await doesWithoutBase(onDisk)) return onDisk;
    const plan = planOf([target]);
    await using base = (await this.#job.takePacked?.(plan)) ?? (await source.packSnapshot(plan));
    if (base && !(base.bytes > onDisk && (await doesWithoutBase(base.bytes))))
      await this.#upload(base, plan, { commit, bytes: base.bytes });
    return base?.bytes ?? onDisk;
  }

  #findNote({ ids }: Target): TreeSize | undefined {
    for (const near of [ids, ...[...this.#job.neighbours, ...this.#otherCommits()].map((id) => [id])]) {
      const noted = notedTreeSize(this.#planner, near);
      if (noted) return noted;
    }
    return undefined;
  }

  /** What to build a layer on: the nearest local commit that leaves room for one, and then the base below that. */
  async #findBases(factor: number, treeSize: TreeSize): Promise<string[]> {
    const neighbours = new Set(this.#job.neighbours);
    const others = this.#otherCommits();
    const local = await this.#job.source.findCommits([...neighbours, ...others]);
    const nearest = [...[...local.keys()].filter((id) => neighbours.has(id)), ...others].find(
      (id) => local.get(id) === id && this.#planner.cost([id]) < allowance(factor, treeSize.bytes),
    );
    if (nearest === undefined) return [];
    const below = this.#planner.plan([nearest])?.find(isBase)?.tips[0];
    return below !== undefined && below !== nearest && local.has(below) ? [nearest, below] : [nearest];
  }

  /** HEAD's commit, and then those of the snapshots from the latest on. */
  #otherCommits(): string[] {
    const { head, refs } = this.#job.manifest;
    const heads = refs.filter(({ name }) => name === head).map(({ id }) => id);
    return [
      ...heads,
      ...snapshotsOf(this.#bundles)
        .toReversed()
        .flatMap(({ tips }) => tips),
    ];
  }

  /**
   * Adds a snapshot on the first of `bases` with which the cost keeps within `factor`. False if there is none.
   * @param bases undefined stands for no basis at all
   */
  async #addWithin(
    targets: readonly Target[],
    bases: readonly (string | undefined)[],
    factor: number,
    treeSize: TreeSize,
  ): Promise<boolean> {
    for (const basis of bases) {
      const plan = { ...planOf(targets), basis };
      const below = this.#planner.cost(basis ? [basis] : []);
      await using pack = await this.#job.source.packSnapshot(plan, {
        maxBytes: allowance(factor, treeSize.bytes) - below,
      });
      if (!pack) continue;
      await this.#upload(pack, plan, { ...treeSize, bytes: Math.min(treeSize.bytes, below + pack.bytes) });
      return true;
    }
    return false;
  }

  async #newest(targets: readonly Target[]): Promise<Target[]> {
    const byCommit = new Map(targets.map((target) => [target.commit, target]));
    const commits = [...new Set((await this.#job.source.findCommits(byCommit.keys())).values())];
    return commits.slice(0, MAX_TARGETS).flatMap((commit) => byCommit.get(commit) ?? []);
  }

  async #upload(pack: Spool, { commits, tags, basis }: SnapshotPlan, treeSize: TreeSize): Promise<void> {
    const { store, manifest, holder, permitted } = this.#job;
    const file = await uploadCache(store, manifest, "snapshot", pack, permitted);
    store.monitor?.detail?.(`Made a snapshot of ${formatBytes(pack.bytes)}; commits: ${commits.length}`);
    const contents = { tips: [...commits, ...tags], prerequisites: basis ? [basis] : [], treeSize };
    const snapshot: StoredSnapshot = { ...file, kind: "snapshot", ...contents };
    this.uploads.push(snapshot);
    const bundle = this.#bundles.find(({ id }) => id === holder);
    this.#change(bundle, { snapshots: [...(bundle?.snapshots ?? []), snapshot] });
  }

  #change(file: TreeFile | undefined, fields: Pick<StoredBundle, "treeSize" | "snapshots">): void {
    const changed = <T extends TreeFile>(entry: T): T => (entry === file ? { ...entry, ...fields } : entry);
    this.#bundles = this.#bundles.map((bundle) =>
      bundle.snapshots?.some((snapshot) => snapshot === file)
        ? { ...bundle, snapshots: bundle.snapshots.map(changed) }
        : changed(bundle),
    );
    this.#planner = new TreePlanner(this.#bundles);
  }
}
