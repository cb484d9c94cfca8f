import type { Quarantine } from "../../../../git/objects/quarantine.js";
import { findPointers } from "../../../../lfs/find-pointers.js";
import { describePointer } from "../../../../lfs/pointers.js";
import { describeBypass } from "../../../../lfs/settings.js";
import type { Store, StoreContext } from "../../../shared/context.js";
import { bundleSink } from "../../git-history.js";
import type { Manifest } from "../../manifest/manifest.js";
import { findIncomplete } from "../bundle/check.js";
import { rootsOf } from "../bundle/retention.js";
import { addFault, checkFiles, type Findings } from "../check.js";
import type { Verified } from "../kind.js";
import { Catalog } from "./catalog.js";
import { adviceOnLacking, findBypass } from "./clone.js";
import type { LfsPack } from "./index-file.js";
import { checkPacks } from "./packs.js";

/** A pointer without a file is no damage: the file may never have been pushed, or be meant for another server. */
export async function verifyLfsFiles(store: StoreContext, manifest: Manifest, into: Quarantine): Promise<Verified> {
  const stored = await Catalog.read(store, manifest.files);
  const { damage } = await checkLfsFiles(store, stored, stored);
  if (stored.unreadable.size > 0) return { damage, notes: [] };
  const roots = rootsOf(manifest);
  const pointers = await findPointers(into.repository, roots).catch(async () => {
    const incomplete = await findIncomplete(bundleSink(into), roots);
    return findPointers(
      into.repository,
      roots.filter((id) => !incomplete.has(id)),
    );
  });
  const notes = pointers
    .filter(({ oid }) => !stored.has(oid))
    .map((pointer) => `the vault has no LFS file for ${describePointer(pointer)}`);
  if (notes.length === 0) return { damage, notes };
  const bypass = await findBypass(store);
  return { damage, notes: bypass ? [describeBypass(bypass)] : [...notes, adviceOnLacking(store)] };
}

/**
 * @param stored the indexes as they are in the store
 * @param catalog the same, perhaps with copies in place of unreadable ones
 */
export async function checkLfsFiles(store: Store, stored: Catalog, catalog: Catalog): Promise<Findings<LfsPack>> {
  const indexes = await checkFiles(store, [...stored.unreadable.keys()]);
  for (const [index, { code }] of stored.unreadable)
    addFault(indexes, index, code, (path) => `${path} is no index of LFS files`);
  const { damage, broken } = await checkPacks(store, catalog.packs);
  return { damage: [...indexes.damage, ...damage], broken };
}
