import { hasCode, TransportError } from "../../../../support/errors.js";
import { formatBytes } from "../../../../support/text.js";
import type { Store } from "../../../shared/context.js";
import type { BundleSink } from "../../history.js";
import { bundlesOf, type Manifest, providedBy, type StoredBundle, sizeOf } from "../../manifest/manifest.js";
import type { Vault } from "../../vault.js";
import { downloadPackIndex } from "../cache/download.js";
import { downloadFiles } from "../parts.js";

interface Selection {
  /** Bundles that are surely needed. */
  readonly chosen: ReadonlySet<StoredBundle>;
  /** Needed ids that no bundle is known to provide, and so lie somewhere inside one. */
  readonly unplaced: readonly string[];
  /** Local ids that are taken to be whole. */
  readonly reliedOn: readonly string[];
}

/** Makes `want` whole in `sink`. If `gc` deletes a part meanwhile, it carries on from the newer manifest. */
export async function downloadHistory(
  vault: Vault,
  manifest: Manifest,
  want: readonly string[],
  sink: BundleSink,
): Promise<void> {
  for (let current = manifest; ; ) {
    try {
      return await downloadBundles(vault.context, bundlesOf(current), want, sink);
    } catch (error) {
      const newer = hasCode(error, "PART_MISSING") ? (await vault.read())?.manifest : undefined;
      const listed = new Set(newer?.files.map((file) => file.id));
      if (!newer || current.files.every((file) => listed.has(file.id))) throw error;
      current = newer;
    }
  }
}

/** Unpacks, in order, those of `bundles` that `want` needs. */
export async function downloadBundles(
  store: Store,
  bundles: readonly StoredBundle[],
  want: readonly string[],
  sink: BundleSink,
): Promise<void> {
  let present = await sink.findPresent([
    ...want,
    ...bundles.flatMap((bundle) => [...bundle.tips, ...bundle.prerequisites]),
  ]);
  // Below a shallow cut, having a commit says nothing of its ancestors.
  const shallow = (await sink.isShallow?.()) ?? false;
  const provided = shallow ? (bundle: StoredBundle): readonly string[] => bundle.tips : providedBy;
  let selection = select(bundles, want, present, provided);
  // Objects can be present without their history: in a shallow clone, or after a prune.
  const presenceIsProof = await sink.isWhole(selection.reliedOn);
  if (!presenceIsProof) {
    present = new Set();
    selection = select(bundles, want, present, provided);
  }

  let { unplaced } = selection;
  if (unplaced.length > 0 && shallow) present = new Set();
  let batch: StoredBundle[] = [];
  const flush = async (): Promise<void> => {
    if (batch.length === 0) return;
    store.monitor?.detail?.(`Downloading ${formatBytes(sizeOf(batch))}; bundles: ${batch.length} of ${bundles.length}`);
    await downloadFiles(store, batch, async (content, { packIndex }) =>
      sink.unpack(content, packIndex && sink.trustsIndex ? await downloadPackIndex(store, packIndex) : undefined),
    );
    for (const { id } of batch) sink.unpacked?.add(id);
    batch = [];
    if (!presenceIsProof) return;
    const arrived = await sink.findPresent(unplaced);
    unplaced = unplaced.filter((id) => !arrived.has(id));
  };
  for (const bundle of bundles.filter(({ id }) => !sink.unpacked?.has(id))) {
    // Unplaced ids are looked for from the oldest bundle on, and only until they have turned up.
    const mayHelp = (): boolean => unplaced.length > 0 && !bundle.tips.every((id) => present.has(id));
    if (!selection.chosen.has(bundle) && presenceIsProof && mayHelp()) await flush();
    if (selection.chosen.has(bundle) || mayHelp()) batch.push(bundle);
  }
  await flush();

  const found = await sink.findPresent(unplaced);
  const absent = unplaced.find((id) => !found.has(id));
  if (absent !== undefined) {
    throw new TransportError(
      "REMOTE_REF_NOT_FOUND",
      `The vault at ${store.uri} does not hold ${absent}. If its ref was just deleted, fetch again.`,
    );
  }
}

function select(
  bundles: readonly StoredBundle[],
  want: readonly string[],
  present: ReadonlySet<string>,
  provided: typeof providedBy,
): Selection {
  const chosen = new Set<StoredBundle>();
  const reliedOn = new Set<string>();
  const needed = new Set<string>();
  const need = (id: string): unknown => (present.has(id) ? reliedOn : needed).add(id);
  want.forEach(need);
  for (const bundle of bundles.toReversed()) {
    if (provided(bundle).filter((id) => needed.delete(id)).length === 0) continue;
    chosen.add(bundle);
    bundle.prerequisites.forEach(need);
  }
  // The search for unplaced ids passes over bundles whose tips are here, and builds on them.
  const searched = needed.size > 0 ? bundles.flatMap((bundle) => bundle.tips).filter((id) => present.has(id)) : [];
  return { chosen, unplaced: [...needed], reliedOn: [...reliedOn, ...searched] };
}
