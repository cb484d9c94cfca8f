import type { ObjectFormat } from "../../../../git/names.js";
import type { LfsPointer } from "../../../../lfs/pointers.js";
import type { LfsSource } from "../../../../lfs/source.js";
import { warnUrgently } from "../../../shared/context.js";
import type { Manifest, StoredFile } from "../../manifest/manifest.js";
import { OUTDATED, type Vault, type VaultState } from "../../vault.js";
import { isListable } from "../parts.js";
import type { LfsIndex } from "./catalog.js";
import { IndexCopies } from "./index-copies.js";
import { countFiles, holdsAny, idsOf, type LfsPack, notIn } from "./index-file.js";
import { readFrom, uploadIndex, uploadPacks } from "./packs.js";

/** Larger indexes are not merged, so that each can be read as one string. */
const MAX_FILES_A_MERGE = 1_000_000;

/** Adds LFS files to a vault, across the attempts of one commit. What it has sent is not sent again. */
export class LfsUpload {
  /** The files that the last attempt found neither in the vault nor in the source. */
  lacking: readonly LfsPointer[] = [];
  readonly #vault: Vault;
  readonly #source: LfsSource;
  readonly #copies: IndexCopies;
  #packs: LfsPack[] = [];
  #index: LfsIndex | undefined;

  constructor(vault: Vault, source: LfsSource, copies: IndexCopies = new IndexCopies(vault.context)) {
    this.#vault = vault;
    this.#source = source;
    this.#copies = copies;
  }

  /**
   * Uploads those of `pointers` that `manifest` lacks, and gives its files with an index of them. Call it for every
   * attempt: `gc` may have dropped a file that an earlier one could skip.
   */
  async filesFor(
    manifest: Manifest,
    pointers: readonly LfsPointer[],
    { hasNewBundle }: { hasNewBundle: boolean },
  ): Promise<readonly StoredFile[] | typeof OUTDATED> {
    const { context } = this.#vault;
    this.lacking = [];
    if (pointers.length === 0) return manifest.files;
    const catalog = await this.#copies.readCatalog(manifest.files);
    for (const error of catalog.unreadable.values()) {
      if (((await this.#vault.read())?.manifest.sequence ?? 0) > manifest.sequence) return OUTDATED;
      warnUrgently(context, `An index of LFS files cannot be read, so its files count as absent. ${error.message}`);
    }
    const absent = new Map(pointers.filter(({ oid }) => !catalog.has(oid)).map((pointer) => [pointer.oid, pointer]));
    const packs = await this.#packsWith(absent, manifest);
    if (packs.length === 0) return manifest.files;

    const merged = indexesToMerge(catalog.indexes, countFiles(packs));
    const all = [...merged.flatMap((index) => index.packs), ...packs];
    if (!this.#index || !isListable(this.#index.file, manifest) || idsOf(this.#index.packs) !== idsOf(all)) {
      this.#index = { file: await uploadIndex(context, manifest, all, { withMarker: !hasNewBundle }), packs: all };
      await this.#copies.add(this.#index);
    }
    return [...manifest.files.filter(({ id }) => !merged.some(({ file }) => file.id === id)), this.#index.file];
  }

  /** Call it once the commit has landed. */
  finish(committed: Manifest): Promise<void> {
    return this.#copies.save(committed.files);
  }

  async #packsWith(absent: ReadonlyMap<string, LfsPointer>, manifest: Manifest): Promise<LfsPack[]> {
    const { context } = this.#vault;
    this.#packs = this.#packs.filter((pack) => isListable(pack, manifest));
    const unsent = notIn(this.#packs, [...absent.values()]);
    const added = await uploadPacks(context, manifest, unsent, readFrom(this.#source, unsent, context.signal));
    this.#packs = [...this.#packs, ...added];
    this.lacking = notIn(added, unsent);
    return this.#packs.filter((pack) => holdsAny(pack, absent));
  }
}

/**
 * The latest indexes, for as long as each has at most twice the files of all after it. So their number stays
 * logarithmic, and so does the number of times that an entry is written.
 */
function indexesToMerge(indexes: readonly LfsIndex[], added: number): LfsIndex[] {
  const merged: LfsIndex[] = [];
  let after = added;
  for (const index of indexes.toReversed()) {
    const count = countFiles(index.packs);
    if (count > 2 * after || count + after > MAX_FILES_A_MERGE) break;
    merged.unshift(index);
    after += count;
  }
  return merged;
}

/** Commits files without any ref, as `git lfs push` does. Where there is no vault, it creates one. */
export async function storeLfsFiles(
  vault: Vault,
  base: VaultState | null,
  objectFormat: ObjectFormat,
  upload: LfsUpload,
  pointers: readonly LfsPointer[],
): Promise<void> {
  const committed = await vault.commit(base, async (current) => {
    const manifest = current ?? (await vault.initialManifest(objectFormat));
    await vault.prepareToWrite(manifest);
    const files = await upload.filesFor(manifest, pointers, { hasNewBundle: false });
    return files === OUTDATED ? files : files === manifest.files ? null : { ...manifest, files };
  });
  if (committed) await upload.finish(committed);
}
