import type { Store } from "../../../shared/context.js";
import { namedTips, type Scratch } from "../../history.js";
import { bundlesOf, heldIds, type Manifest, type StoredBundle, type StoredFile } from "../../manifest/manifest.js";
import type { CollectJob, Rewrite } from "../kind.js";
import { isListable } from "../parts.js";
import { downloadBundles } from "./download.js";
import { readBack, rootsOf, tipsOf, tipsWithEarlierTips } from "./retention.js";
import { uploadBundle } from "./upload.js";

export async function repackBundles<T>(job: CollectJob, commit: (rewrite: Rewrite | null) => Promise<T>): Promise<T> {
  const { store, manifest, roots } = job;
  if (bundlesOf(manifest).length <= 1 && roots.length === rootsOf(manifest).length) return commit(null);
  const repack = new Repack(store, manifest, job.source, job.proof);
  return commit((await repack.start(roots)) ? repack : null);
}

/** Replaces the bundles of one manifest by a single one, and fits that to whatever has been committed since. */
class Repack implements Rewrite {
  readonly uploads: StoredBundle[] = [];
  readonly #store: Store;
  readonly #base: Manifest;
  readonly #oldIds: ReadonlySet<string>;
  readonly #source: Scratch;
  readonly #proof: Scratch;

  /** @param proof must start empty */
  constructor(store: Store, base: Manifest, source: Scratch, proof: Scratch) {
    this.#store = store;
    this.#base = base;
    this.#oldIds = heldIds(base);
    this.#source = source;
    this.#proof = proof;
  }

  /** Uploads the history of `roots`. False if the vault is one bundle of just that already. */
  async start(roots: readonly string[]): Promise<boolean> {
    const old = bundlesOf(this.#base);
    // What is to be dropped comes too: a racing push may yet build on it.
    await downloadBundles(this.#store, old, [...new Set([...tipsOf(old), ...roots])], this.#source);
    if (old.length === 1) {
      const kept = new Set([...roots, ...(await this.#source.filterReachable(tipsOf(old), roots))]);
      if (tipsOf(old).every((id) => kept.has(id))) return false;
    }
    await this.#upload(this.#base, await tipsWithEarlierTips(this.#source, roots, old));
    return true;
  }

  /**
   * The files for `next`: our uploads, then all that others have added. Null if we must start again, because another
   * writer has raised the floor past our upload or rewritten the vault from its first bundle on.
   */
  async filesFor(next: Manifest): Promise<StoredFile[] | null> {
    const bundles = bundlesOf(next);
    // By content, not by id: a merge of old bundles holds nothing new.
    const replaced = new Set<StoredFile>(bundles.filter((bundle) => bundle.tips.every((id) => this.#oldIds.has(id))));
    const added = bundles.filter((bundle) => !replaced.has(bundle));
    if (!this.uploads.every((upload) => isListable(upload, next))) return null;
    if (added.length > 0 && added[0] === bundles[0]) return null;
    await this.#upload(next, await this.#neededFromOldHistory(added, rootsOf(next)));
    return [...this.uploads, ...next.files.filter((file) => !replaced.has(file))];
  }

  /** What the added bundles and the roots need is either in the old history, or inside an added bundle. */
  async #neededFromOldHistory(added: readonly StoredBundle[], roots: readonly string[]): Promise<string[]> {
    const provided = new Set(tipsOf(this.uploads));
    const needed = new Set<string>();
    const need = (id: string): unknown => provided.has(id) || needed.add(id);
    for (const bundle of added) {
      bundle.prerequisites.forEach(need);
      for (const id of bundle.tips) provided.add(id);
    }
    roots.forEach(need);
    const unplaced = [...needed].filter((id) => !this.#oldIds.has(id));
    const inside = unplaced.length > 0 ? await this.#source.filterReachable(unplaced, this.#oldIds) : [];
    return [...[...needed].filter((id) => this.#oldIds.has(id)), ...inside];
  }

  /** Uploads whatever of `ids` our earlier uploads lack. */
  async #upload(manifest: Manifest, ids: readonly string[]): Promise<void> {
    if (ids.length === 0) return;
    const plan = await this.#source.plan(namedTips(ids), new Set(tipsOf(this.uploads)));
    if (plan.tips.size === 0) return;
    const bundle = await uploadBundle(this.#store, manifest, this.#source, plan);
    await readBack(this.#store, [bundle], ids, this.#proof);
    this.uploads.push(bundle);
  }
}
