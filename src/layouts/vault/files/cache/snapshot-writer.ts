// Adds a snapshot wherever a commit's tree has become much dearer to get from the vault than from a git server.
import type { Spool } from "../../../../git/temporary/spool.js";
import { meterBytes } from "../../../../support/progress.js";
import { formatBytes } from "../../../../support/text.js";
import type { Store } from "../../../shared/context.js";
import type { SnapshotPlan, SnapshotSource } from "../../history.js";
import {
  isEncrypted,
  type Manifest,
  type StoredBundle,
  type StoredSnapshot,
  snapshotsOf,
  type TreeSize,
} from "../../manifest/manifest.js";
import { uploadFile } from "../parts.js";
import { allowance, CHEAP_FACTOR, isCheap, LAYER_FACTOR, notedTreeSize } from "./costs.js";
import { planOf, type Target } from "./targets.js";
import { isBase, type TreeFile, TreePlanner } from "./tree-planner.js";

/** What has left a tree may lie on this disk as deltas, and so seem smaller than it was. */
const REMOVAL_WEIGHT = 2;
/** So many commits are measured one by one, and may get a base. The others can only share layers. */
export const FEW_TARGETS = 4;
const MAX_TARGETS = 256;
const MAX_SHARED_LAYER_ATTEMPTS = 12;

export interface SnapshotJob {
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

  /** Makes the first of `targets` cheap, and as many of the others as it can, the newest first. */
  async cover(targets: readonly Target[]): Promise<void> {
    const [first, ...rest] = targets;
    if (!first) return;
    const treeSize = { commit: first.commit, bytes: await this.#coverAlone(first) };
    const others = targets.length > FEW_TARGETS ? await this.#newest(rest) : rest;
    for (const target of others.slice(0, FEW_TARGETS - 1)) await this.#coverAlone(target);
    await this.coverTogether(others.slice(FEW_TARGETS - 1), treeSize);
  }

  /** Adds one layer for those of `targets` that are not cheap. If that is too large, it tries each half of them. */
  async coverTogether(targets: readonly Target[], treeSize: TreeSize): Promise<void> {
    const dear = targets.filter(({ ids }) => !isCheap(this.#planner, ids, treeSize.bytes));
    if (dear.length === 0 || this.#attemptsLeft-- <= 0) return;
    if ((await this.#addLayer(dear, CHEAP_FACTOR, treeSize)) || dear.length === 1) return;
    await this.coverTogether(dear.slice(0, dear.length >> 1), treeSize);
    await this.coverTogether(dear.slice(dear.length >> 1), treeSize);
  }

  /** Measures the tree three times over, each time better and at a higher cost, until it can decide. Gives the size. */
  async #coverAlone(target: Target): Promise<number> {
    const { source } = this.#job;
    const { commit, ids } = target;
    const estimate = await this.#estimate(target);
    if (isCheap(this.#planner, ids, estimate) || (await source.findCommits([commit])).size === 0) return estimate;
    const doesWithoutBase = async (bytes: number): Promise<boolean> => {
      const treeSize = { commit, bytes };
      if (!isCheap(this.#planner, ids, bytes)) return this.#addLayer([target], LAYER_FACTOR, treeSize);
      this.#change(this.#planner.plan(ids)?.at(-1), { treeSize });
      return true;
    };
    const onDisk = Math.max(estimate, await source.measureTree(commit));
    if (await doesWithoutBase(onDisk)) return onDisk;
    const plan = planOf([target]);
    await using base = (await this.#job.takePacked?.(plan)) ?? (await source.packSnapshot(plan));
    if (base && !(base.bytes > onDisk && (await doesWithoutBase(base.bytes))))
      await this.#upload(base, plan, { commit, bytes: base.bytes });
    return base?.bytes ?? onDisk;
  }

  /** A noted size, less what has left the tree since. Growth needs no such care: it shows in the cost. */
  async #estimate({ commit, ids }: Target): Promise<number> {
    for (const near of [ids, ...this.#candidateBases(this.#job.neighbours).map((id) => [id])]) {
      const noted = notedTreeSize(this.#planner, near);
      if (!noted) continue;
      const removed = noted.commit === commit ? 0 : await this.#job.source.measureTree(noted.commit, commit);
      return Math.max(0, noted.bytes - REMOVAL_WEIGHT * removed);
    }
    return 0;
  }

  /** Builds on the nearest commit, and failing that on the base below it. False if neither keeps within `factor`. */
  async #addLayer(targets: readonly Target[], factor: number, treeSize: TreeSize): Promise<boolean> {
    const { source, neighbours } = this.#job;
    const maxCost = allowance(factor, treeSize.bytes);
    const candidates = this.#candidateBases([...(await source.findCommits(neighbours)).values()]);
    const nearest = candidates.find((id) => this.#planner.cost([id]) < maxCost);
    if (nearest === undefined) return false;
    const below = this.#planner.plan([nearest])?.find(isBase)?.tips[0];
    const options = [...new Set([nearest, ...(below ? [below] : [])])];
    const present = await source.findCommits(options);
    for (const basis of options.filter((id) => present.has(id))) {
      const plan = { ...planOf(targets), basis };
      await using layer = await source.packSnapshot(plan, { maxBytes: maxCost - this.#planner.cost([basis]) });
      if (!layer) continue;
      await this.#upload(layer, plan, treeSize);
      return true;
    }
    return false;
  }

  /** After `neighbours` comes HEAD's commit, and then that of each base from the latest on. */
  #candidateBases(neighbours: readonly string[]): string[] {
    const { head, refs } = this.#job.manifest;
    const bases = snapshotsOf(this.#bundles).filter(isBase).reverse();
    const heads = refs.filter(({ name }) => name === head).map(({ id }) => id);
    return [...neighbours, ...heads, ...bases.flatMap(({ tips }) => tips.slice(0, 1))];
  }

  async #newest(targets: readonly Target[]): Promise<Target[]> {
    const byCommit = new Map(targets.map((target) => [target.commit, target]));
    const commits = [...(await this.#job.source.findCommits(byCommit.keys())).keys()];
    return commits.slice(0, MAX_TARGETS).flatMap((commit) => byCommit.get(commit) ?? []);
  }

  async #upload(pack: Spool, { commits, tags, basis }: SnapshotPlan, treeSize: TreeSize): Promise<void> {
    const { store, manifest, holder, permitted } = this.#job;
    const meter = meterBytes(store.monitor, "Sending snapshot", pack.bytes);
    const target = { kind: "snapshot", sequence: manifest.sequence, encrypted: isEncrypted(manifest) };
    const { file, sent } = uploadFile(store, pack.read(), { ...target, permitted, onSent: meter.add });
    await sent;
    meter.finish();
    store.monitor?.detail?.(`Made a snapshot of ${formatBytes(pack.bytes)}; commits: ${commits.length}`);
    const contents = { tips: [...commits, ...tags], prerequisites: basis ? [basis] : [], treeSize };
    const snapshot: StoredSnapshot = { ...(await file), kind: "snapshot", ...contents };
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
