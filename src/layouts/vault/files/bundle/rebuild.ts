// Rebuilds damaged bundles from the clone and the sound ones. It deletes nothing: what it unlists is left to gc.
import { TransportError } from "../../../../support/errors.js";
import type { Site } from "../../../shared/context.js";
import { type History, namedTips, type Scratch } from "../../history.js";
import {
  bundlesOf,
  heldIds,
  type Manifest,
  requireFeatures,
  type StoredBundle,
  type StoredFile,
} from "../../manifest/manifest.js";
import { editVault, readVault } from "../../upkeep/open.js";
import type { Workspace } from "../../upkeep/workspace.js";
import type { Snapshot, Vault } from "../../vault.js";
import { checkFiles, type Damage, findIncomplete } from "./check.js";
import { readBack, tipsOf } from "./retention.js";
import { isListable, uploadBundle } from "./upload.js";

const MAX_ROUNDS = 5;

export interface LostRef {
  readonly name: string;
  readonly id: string;
  readonly displaced: boolean;
}

export interface BundleRepair {
  /** `blocked`: nothing was changed, because `lost` would have to be dropped. */
  readonly outcome: "sound" | "rebuilt" | "blocked";
  readonly damage: readonly Damage[];
  /** What neither the clone nor the sound bundles have the history of. */
  readonly lost: readonly LostRef[];
  /** Damaged files that are no bundles, which this release cannot rebuild. */
  readonly otherFiles: number;
}

export interface RepairOptions {
  readonly acceptLoss: boolean;
  /** Conflicted copies of the manifest. After a gc on another machine, only their bundles may have the history. */
  readonly copies?: readonly Manifest[];
}

export async function repairBundles(vault: Vault, workspace: Workspace, options: RepairOptions): Promise<BundleRepair> {
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const result = await repairFrom(vault, await readVault(vault), workspace, options);
    if (result) return result;
  }
  throw new TransportError("REMOTE_BUSY", `Others kept changing ${vault.site.uri}. Ask them to wait, and try again.`);
}

/** Null if it must start again from a newer manifest. */
async function repairFrom(
  vault: Vault,
  base: Snapshot,
  { local, blank }: Workspace,
  { acceptLoss, copies = [] }: RepairOptions,
): Promise<BundleRepair | null> {
  const { site } = vault;
  const { manifest } = base;
  requireFeatures(manifest, "collect");
  const { damage, broken, kept, sound } = await assess(site, manifest, blank);
  const findings = { damage, otherFiles: [...broken].filter((file) => file.kind !== "bundle").length };
  if (sound) return { outcome: "sound", lost: [], ...findings };
  await vault.prepareToWrite(manifest);

  return local.withScratch(async (source) => {
    let incomplete = await gather(site, manifest, broken, source);
    for (const copy of copies.filter(({ objectFormat }) => objectFormat === manifest.objectFormat)) {
      if (incomplete.size === 0) break;
      await checkFiles(site, { ...copy, files: bundlesOf(copy) }, source);
      incomplete = await gather(site, manifest, broken, source);
    }
    const lost = [...manifest.refs, ...manifest.displaced]
      .map(({ name, id }, index) => ({ name, id, displaced: index >= manifest.refs.length }))
      .filter(({ id }) => incomplete.has(id));
    // Parts that a racing gc has deleted are no loss.
    if (lost.length > 0 && (await readVault(vault)).digest !== base.digest) return null;
    if (lost.length > 0 && !acceptLoss) return { outcome: "blocked", lost, ...findings };

    const whole = [...heldIds(manifest)].filter((id) => !incomplete.has(id));
    const rebuilt = await rebuild(site, manifest, { source, blank }, kept, whole);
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
    return changed ? { outcome: "rebuilt", lost, ...findings } : null;
  });
}

interface Assessment {
  readonly damage: Damage[];
  readonly broken: ReadonlySet<StoredFile>;
  /** The bundles before the first that is damaged or lacks history. */
  readonly kept: readonly StoredBundle[];
  readonly sound: boolean;
}

function assess(site: Site, manifest: Manifest, blank: History): Promise<Assessment> {
  return blank.withScratch(async (scratch) => {
    const { damage, broken } = await checkFiles(site, manifest, scratch);
    const incomplete = await findIncomplete(scratch, [...heldIds(manifest)]);
    const bundles = bundlesOf(manifest);
    const firstBad = bundles.findIndex(
      (bundle) => broken.has(bundle) || [...bundle.tips, ...bundle.prerequisites].some((id) => incomplete.has(id)),
    );
    const kept = firstBad < 0 ? bundles : bundles.slice(0, firstBad);
    return { damage, broken, kept, sound: firstBad < 0 && incomplete.size === 0 };
  });
}

/** Adds to the clone's objects what sound bundles have beside them. Gives the held ids that still lack history. */
async function gather(
  site: Site,
  manifest: Manifest,
  broken: ReadonlySet<StoredFile>,
  source: Scratch,
): Promise<Set<string>> {
  const lacking = await findIncomplete(source, [...heldIds(manifest)]);
  const files = bundlesOf(manifest).filter(
    (bundle) => !broken.has(bundle) && bundle.tips.some((id) => lacking.has(id)),
  );
  await checkFiles(site, { ...manifest, files }, source);
  return findIncomplete(source, [...lacking]);
}

/** Uploads all of `ids` that `kept` lacks, and proves the two whole together. */
async function rebuild(
  site: Site,
  manifest: Manifest,
  { source, blank }: { source: Scratch; blank: History },
  kept: readonly StoredBundle[],
  ids: readonly string[],
): Promise<StoredBundle[]> {
  const plan = await source.plan(namedTips(ids), new Set(tipsOf(kept)));
  const rebuilt = plan.tips.size > 0 ? [await uploadBundle(site, manifest, source, plan)] : [];
  await blank.withScratch((proof) => readBack(site, [...kept, ...rebuilt], ids, proof));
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
