import { listRevisions } from "../../../git/objects/objects.js";
import { Quarantine } from "../../../git/objects/quarantine.js";
import type { Repository } from "../../../git/repository.js";
import { UsageError } from "../../../support/errors.js";
import { downloadHistory } from "../files/bundle/download.js";
import { rootsOf } from "../files/bundle/retention.js";
import { bundleSink } from "../git-history.js";
import type { DisplacedHead, Manifest } from "../manifest/manifest.js";
import type { GcOptions } from "../upkeep-types.js";
import type { Vault } from "../vault.js";
import { unlessPartialClone, withBlankRepository } from "../workspace.js";
import { DAY_MS } from "./unlisted-parts.js";

export const DEFAULT_EXPIRY_MS: number = 30 * DAY_MS;

export function findExpired(manifest: Manifest, { expire }: GcOptions, now: number): DisplacedHead[] {
  if (expire === "now" || expire === "never") return expire === "now" ? [...manifest.displaced] : [];
  // A slip must not purge history.
  if (expire !== undefined && !(typeof expire === "number" && expire >= 0)) {
    throw new UsageError("INVALID_ARGUMENT", 'The option expire takes a number of days, "now" or "never".');
  }
  const kept = expire === undefined ? DEFAULT_EXPIRY_MS : expire * DAY_MS;
  return manifest.displaced.filter((head) => head.time * 1000 + kept <= now);
}

export function withoutHeads(manifest: Manifest, heads: readonly DisplacedHead[]): Manifest {
  const keyOf = ({ name, id, time }: DisplacedHead): string => `${time} ${id} ${name}`;
  const gone = new Set(heads.map(keyOf));
  return { ...manifest, displaced: manifest.displaced.filter((head) => !gone.has(keyOf(head))) };
}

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
  const kept = new Set(rootsOf(withoutHeads(manifest, expired)));
  const dropped = roots.filter((id) => !kept.has(id));
  if (dropped.length === 0) return 0;

  const measure = async (repository: Repository): Promise<number | null> => {
    await using quarantine = await Quarantine.create(repository, { unshallow: true });
    if (download) await downloadHistory(vault, manifest, roots, bundleSink(quarantine));
    else if (!(await quarantine.isWhole(roots))) return null;
    const [bytes] = await listRevisions(quarantine.repository, ["--objects", "--disk-usage"], dropped, kept);
    return Number(bytes);
  };
  const local = unlessPartialClone(vault.context);
  if (local?.objectFormat === manifest.objectFormat) return measure(local);
  return download ? withBlankRepository(vault.context, manifest.objectFormat, measure) : null;
}
