// Most clones have only some of the files. So what this one has is stored even if more is lacking, and a damaged pack or
// index stays listed until all its files are back.
import type { LfsPointer } from "../../../../lfs/pointers.js";
import type { StoreContext } from "../../../shared/context.js";
import { bundlesOf, heldIds, type StoredFile } from "../../manifest/manifest.js";
import { editVault, readVault } from "../../open.js";
import type { FileRepair } from "../../upkeep-types.js";
import { unlessPartialClone } from "../../workspace.js";
import { completeFromBundles } from "../bundle/check.js";
import { rootsOf } from "../bundle/retention.js";
import type { RepairJob } from "../kind.js";
import { isListable } from "../parts.js";
import { Catalog } from "./catalog.js";
import { findBypass, localStoreOf } from "./clone.js";
import { IndexCopies } from "./index-copies.js";
import { countFiles, holdsAny, idsOf, indexesOf, type LfsPack, notIn, pointersOf } from "./index-file.js";
import { uploadIndex } from "./packs.js";
import { salvageFiles } from "./salvage.js";
import { checkLfsFiles } from "./verify.js";

const SOUND: FileRepair = { outcome: "sound", lost: [], damage: [] };

export async function repairLfsFiles(job: RepairJob): Promise<FileRepair | null> {
  const { vault, base, acceptLoss, copies } = job;
  const [{ context }, { manifest }] = [vault, base];
  if (indexesOf(manifest.files).length === 0 && !localStoreOf(context)?.exists()) return SOUND;
  const stored = await Catalog.read(context, manifest.files);
  const catalog = stored.unreadable.size > 0 ? await new IndexCopies(context).readCatalog(manifest.files) : stored;
  const { damage, broken } = await checkLfsFiles(context, stored, catalog);
  // Parts that a racing gc has deleted are no damage.
  if (damage.length > 0 && (await readVault(vault)).digest !== base.digest) return null;

  const { pointers, isAll } = await findKeptPointers(job);
  const named = new Map([...pointersOf([...broken]), ...pointers].map((pointer) => [pointer.oid, pointer]));
  const wanted = notIn(
    catalog.packs.filter((pack) => !broken.has(pack)),
    [...named.values()],
  );
  if (damage.length === 0 && !(await canAddAny(context, wanted))) return SOUND;
  await vault.prepareToWrite(manifest);
  const added = await salvageFiles(context, manifest, copies, wanted);

  // What an unreadable index named is unknown, so any file that is lacking may be among it.
  const isBlind = catalog.unreadable.size > 0;
  const lost = notIn(added, wanted).filter(({ oid }) => isBlind || catalog.has(oid));
  const isBlocked = !acceptLoss && (lost.length > 0 || (isBlind && !isAll));
  const awaited = new Set(acceptLoss ? [] : lost.map(({ oid }) => oid));
  const stays = (pack: LfsPack): boolean => !broken.has(pack) || holdsAny(pack, awaited);
  const stale = catalog.indexes.filter(({ file, packs }) => stored.unreadable.has(file) || !packs.every(stays));
  const dropped = [...stale.map(({ file }) => file), ...(isBlocked ? [] : catalog.unreadable.keys())];
  const changes = dropped.length + added.length > 0;
  const packs = [...stale.flatMap((index) => index.packs).filter(stays), ...added];
  if (changes && !(await replaceIndexes(job, dropped, packs))) return null;
  const outcome = isBlocked ? "blocked" : changes ? "rebuilt" : "sound";
  return { outcome, lost: [], damage, lfs: { restored: countFiles(added), lost } };
}

function findKeptPointers({
  vault,
  base,
  local,
  blank,
}: RepairJob): Promise<{ pointers: LfsPointer[]; isAll: boolean }> {
  return (unlessPartialClone(vault.context) ? local : blank).withScratch(async (scratch) => {
    const { manifest } = base;
    const incomplete = await completeFromBundles(vault.context, bundlesOf(manifest), heldIds(manifest), scratch);
    const whole = rootsOf(manifest).filter((id) => !incomplete.has(id));
    return { pointers: await scratch.findLfsPointers(whole, []), isAll: incomplete.size === 0 };
  });
}

/** Whether the clone has files that were never pushed, and that a push would carry. */
async function canAddAny(context: StoreContext, wanted: readonly LfsPointer[]): Promise<boolean> {
  const store = localStoreOf(context);
  for (const { oid } of wanted) if (await store?.find(oid)) return (await findBypass(context)) === null;
  return false;
}

/** False if another write has changed the indexes first. */
async function replaceIndexes(
  { vault, base }: RepairJob,
  dropped: readonly StoredFile[],
  packs: readonly LfsPack[],
): Promise<boolean> {
  const { context } = vault;
  const added = packs.length > 0 ? [await uploadIndex(context, base.manifest, packs, { withMarker: true })] : [];
  (await Catalog.read(context, added)).requireReadable();
  const { changed } = await editVault(vault, base, (current) => {
    const isUnchanged = idsOf(indexesOf(current.files)) === idsOf(indexesOf(base.manifest.files));
    if (!isUnchanged || !added.every((file) => isListable(file, current))) return null;
    return {
      ...current,
      files: [...current.files.filter(({ id }) => !dropped.some((file) => file.id === id)), ...added],
    };
  });
  return changed;
}
