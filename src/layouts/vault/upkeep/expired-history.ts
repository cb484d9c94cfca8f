import { listRevisions } from "../../../git/objects/objects.js";
import { Quarantine } from "../../../git/objects/quarantine.js";
import type { Repository } from "../../../git/repository.js";
import { downloadHistory } from "../files/bundle/download.js";
import { rootsOf } from "../files/bundle/retention.js";
import { bundleSink } from "../git-history.js";
import type { DisplacedHead, Manifest } from "../manifest/manifest.js";
import type { Vault } from "../vault.js";
import { without } from "./gc.js";
import { withBlankRepository, withoutPartialClone } from "./workspace.js";

/**
 * The size of what only `expired` reach, as git stores it here; gc packs anew, so it is an estimate. The manifest cannot
 * tell, since a bundle mixes the histories of its tips. Null if objects are lacking and may not be downloaded.
 */
export async function measureExpiredHistory(
  vault: Vault,
  manifest: Manifest,
  expired: readonly DisplacedHead[],
  download: boolean,
): Promise<number | null> {
  const roots = rootsOf(manifest);
  const kept = new Set(rootsOf(without(manifest, expired)));
  const dropped = roots.filter((id) => !kept.has(id));
  if (dropped.length === 0) return 0;

  const measure = async (repository: Repository): Promise<number | null> => {
    await using quarantine = await Quarantine.create(repository, { unshallow: true });
    if (download) await downloadHistory(vault, manifest, roots, bundleSink(quarantine));
    else if (!(await quarantine.isWhole(roots))) return null;
    const [bytes] = await listRevisions(quarantine.repository, ["--objects", "--disk-usage"], dropped, kept);
    return Number(bytes);
  };
  const { local } = withoutPartialClone(vault.site);
  if (local?.objectFormat === manifest.objectFormat) return measure(local);
  return download ? withBlankRepository(vault.site, manifest.objectFormat, measure) : null;
}
