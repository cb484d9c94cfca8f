// A push may build on, or name, a commit in the middle of an earlier bundle. Noting which bundle that is spares a
// reader the search, in which it would download bundles that it does not need.
import type { History } from "../../history.js";
import { bundlesOf, type Manifest, providedBy, type StoredBundle, type StoredFile } from "../../manifest/manifest.js";

/** Each takes a process, and a push of many refs must not take one for each. */
const MAX_IDS_A_PUSH = 8;

/** The manifest's files, with each of `ids` that is held but no bundle's tip noted at a bundle that provides it. */
export async function withInnerIds(
  manifest: Manifest,
  history: History,
  ids: readonly string[],
): Promise<readonly StoredFile[]> {
  const bundles = bundlesOf(manifest);
  // The search starts at the oldest bundle, so with only one there is nothing to spare.
  if (bundles.length < 2) return manifest.files;
  const placed = new Set(bundles.flatMap(providedBy));
  const unplaced = [...new Set(ids)].filter((id) => !placed.has(id)).slice(0, MAX_IDS_A_PUSH);
  if (unplaced.length === 0) return manifest.files;
  const descendants = await history.findDescendants(
    unplaced,
    bundles.flatMap((bundle) => bundle.tips),
  );
  const noted = new Map<StoredFile, StoredBundle>();
  for (const [id, tips] of descendants) {
    const holder = bundles.find((bundle) => bundle.tips.some((tip) => tips.has(tip)));
    if (holder) noted.set(holder, { ...holder, inner: [...((noted.get(holder) ?? holder).inner ?? []), id] });
  }
  return manifest.files.map((file) => noted.get(file) ?? file);
}

/** A merge leaves out a tip that earlier bundles hold too, and what was noted below that tip must go with it. */
export function inheritInnerIds(merged: StoredBundle, run: readonly StoredBundle[]): StoredBundle {
  const kept = new Set(merged.tips);
  const inner = run.filter((bundle) => bundle.tips.every((id) => kept.has(id))).flatMap((bundle) => bundle.inner ?? []);
  return inner.length > 0 ? { ...merged, inner } : merged;
}
