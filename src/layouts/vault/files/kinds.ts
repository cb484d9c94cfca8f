import type { StoredFile } from "../manifest/manifest.js";
import { rebuildBundles } from "./bundle/rebuild.js";
import { repackBundles } from "./bundle/repack.js";
import { verifyBundles } from "./bundle/verify.js";
import { PACK_INDEX_KIND } from "./cache/pack-index-kind.js";
import { SNAPSHOT_KIND } from "./cache/snapshot-kind.js";
import type { FileKind } from "./kind.js";
import { findPacks } from "./lfs/catalog.js";
import { collectLfsFiles } from "./lfs/collect.js";
import { LFS_KIND } from "./lfs/index-file.js";
import { repairLfsFiles } from "./lfs/repair.js";
import { verifyLfsFiles } from "./lfs/verify.js";

/** In the order in which upkeep takes them. */
export const FILE_KINDS: readonly FileKind[] = [
  { name: "bundle", verify: verifyBundles, collect: repackBundles, repair: rebuildBundles },
  { name: LFS_KIND, findIndexed: findPacks, verify: verifyLfsFiles, collect: collectLfsFiles, repair: repairLfsFiles },
  SNAPSHOT_KIND,
  PACK_INDEX_KIND,
];

/** A later release may have written other kinds. Upkeep checks their hashes, and never deletes them. */
export function isOfKnownKind(file: StoredFile): boolean {
  return FILE_KINDS.some(({ name }) => name === file.kind);
}
