import type { Store } from "../../../shared/context.js";
import { type History, namedTips, type Scratch } from "../../history.js";
import { bundlesOf, heldIds, type Manifest, requireFeatures, type StoredBundle } from "../../manifest/manifest.js";
import { editVault, readVault } from "../../open.js";
import type { FileRepair } from "../../upkeep-types.js";
import type { Findings } from "../check.js";
import type { RepairJob } from "../kind.js";
import { isListable } from "../parts.js";
import { checkBundles, completeFromBundles, findIncomplete } from "./check.js";
import { readBack, tipsOf } from "./retention.js";
import { uploadBundle } from "./upload.js";

export async function rebuildBundles({
  vault,
  base,
  local,
  blank,
  acceptLoss,
  copies,
}: RepairJob): Promise<FileRepair | null> {
  const { context: store } = vault;
  const { manifest } = base;
  const { damage, broken, kept, sound } = await assess(store, manifest, blank);
  if (sound) return { outcome: "sound", lost: [], damage };
  await vault.prepareToWrite(manifest);

  return local.withScratch(async (source) => {
    const usable = bundlesOf(manifest).filter((bundle) => !broken.has(bundle));
    let incomplete = await completeFromBundles(store, usable, heldIds(manifest), source);
    for (const copy of copies.filter(({ objectFormat }) => objectFormat === manifest.objectFormat)) {
      if (incomplete.size === 0) break;
      await checkBundles(store, bundlesOf(copy), source);
      incomplete = await completeFromBundles(store, usable, incomplete, source);
    }
    const lost = [...manifest.refs, ...manifest.displaced]
      .map(({ name, id }, index) => ({ name, id, displaced: index >= manifest.refs.length }))
      .filter(({ id }) => incomplete.has(id));
    // Parts that a racing gc has deleted are no loss.
    if (lost.length > 0 && (await readVault(vault)).digest !== base.digest) return null;
    if (lost.length > 0 && !acceptLoss) return { outcome: "blocked", lost, damage };

    const whole = [...heldIds(manifest)].filter((id) => !incomplete.has(id));
    const rebuilt = await rebuild(store, manifest, { source, blank }, kept, whole);
    const dropped = new Set(bundlesOf(manifest).map((bundle) => bundle.id));
    const { changed } = await editVault(vault, base, (current) => {
      requireFeatures(current, "collect");
      // Racing pushes may build on anything that was held, so they can be kept only if all of that is rebuilt.
      const onlyAppended = manifest.files.every((file, index) => current.files[index]?.id === file.id);
      const fits = current.sequence === manifest.sequence || (onlyAppended && incomplete.size === 0);
      if (!fits || !rebuilt.every((bundle) => isListable(bundle, current))) return null;
      const files = [...kept, ...rebuilt, ...current.files.filter((file) => !dropped.has(file.id))];
      return { ...withoutIds(current, incomplete), files };
    });
    return changed ? { outcome: "rebuilt", lost, damage } : null;
  });
}

interface Assessment extends Findings {
  /** The bundles before the first that is damaged or lacks history. */
  readonly kept: readonly StoredBundle[];
  readonly sound: boolean;
}

function assess(store: Store, manifest: Manifest, blank: History): Promise<Assessment> {
  return blank.withScratch(async (scratch) => {
    const bundles = bundlesOf(manifest);
    const { damage, broken } = await checkBundles(store, bundles, scratch);
    const incomplete = await findIncomplete(scratch, [...heldIds(manifest)]);
    const firstBad = bundles.findIndex(
      (bundle) => broken.has(bundle) || [...bundle.tips, ...bundle.prerequisites].some((id) => incomplete.has(id)),
    );
    const kept = firstBad < 0 ? bundles : bundles.slice(0, firstBad);
    return { damage, broken, kept, sound: firstBad < 0 && incomplete.size === 0 };
  });
}

/** Uploads all of `ids` that `kept` lacks, and proves the two whole together. */
async function rebuild(
  store: Store,
  manifest: Manifest,
  { source, blank }: { source: Scratch; blank: History },
  kept: readonly StoredBundle[],
  ids: readonly string[],
): Promise<StoredBundle[]> {
  const plan = await source.plan(namedTips(ids), new Set(tipsOf(kept)));
  const rebuilt = plan.tips.size > 0 ? [await uploadBundle(store, manifest, source, plan)] : [];
  await blank.withScratch((proof) => readBack(store, [...kept, ...rebuilt], ids, proof));
  return rebuilt;
}

function withoutIds(manifest: Manifest, ids: ReadonlySet<string>): Manifest {
  const refs = manifest.refs.filter((ref) => !ids.has(ref.id));
  return {
    ...manifest,
    head: refs.some((ref) => ref.name === manifest.head) ? manifest.head : null,
    refs,
    displaced: manifest.displaced.filter((head) => !ids.has(head.id)),
  };
}
