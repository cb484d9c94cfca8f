// Stores LFS files again, from the clone or from what a conflicted copy of the manifest lists.

import type { LfsPointer } from "../../../../lfs/pointers.js";
import { firstOf } from "../../../../lfs/source.js";
import type { StoreContext } from "../../../shared/context.js";
import type { Manifest, StoredFile } from "../../manifest/manifest.js";
import { Catalog } from "./catalog.js";
import { localStoreOf } from "./clone.js";
import { holdsAny, type LfsPack, notIn } from "./index-file.js";
import { checkPacks, readBack, readFrom, takeFiles, uploadIndex, uploadPacks } from "./packs.js";

/** Uploads and reads back as many of `wanted` as can be found, in packs that may be added to `manifest`. */
export async function salvageFiles(
  context: StoreContext,
  manifest: Manifest,
  copies: readonly Manifest[],
  wanted: readonly LfsPointer[],
): Promise<LfsPack[]> {
  const fromClone = readFrom(firstOf(localStoreOf(context)), wanted, context.signal);
  const packs = await uploadPacks(context, manifest, wanted, fromClone);
  for (const copy of copies) {
    const rest = notIn(packs, wanted);
    const oids = new Set(rest.map(({ oid }) => oid));
    const useful = (await Catalog.read(context, copy.files)).packs.filter((pack) => holdsAny(pack, oids));
    const { broken } = await checkPacks(context, useful);
    const sound = useful.filter((pack) => !broken.has(pack));
    packs.push(...(await uploadPacks(context, manifest, rest, takeFiles(context, sound, rest))));
  }
  await readBack(context, packs);
  return packs;
}

interface RecoveredFiles {
  /** Those that the copy has, or may have, but that cannot be read. */
  readonly lost: readonly LfsPointer[];
  /** Uploads the index of those that were found, if any were. */
  list(): Promise<StoredFile[]>;
}

/** Brings over from a conflicted copy those of `pointers` that the vault lacks. */
export async function recoverLfsFiles(
  context: StoreContext,
  { current, copy }: { current: Manifest; copy: Manifest },
  findPointers: () => Promise<LfsPointer[]>,
): Promise<RecoveredFiles> {
  const [ours, theirs] = [await Catalog.read(context, current.files), await Catalog.read(context, copy.files)];
  const mayBeTheirs = (oid: string): boolean => theirs.has(oid) || theirs.unreadable.size > 0;
  const hasAny = theirs.indexes.length + theirs.unreadable.size > 0;
  const wanted = (hasAny ? await findPointers() : []).filter(({ oid }) => !ours.has(oid) && mayBeTheirs(oid));
  const packs = await salvageFiles(context, current, [copy], wanted);
  return {
    lost: notIn(packs, wanted),
    list: async () => (packs.length > 0 ? [await uploadIndex(context, current, packs, { withMarker: true })] : []),
  };
}
