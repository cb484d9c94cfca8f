// Turns writes into commits. The lease of git push is the compare-and-swap.
import { sleep } from "../../support/async.js";
import { MIB } from "../../support/bytes.js";
import { TransportError } from "../../support/errors.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { Branch, Tip } from "./branch.js";
import type { PrivateRepository, Tree } from "./private-repository.js";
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

export interface Blob {
  readonly repository: PrivateRepository;
  readonly id: string;
  readonly size: number;
}

export interface Change {
  /** By path; null deletes. */
  readonly files?: ReadonlyMap<string, Blob | null>;
  /** The change is given up if this is false of the host's tree. */
  readonly condition?: (tree: Tree) => boolean;
  /** Makes a commit without a parent. */
  readonly dropsHistory?: boolean;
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
    const branch = this.#branch;
    // An old sight of the branch will do for a push, which the lease checks, but not for an answer without one.
    let isCurrent = false;
    for (let lost = 0, stalls = 0; lost < MAX_LOST_RACES; ) {
      const { files, isLast } = await this.#nextBatch(change);
      const tip = branch.tip;
      const isAllowed = tip && (change.condition?.(tip.tree) ?? true);
      const isForced = isLast && change.dropsHistory === true;
      const isIdle = tip && (isForced ? tip.commit === null && files.size === 0 : holds(tip.tree, files));
      if (!tip || (!isCurrent && (!isAllowed || isIdle || isForced))) {
        await branch.refresh(signal);
        isCurrent = true;
        continue;
      }
      if (!isAllowed) return false;
      const sizes = isIdle ? null : await branch.readSizes(tip, signal);
      if (!isIdle && !sizes) continue;
      const failure = sizes && (await branch.push(tip, await this.#apply(tip, files, sizes), { isForced, signal }));
      if (!failure) {
        await this.#release(files);
        if (isLast) return true;
        continue;
      }

      // Hosts word a lost race in many ways, and a push whose reply was lost may have landed. Only the branch can tell.
      await sleep(Math.random() * Math.min(MAX_PAUSE_MS, PAUSE_MS * 2 ** (lost + stalls)), signal);
      const after = await branch.refresh(signal).catch(() => Promise.reject(failure.error));
      isCurrent = true;
      if (after.commit !== tip.commit) {
        lost++;
        this.#budget = Math.min(this.#budget, Math.max(SMALLEST_BUDGET, sizeOf([...files.values()]) / 2));
      } else if (!failure.isContention || ++stalls > MAX_STALLS) throw failure.error;
    }
    throw new TransportError("REMOTE_BUSY", `${this.#uri} is too busy: other pushes kept coming first. Try again.`);
  }

  /** All that is left, if it fits into one push; otherwise some of the deferred files. */
  async #nextBatch({ files = new Map() }: Change): Promise<{ files: Map<string, Blob | null>; isLast: boolean }> {
    const all = [...this.deferred, ...files];
    const isLast = this.deferred.size === 0 || sizeOf(all.map(([, blob]) => blob)) <= this.#budget;
    const batch = new Map<string, Blob | null>();
    let bytes = 0;
    for (const [path, blob] of isLast ? all : this.deferred) {
      bytes += blob?.size ?? 0;
      if (!isLast && batch.size > 0 && bytes > this.#budget) break;
      batch.set(path, blob && (await this.#inHostFormat(blob)));
    }
    return { files: batch, isLast };
  }

  async #inHostFormat(blob: Blob): Promise<Blob> {
    const { repository } = this.#branch;
    if (blob.repository === repository) return blob;
    return { ...blob, repository, id: await repository.writeBlob(blob.repository.readBlob(blob.id)) };
  }

  async #apply(tip: Tip, files: ReadonlyMap<string, Blob | null>, sizes: Sizes): Promise<Tree> {
    const tree = new Map(tip.tree);
    const added = new Map<string, number>();
    for (const [path, blob] of files) {
      if (blob) {
        tree.set(path, { mode: FILE_MODE, id: blob.id });
        added.set(blob.id, blob.size);
      } else tree.delete(path);
    }
    const write = async (path: string, text: string): Promise<unknown> =>
      tree.set(path, { mode: FILE_MODE, id: await this.#branch.repository.writeBlob(Buffer.from(text)) });
    if (!tree.has(ATTRIBUTES_FILE)) await write(ATTRIBUTES_FILE, ATTRIBUTES);
    await write(SIZES_FILE, sizes.encode(tree, added));
    return tree;
  }

  /** The host has these files now, so they leave this machine's disk. */
  async #release(files: ReadonlyMap<string, Blob | null>): Promise<void> {
    for (const path of files.keys()) this.deferred.delete(path);
    const needed = new Set(Array.from(this.deferred.values(), ({ id }) => id));
    const parts = [...files].flatMap(([path, blob]) => (blob && !isInRoot(path) ? [blob] : []));
    for (const { id } of parts) this.#branch.used.add(id);
    const spent = parts.filter(({ id, size }) => size >= LARGE_BLOB && !needed.has(id));
    if (spent.length > 0) await this.#branch.repository.removeLooseBlobs(spent.map(({ id }) => id));
  }
}

function holds(tree: Tree, files: ReadonlyMap<string, Blob | null>): boolean {
  return [...files].every(([path, blob]) => tree.get(path)?.id === blob?.id);
}

function sizeOf(blobs: readonly (Blob | null)[]): number {
  return blobs.reduce((sum, blob) => sum + (blob?.size ?? 0), 0);
}
