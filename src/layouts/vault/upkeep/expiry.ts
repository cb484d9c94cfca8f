import { listRevisions } from "../../../git/objects/objects.js";
import { Quarantine } from "../../../git/objects/quarantine.js";
import type { Repository } from "../../../git/repository.js";
import { findPointers } from "../../../lfs/find-pointers.js";
import { UsageError } from "../../../support/errors.js";
import { downloadHistory } from "../files/bundle/download.js";
import { rootsOf } from "../files/bundle/retention.js";
import { Catalog } from "../files/lfs/catalog.js";
import { pointersOf } from "../files/lfs/index-file.js";
import { bundleSink } from "../git-history.js";
import type { DisplacedHead, Manifest } from "../manifest/manifest.js";
import type { GcOptions } from "../upkeep-types.js";
import type { Vault } from "../vault.js";
import { unlessPartialClone, withBlankRepository } from "../workspace.js";
import { DAY_MS } from "./unlisted-parts.js";

export const DEFAULT_EXPIRY_MS: number = 30 * DAY_MS;

/** Tells whether the grace is over for something of a time, in seconds since 1970. */
export function makeExpiryTest({ expire }: GcOptions, now: number): (time: number) => boolean {
  if (expire === "now" || expire === "never") return () => expire === "now";
  // A slip must not purge history.
  if (expire !== undefined && !(typeof expire === "number" && expire >= 0)) {
    throw new UsageError("INVALID_ARGUMENT", 'The option expire takes a number of days, "now" or "never".');
  }
  const kept = expire === undefined ? DEFAULT_EXPIRY_MS : expire * DAY_MS;
  return (time) => time * 1000 + kept <= now;
}

export function withoutHeads(manifest: Manifest, heads: readonly DisplacedHead[]): Manifest {
  const keyOf = ({ name, id, time }: DisplacedHead): string => `${time} ${id} ${name}`;
  const gone = new Set(heads.map(keyOf));
  return { ...manifest, displaced: manifest.displaced.filter((head) => !gone.has(keyOf(head))) };
}

/** What gc would drop, in bytes. Each is null if it takes history that is lacking here and may not be downloaded. */
export interface ExpiredBytes {
  /** As git stores it here; gc packs anew, so it is an estimate. */
  readonly history: number | null;
  readonly lfs: number | null;
}

/** The manifest cannot tell, since a bundle mixes the histories of its tips. */
export async function measureExpired(
  vault: Vault,
  manifest: Manifest,
  hasExpired: (time: number) => boolean,
  download: boolean,
): Promise<ExpiredBytes> {
  const roots = rootsOf(manifest);
  const kept = new Set(rootsOf({ ...manifest, displaced: manifest.displaced.filter(({ time }) => !hasExpired(time)) }));
  const dropped = roots.filter((id) => !kept.has(id));
  const { packs } = await Catalog.read(vault.context, manifest.files);
  const oldFiles = pointersOf(packs.filter(({ time }) => hasExpired(time)));
  const unknown = { history: dropped.length > 0 ? null : 0, lfs: oldFiles.length > 0 ? null : 0 };
  if (dropped.length + oldFiles.length === 0) return unknown;

  const measure = async (repository: Repository): Promise<ExpiredBytes> => {
    await using quarantine = await Quarantine.create(repository, { unshallow: true });
    if (download) await downloadHistory(vault, manifest, roots, bundleSink(quarantine));
    else if (!(await quarantine.isWhole(roots))) return unknown;
    const [history] = await listRevisions(quarantine.repository, ["--objects", "--disk-usage"], dropped, kept);
    const pointers = oldFiles.length > 0 ? await findPointers(quarantine.repository, kept) : [];
    const reached = new Set(pointers.map(({ oid }) => oid));
    return {
      history: Number(history),
      lfs: oldFiles.reduce((sum, { oid, size }) => sum + (reached.has(oid) ? 0 : size), 0),
    };
  };
  const local = unlessPartialClone(vault.context);
  if (local?.objectFormat === manifest.objectFormat) return measure(local);
  return download ? withBlankRepository(vault.context, manifest.objectFormat, measure) : unknown;
}
