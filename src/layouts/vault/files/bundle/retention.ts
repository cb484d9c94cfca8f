// What a vault must keep, and the bundles that upkeep makes to keep it.

import { UpkeepError } from "../../../../support/errors.js";
import type { Store } from "../../../shared/context.js";
import type { BundleSink, Scratch } from "../../history.js";
import type { Manifest, StoredBundle } from "../../manifest/manifest.js";
import { downloadFiles } from "../parts.js";

/** Old tips are all kept up to twice this many back; each doubling of the distance after that keeps this many. */
const TIPS_PER_DOUBLING = 8;

/** The ids whose history the vault promises: its refs and displaced heads. */
export function rootsOf(manifest: Pick<Manifest, "refs" | "displaced">): string[] {
  return [...new Set([...manifest.refs, ...manifest.displaced].map((ref) => ref.id))];
}

export function tipsOf(bundles: readonly StoredBundle[]): string[] {
  return [...new Set(bundles.flatMap((bundle) => bundle.tips))];
}

/**
 * The tips for a bundle that replaces `old`: the roots, after some earlier tips that they still reach. A pusher learns
 * what the vault holds from tips that it has itself, so without these a clone that is behind would upload everything.
 */
export async function tipsWithEarlierTips(
  scratch: Scratch,
  roots: readonly string[],
  old: readonly StoredBundle[],
): Promise<string[]> {
  const isRoot = new Set(roots);
  const earlier = await scratch.filterReachable(
    tipsOf(old).filter((id) => !isRoot.has(id)),
    roots,
  );
  const sample = earlier.filter((_, index) => {
    const distance = earlier.length - 1 - index;
    const stride = 2 ** Math.floor(Math.log2(Math.max(1, distance / TIPS_PER_DOUBLING)));
    return index === 0 || distance % stride === 0;
  });
  return [...sample, ...roots];
}

/** Downloads bundles into a sink that has only what lies before them, and proves `ids` whole there. */
export async function readBack(
  store: Store,
  bundles: readonly StoredBundle[],
  ids: readonly string[],
  sink: BundleSink,
): Promise<void> {
  await downloadFiles(store, bundles, (content) => sink.unpack(content));
  if (await sink.isWhole(ids)) return;
  throw new UpkeepError(
    "HISTORY_INCOMPLETE",
    `The bundle just written to ${store.uri} does not hold all that it should, so nothing was changed. ` +
      "Check this clone with git fsck, or run the command outside it.",
  );
}
