// Turns writes into commits. The lease of git push is the compare-and-swap.
import { sleep } from "../../support/async.js";
import { MIB } from "../../support/bytes.js";
import { TransportError } from "../../support/errors.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { Branch, Tip } from "./branch.js";
import type { FailedPush } from "./host.js";
import type { Blob, Tree } from "./private-repository.js";
import { ATTRIBUTES, ATTRIBUTES_FILE, FILE_MODE, isInRoot, SIZES_FILE, type Sizes } from "./tree.js";

const MAX_LOST_RACES = 100;
/** Refusals that speak of a lock, though the branch has not moved. */
const MAX_STALLS = 4;
const PAUSE_MS = 100;
const MAX_PAUSE_MS = 4000;
/** A lost race wastes its upload, so the next push is smaller, down to this. */
const SMALLEST_BUDGET = 16 * MIB;
/** Smaller blobs are not worth removing, and are the ones that several files share. */
const LARGE_BLOB = 64 * 1024;

/** By path; null deletes. */
type Files = ReadonlyMap<string, Blob | null>;

export interface Change {
  readonly files?: Files;
  /** The change is given up if this is false of the host's tree. */
  readonly condition?: (tree: Tree) => boolean;
  /** Makes a commit without a parent. */
  readonly dropsHistory?: boolean;
}

/** What one push carries. */
interface Batch extends Change {
  readonly files: Files;
  /** Whether it completes the change. */
  readonly isLast: boolean;
}

/** How often the pushes of one change have failed. */
interface Setbacks {
  lostRaces: number;
  /** Since the branch last moved. */
  stalls: number;
}

/** Its calls must not overlap. */
export class Writer {
  /** Files that wait for the next commit, by path. */
  readonly deferred = new Map<string, Blob>();
  readonly #uri: URIish;
  readonly #branch: Branch;
  /** How many bytes of files go into one push. */
  #budget: number;

  constructor(uri: URIish, branch: Branch, pushLimit: number) {
    this.#uri = uri;
    this.#branch = branch;
    // The rest is for trees and git's framing.
    this.#budget = pushLimit - pushLimit / 16;
  }

  async defer(path: string, blob: Blob, signal?: AbortSignal): Promise<void> {
    if (this.deferred.size > 0 && sizeOf([...this.deferred.values(), blob]) > this.#budget)
      await this.commit({}, signal);
    this.deferred.set(path, blob);
  }

  /** Lands the deferred files, and with the last of them the change. False if its condition does not hold. */
  async commit(change: Change, signal?: AbortSignal): Promise<boolean> {
    const setbacks: Setbacks = { lostRaces: 0, stalls: 0 };
    const start = this.#branch.now();
    for (;;) {
      const tip = await this.#chooseBase(change, start, signal);
      const batch = await this.#nextBatch(change, signal);
      if (!allows(tip, batch)) return false;
      const failure = changes(tip, batch) ? await this.#push(tip, batch, signal) : null;
      if (failure === "outdated") continue;
      if (failure) await this.#prepareRetry(tip, batch, failure, setbacks, signal);
      else {
        await this.#release(batch.files);
        if (batch.isLast) return true;
      }
    }
  }

  /**
   * An old sight of the branch will do for a push, since the lease checks it. It will not do for an answer without a
   * push, nor for dropping the history, which sends nothing if the old tip had none.
   */
  async #chooseBase(change: Change, start: number, signal?: AbortSignal): Promise<Tip> {
    const [{ tip }, batch] = [this.#branch, await this.#nextBatch(change, signal)];
    const willDo = tip && allows(tip, batch) && changes(tip, batch) && !batch.dropsHistory;
    return willDo ? tip : this.#branch.tipSince(start, signal);
  }

  /** All that is left, if it fits into one push; otherwise some of the deferred files. */
  async #nextBatch(change: Change, signal?: AbortSignal): Promise<Batch> {
    const all = new Map([...this.deferred, ...(change.files ?? [])]);
    const isLast = this.deferred.size === 0 || sizeOf([...all.values()]) <= this.#budget;
    const files = new Map<string, Blob | null>();
    for (const [path, blob] of isLast ? all : firstWithin(this.#budget, this.deferred))
      files.set(path, blob && (await this.#branch.repository.copyBlob(blob, signal)));
    return { files, isLast, condition: change.condition, dropsHistory: isLast && change.dropsHistory };
  }

  /** Null if the batch has landed; "outdated" if the branch was seen to move on before anything was sent. */
  async #push(tip: Tip, batch: Batch, signal?: AbortSignal): Promise<FailedPush | "outdated" | null> {
    const sizes = await this.#branch.readSizes(tip, signal);
    if (!sizes) return "outdated";
    const tree = await this.#apply(tip, batch.files, sizes);
    return this.#branch.push(tip, tree, { isForced: batch.dropsHistory === true, signal });
  }

  /**
   * Throws, unless another try is worth while. Hosts word a lost race in many ways, and a push whose reply was lost may
   * have landed, so only the branch can tell.
   */
  async #prepareRetry(
    base: Tip,
    batch: Batch,
    failure: FailedPush,
    setbacks: Setbacks,
    signal?: AbortSignal,
  ): Promise<void> {
    // The first failure commonly means only that our sight of the branch was old.
    const earlier = setbacks.lostRaces + setbacks.stalls;
    if (earlier > 0) await sleep(Math.random() * Math.min(MAX_PAUSE_MS, PAUSE_MS * 2 ** earlier), signal);
    const { commit } = await this.#branch.refresh(signal).catch(() => Promise.reject(failure.error));
    if (commit === base.commit) {
      if (!failure.isContention || ++setbacks.stalls > MAX_STALLS) throw failure.error;
      return;
    }
    if (++setbacks.lostRaces >= MAX_LOST_RACES)
      throw new TransportError("REMOTE_BUSY", `${this.#uri} is too busy: other pushes kept coming first. Try again.`);
    setbacks.stalls = 0;
    this.#budget = Math.min(this.#budget, Math.max(SMALLEST_BUDGET, sizeOf([...batch.files.values()]) / 2));
  }

  async #apply(tip: Tip, files: Files, sizes: Sizes): Promise<Tree> {
    const { repository } = this.#branch;
    const tree = new Map(tip.tree);
    const added = new Map<string, number>();
    for (const [path, blob] of files) {
      if (blob) {
        tree.set(path, { mode: FILE_MODE, id: blob.id });
        added.set(blob.id, blob.size);
      } else tree.delete(path);
    }
    if (!tree.has(ATTRIBUTES_FILE))
      tree.set(ATTRIBUTES_FILE, { mode: FILE_MODE, id: (await repository.writeBlob(Buffer.from(ATTRIBUTES))).id });
    tree.set(SIZES_FILE, { mode: FILE_MODE, id: await this.#branch.writeSizes(sizes.encode(tree, added)) });
    return tree;
  }

  /** The host has these files now, so they leave this machine's disk. */
  async #release(files: Files): Promise<void> {
    for (const path of files.keys()) this.deferred.delete(path);
    const needed = new Set(Array.from(this.deferred.values(), ({ id }) => id));
    const parts = [...files].flatMap(([path, blob]) => (blob && !isInRoot(path) ? [blob] : []));
    for (const { id } of parts) this.#branch.used.add(id);
    const spent = parts.filter(({ id, size }) => size >= LARGE_BLOB && !needed.has(id));
    if (spent.length > 0) await this.#branch.repository.removeLooseBlobs(spent.map(({ id }) => id));
  }
}

function allows({ tree }: Tip, { condition }: Batch): boolean {
  return condition?.(tree) ?? true;
}

/** False if the branch is already as the batch would make it. */
function changes({ commit, tree }: Tip, { files, dropsHistory }: Batch): boolean {
  if (dropsHistory && commit !== null) return true;
  return [...files].some(([path, blob]) => tree.get(path)?.id !== blob?.id);
}

/** As many as fit, and at least one. */
function firstWithin(budget: number, files: ReadonlyMap<string, Blob>): [string, Blob][] {
  let bytes = 0;
  return [...files].filter(([, { size }], index) => {
    bytes += size;
    return index === 0 || bytes <= budget;
  });
}

function sizeOf(blobs: readonly (Blob | null)[]): number {
  return blobs.reduce((sum, blob) => sum + (blob?.size ?? 0), 0);
}
