// Keeps the number of bundles logarithmic, so that a clone needs few requests.
import { messageOf } from "../../../../support/errors.js";
import { type History, namedTips } from "../../history.js";
import { bundlesOf, type Manifest, type StoredBundle, sizeOf } from "../../manifest/manifest.js";
import type { Vault } from "../../vault.js";
import { withMergedSnapshots } from "../cache/merge.js";
import { isListable, SMALL_FILE_BYTES } from "../parts.js";
import { downloadBundles } from "./download.js";
import { inheritInnerIds } from "./inner-ids.js";
import { uploadBundle } from "./upload.js";

export const MERGE_RUN = 16;

/**
 * A run of small neighbours that is worth merging. It starts at the first one that is no larger than all after it
 * together, so the bundles before it shrink geometrically and a byte is rewritten only a logarithmic number of times.
 */
export function findRun(bundles: readonly StoredBundle[], minimum: number): StoredBundle[] {
  let run: StoredBundle[] = [];
  // The newest is left out: others are about to fetch just that one.
  let end = bundles.length - 1;
  for (let start = end - 1, after = 0; start >= 0; start--) {
    const size = sizeOf(bundles.slice(start, start + 1));
    if (size < SMALL_FILE_BYTES) {
      if (size <= after) run = bundles.slice(start, end);
      after += size;
    } else if (run.length >= minimum) break;
    else [end, after] = [start, 0];
  }
  return run.length >= minimum ? run : [];
}

/**
 * Tidies up after a push has landed. It never fails: whatever goes wrong, a later push tries again.
 * @param options.contended other writers are at work, so a merge would probably lose its race
 */
export async function mergeSmallBundles(
  vault: Vault,
  manifest: Manifest,
  history: History,
  { contended }: { contended: boolean },
): Promise<void> {
  const run = findRun(bundlesOf(manifest), contended ? MERGE_RUN + MERGE_RUN / 2 : MERGE_RUN);
  if (run.length === 0) return;
  const { monitor } = vault.context;
  try {
    const merged = await mergeRun(vault, manifest, history, run);
    monitor?.detail?.(
      merged ? `Merged ${run.length} small bundles` : "Another write came first; the merge is left to a later push",
    );
  } catch (error) {
    monitor?.detail?.(`The merge of small bundles is left to a later push: ${messageOf(error)}`);
  }
}

/** Replaces neighbouring bundles by one with the same content. False if it lost a race. */
export async function mergeRun(
  vault: Vault,
  manifest: Manifest,
  history: History,
  run: readonly StoredBundle[],
): Promise<boolean> {
  const bundles = bundlesOf(manifest);
  const ids = new Set(run.map((bundle) => bundle.id));
  const earlier = bundles.slice(
    0,
    bundles.findIndex((bundle) => ids.has(bundle.id)),
  );
  const earlierTips = earlier.flatMap((bundle) => bundle.tips);
  const tips = new Set(run.flatMap((bundle) => bundle.tips));
  const held = new Set([...earlierTips, ...(run[0]?.prerequisites ?? [])]);
  // A prerequisite that is nobody's tip may lie inside the run or before it. Only the earlier history can tell.
  const unplaced = run.some((bundle) => bundle.prerequisites.some((id) => !held.has(id) && !tips.has(id)));

  const merged = await history.withScratch(async (scratch) => {
    await downloadBundles(vault.context, [...earlier, ...run], [...tips, ...(unplaced ? earlierTips : [])], scratch);
    const bundle = await uploadBundle(vault.context, manifest, scratch, await scratch.plan(namedTips(tips), held));
    return withMergedSnapshots(vault.context, scratch, manifest, { run, merged: inheritInnerIds(bundle, run) });
  });

  let attempts = 0;
  const committed = await vault.commit(await vault.read({ allowStale: true }), async (current) => {
    // Pushes since then have only appended. Anything else, such as gc, may have dropped what the run builds on.
    const unchanged = manifest.files.every((file, index) => current?.files[index]?.id === file.id);
    if (!current || !unchanged || !isListable(merged, current) || attempts++ > 0) return null;
    const entry = inheritInnerIds(
      merged,
      bundlesOf(current).filter((bundle) => ids.has(bundle.id)),
    );
    return {
      ...current,
      files: current.files.flatMap((file) => (file.id === run[0]?.id ? [entry] : ids.has(file.id) ? [] : [file])),
    };
  });
  return committed !== null;
}
