// Commits first and deletes after. Clocks decide how much goes, never whether that is safe.
import { hasCode, messageOf, StorageError, TransportError } from "../../../support/errors.js";
import { findUnresolved } from "../conflicts/copies.js";
import { Repack } from "../files/bundle/repack.js";
import { rootsOf } from "../files/bundle/retention.js";
import {
  bundlesOf,
  type DisplacedHead,
  type Manifest,
  requireFeatures,
  type StoredFile,
  sizeOf,
} from "../manifest/manifest.js";
import type { Snapshot, Vault } from "../vault.js";
import { editVault, readVault } from "./open.js";
import {
  bytesOf,
  DAY_MS,
  deleteParts,
  listParts,
  nextFloor,
  type PartInStore,
  partPathsOf,
  readStoreClock,
  unlistedAmong,
} from "./unlisted-parts.js";
import type { Workspace } from "./workspace.js";

export const DEFAULT_EXPIRY_MS: number = 30 * DAY_MS;
const MAX_ROUNDS = 5;

export interface GcOptions {
  /** Milliseconds since 1970. */
  readonly now: () => number;
  /** How long a displaced head is kept, in milliseconds. "now" also stops sparing uploads younger than a day. */
  readonly expire?: number | "now";
}

export interface GcResult {
  /** False if there was nothing to do. */
  readonly changed: boolean;
  readonly rewritten: boolean;
  readonly before: { readonly bundles: number; readonly bytes: number };
  readonly after: { readonly bundles: number; readonly bytes: number };
  readonly expired: readonly DisplacedHead[];
  readonly deleted: { readonly parts: number; readonly bytes: number };
  /** Unlisted parts that were left, since a push may still list them. */
  readonly spared: { readonly parts: number; readonly bytes: number };
  /** Bundles that others wrote meanwhile, and that were kept as they are. */
  readonly racingBundles: number;
  /** Conflicted copies of the manifest that may need any part. While there is one, nothing is deleted. */
  readonly conflicts: readonly string[];
}

export function expiredHeads(manifest: Manifest, { now, expire = DEFAULT_EXPIRY_MS }: GcOptions): DisplacedHead[] {
  const time = now();
  return manifest.displaced.filter((head) => expire === "now" || head.time * 1000 + expire <= time);
}

/** Expires displaced heads, rewrites the vault as one bundle, and deletes the parts that nothing needs any more. */
export async function collectGarbage(vault: Vault, workspace: Workspace, options: GcOptions): Promise<GcResult> {
  const abandoned: StoredFile[] = [];
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const base = await readVault(vault);
    try {
      const result = await collectFrom(vault, base, workspace, options, abandoned);
      if (result) return result;
    } catch (error) {
      // Another gc may have deleted what we were reading, our own upload included.
      if (!hasCode(error, "PART_MISSING") || (await readVault(vault)).digest === base.digest) throw error;
    }
    vault.site.monitor?.detail?.("Another writer has rewritten the vault; starting again");
  }
  throw new TransportError(
    "REMOTE_BUSY",
    `Others kept rewriting ${vault.site.uri}, so gc changed nothing. Try again later.`,
  );
}

/** Null if it must start again from a newer manifest; its uploads are then added to `abandoned`. */
async function collectFrom(
  vault: Vault,
  base: Snapshot,
  { local, blank }: Workspace,
  options: GcOptions,
  abandoned: StoredFile[],
): Promise<GcResult | null> {
  const { manifest } = base;
  requireFeatures(manifest, "collect");
  // Not even a commit: a copy that builds on this very manifest can still take its place.
  const conflicts = await findUnresolved(vault.site, manifest);
  if (conflicts.length > 0) return unchanged(manifest, conflicts);
  await vault.prepareToWrite(manifest);
  const expired = expiredHeads(manifest, options);
  const round = { vault, base, options, expired, abandoned };
  const roots = rootsOf(without(manifest, expired));
  const bundles = bundlesOf(manifest);
  if (bundles.length <= 1 && roots.length === rootsOf(manifest).length) return commitAndSweep(round, null);
  return local.withScratch((source) =>
    blank.withScratch(async (proof) => {
      const rewrite = new Repack(vault.site, manifest, source, proof);
      const result = await commitAndSweep(round, (await rewrite.start(roots)) ? rewrite : null);
      if (!result) abandoned.push(...rewrite.uploads);
      return result;
    }),
  );
}

interface Round {
  readonly vault: Vault;
  readonly base: Snapshot;
  readonly options: GcOptions;
  readonly expired: readonly DisplacedHead[];
  readonly abandoned: readonly StoredFile[];
}

async function commitAndSweep(round: Round, rewrite: Repack | null): Promise<GcResult | null> {
  const { vault, base, expired } = round;
  const uploads = rewrite?.uploads ?? [];
  const parts = await listParts(vault.site);
  const isYoung = await youthTest(round, unlistedAmong(parts, [...base.manifest.files, ...uploads]));
  let replaced = base.manifest;
  let outdated = false;
  const { manifest, changed } = await editVault(vault, base, async (current) => {
    requireFeatures(current, "collect");
    replaced = current;
    const next = without(current, expired);
    const files = rewrite ? await rewrite.filesFor(next) : next.files;
    outdated = files === null;
    if (!files) return null;
    const strays = unlistedAmong(parts, [...current.files, ...uploads]);
    const floor = nextFloor(current, strays, isYoung);
    const idle = !rewrite && next.displaced.length === current.displaced.length;
    return idle && !strays.some((part) => part.sequence < floor) ? null : { ...next, files, floor };
  });
  if (outdated) return null;

  const listed = new Set(manifest.files.map((file) => file.id));
  // A sync service may have delivered one meanwhile.
  const conflicts = changed ? await findUnresolved(vault.site, manifest) : [];
  const mayDelete = changed && conflicts.length === 0;
  const unlisted = bundlesOf(replaced).filter((bundle) => mayDelete && !listed.has(bundle.id));
  const strays = unlistedAmong(parts, [...manifest.files, ...unlisted]);
  const swept = strays.filter((part) => mayDelete && part.sequence < manifest.floor);
  const paths = [...partPathsOf(unlisted), ...swept.map((part) => part.path)];
  await deleteParts(vault.site, paths).catch((cause: unknown) => {
    if (!hasCode(cause, "ACCESS_DENIED")) throw cause;
    const message =
      `gc committed, and the vault at ${vault.site.uri} is whole, but it may not delete the old parts. ` +
      `Allow deletion (on S3, s3:DeleteObject), then run gc again. ${messageOf(cause)}`;
    throw new StorageError("ACCESS_DENIED", message, { cause });
  });
  return {
    changed,
    rewritten: rewrite !== null,
    before: measure(replaced),
    after: measure(manifest),
    expired,
    deleted: { parts: paths.length, bytes: sizeOf(unlisted) + bytesOf(swept) },
    spared: { parts: strays.length - swept.length, bytes: bytesOf(strays) - bytesOf(swept) },
    racingBundles: rewrite ? bundlesOf(manifest).length - uploads.length : 0,
    conflicts,
  };
}

function unchanged(manifest: Manifest, conflicts: readonly string[]): GcResult {
  const [size, none] = [measure(manifest), { parts: 0, bytes: 0 }];
  const nothing = { changed: false, rewritten: false, expired: [], deleted: none, spared: none, racingBundles: 0 };
  return { ...nothing, before: size, after: size, conflicts };
}

/** Tells which unlisted parts may belong to a push that is still under way. */
async function youthTest(
  { vault, options, abandoned }: Round,
  strays: readonly PartInStore[],
): Promise<(part: PartInStore) => boolean> {
  if (options.expire === "now") return () => false;
  const ours = new Set(partPathsOf(abandoned));
  // With no strays yet, only a racing merge can make some, and those can wait.
  const now = strays.length > 0 ? ((await readStoreClock(vault.site)) ?? options.now()) : Number.NEGATIVE_INFINITY;
  return (part) => !ours.has(part.path) && now - part.modified < DAY_MS;
}

export function without(manifest: Manifest, heads: readonly DisplacedHead[]): Manifest {
  const keyOf = ({ name, id, time }: DisplacedHead): string => `${time} ${id} ${name}`;
  const gone = new Set(heads.map(keyOf));
  return { ...manifest, displaced: manifest.displaced.filter((head) => !gone.has(keyOf(head))) };
}

function measure(manifest: Manifest): GcResult["after"] {
  return { bundles: bundlesOf(manifest).length, bytes: sizeOf(bundlesOf(manifest)) };
}
