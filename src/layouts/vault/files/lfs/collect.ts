// A file stays for as long as any history in the bundles reaches it. A push relies on that when it looks for pointers
// only in the commits that it sends.
import { bundlesOf, heldIds, type Manifest, type StoredFile } from "../../manifest/manifest.js";
import { downloadBundles } from "../bundle/download.js";
import type { CollectJob, Rewrite } from "../kind.js";
import { isListable } from "../parts.js";
import { Catalog } from "./catalog.js";
import { holdsAny, idsOf, type LfsPack, notIn, pointersOf } from "./index-file.js";
import { notStored, readBack, takeFiles, uploadIndex, uploadPacks } from "./packs.js";

export async function collectLfsFiles<T>(job: CollectJob, commit: (rewrite: Rewrite | null) => Promise<T>): Promise<T> {
  const catalog = await Catalog.read(job.store, job.manifest.files);
  // Files that were stored lately may still be waiting for their refs, as after `git lfs push`.
  const expired = catalog.unreadable.size > 0 ? [] : catalog.packs.filter(({ time }) => job.hasExpired(time));
  const pruning = new Pruning(job, expired);
  return commit((await pruning.findPacksToRewrite(job.manifest, job.roots)).length > 0 ? pruning : null);
}

/** Rewrites the packs that hold a file which nothing reaches, and fits that to whatever has been committed since. */
class Pruning implements Rewrite {
  readonly uploads: StoredFile[] = [];
  readonly #job: CollectJob;
  readonly #expired: readonly LfsPack[];
  readonly #scanned = new Set<string>();
  readonly #reached = new Set<string>();
  #packs: LfsPack[] = [];
  #index: { file: StoredFile; contents: string } | undefined;

  constructor(job: CollectJob, expired: readonly LfsPack[]) {
    this.#job = job;
    this.#expired = expired;
  }

  /** The expired packs with a file that neither `ids` reach, nor any that were given before. */
  async findPacksToRewrite(manifest: Manifest, ids: Iterable<string>): Promise<LfsPack[]> {
    const { store, source } = this.#job;
    const fresh = [...ids].filter((id) => !this.#scanned.has(id));
    if (fresh.length > 0 && this.#expired.length > 0) {
      await downloadBundles(store, bundlesOf(manifest), fresh, source);
      for (const { oid } of await source.findLfsPointers(fresh, this.#scanned)) this.#reached.add(oid);
      for (const id of fresh) this.#scanned.add(id);
    }
    return this.#expired.filter((pack) => pack.files.some(([oid]) => !this.#reached.has(oid)));
  }

  async filesFor(next: Manifest): Promise<StoredFile[] | null> {
    const { store } = this.#job;
    const catalog = await Catalog.read(store, next.files);
    const listed = new Set(catalog.packs.map(({ id }) => id));
    // Another gc, or a repair, has been at work.
    if (catalog.unreadable.size > 0 || !this.#expired.every(({ id }) => listed.has(id))) return null;
    if (!this.uploads.every((upload) => isListable(upload, next))) return null;

    // Racing pushes, also those of a release that knows no LFS, may have brought a pointer back.
    const outgoing = await this.findPacksToRewrite(next, heldIds(next));
    const gone = new Set(outgoing.map(({ id }) => id));
    const stale = catalog.indexes.filter((index) => index.packs.some(({ id }) => gone.has(id)));
    const packs = [
      ...stale.flatMap((index) => index.packs).filter(({ id }) => !gone.has(id)),
      ...(await this.#saveReachedFiles(outgoing, next)),
    ];
    const others = next.files.filter(({ id }) => !stale.some(({ file }) => file.id === id));
    return packs.length > 0 ? [...others, await this.#indexOf(packs, next)] : others;
  }

  /** Packs that have the reached files of `outgoing`. */
  async #saveReachedFiles(outgoing: readonly LfsPack[], next: Manifest): Promise<LfsPack[]> {
    const { store } = this.#job;
    const kept = pointersOf(outgoing).filter(({ oid }) => this.#reached.has(oid));
    const unsaved = notIn(this.#packs, kept);
    const time = outgoing.reduce((latest, pack) => Math.max(latest, pack.time), 0);
    const added = await uploadPacks(store, next, unsaved, takeFiles(store, outgoing, unsaved), time);
    for (const pack of added) this.uploads.push(pack);
    const [wrong] = notIn(added, unsaved);
    if (wrong) throw notStored(store, `the file ${wrong.oid} has other content than its id says`, "PART_DAMAGED");
    await readBack(store, added);
    this.#packs = [...this.#packs, ...added];
    const oids = new Set(kept.map(({ oid }) => oid));
    return this.#packs.filter((pack) => holdsAny(pack, oids));
  }

  async #indexOf(packs: readonly LfsPack[], next: Manifest): Promise<StoredFile> {
    const { store } = this.#job;
    const contents = idsOf(packs);
    if (this.#index?.contents === contents) return this.#index.file;
    const file = await uploadIndex(store, next, packs, { withMarker: true });
    this.uploads.push(file);
    (await Catalog.read(store, [file])).requireReadable();
    this.#index = { file, contents };
    return file;
  }
}
