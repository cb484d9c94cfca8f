// Commits first and deletes after. Clocks decide how much goes, never whether that is safe.
import { hasCode, messageOf, StorageError, TransportError } from "../../../support/errors.js";
import { capabilitiesOf } from "../../../transport/storage/database.js";
import { warnUrgently } from "../../shared/context.js";
import { findUnresolved } from "../conflicts/copies.js";
import { rootsOf, tipsOf } from "../files/bundle/retention.js";
import { countCaches } from "../files/cache/upkeep.js";
import { takeInventory } from "../files/inventory.js";
import type { CollectJob, FileKind, Rewrite } from "../files/kind.js";
import { FILE_KINDS, isOfKnownKind } from "../files/kinds.js";
import { countLfsFiles } from "../files/lfs/catalog.js";
import { partPath, partPathsOf } from "../files/parts.js";
import {
  bundlesOf,
  type DisplacedHead,
  heldIds,
  type Manifest,
  requireFeatures,
  type StoredFile,
  sizeOf,
} from "../manifest/manifest.js";
import { editVault, MAX_ROUNDS, readVault } from "../open.js";
import type { GcOptions, GcResult } from "../upkeep-types.js";
import type { Vault, VaultState } from "../vault.js";
import { unlessPartialClone, type Workspace, withWorkspace } from "../workspace.js";
import { makeExpiryTest, withoutHeads } from "./expiry.js";
import { deleteFormerKeys } from "./locked-keys.js";
import {
  bytesOf,
  deleteParts,
  dropHistory,
  isRecentPart,
  listParts,
  nextFloor,
  type PartInStore,
  readStoreClock,
  unlistedAmong,
} from "./unlisted-parts.js";

export async function gcVault(vault: Vault, options: GcOptions): Promise<GcResult> {
  const { objectFormat } = (await readVault(vault)).manifest;
  const collect = (workspace: Workspace): Promise<GcResult> => collectGarbage(vault, workspace, options);
  return withWorkspace(vault.context, objectFormat, collect, unlessPartialClone(vault.context));
}

/**
 * Expires displaced heads, has each kind rewrite its files, and deletes the parts that nothing needs any more.
 * @param now the clock, in milliseconds since 1970
 */
export async function collectGarbage(
  vault: Vault,
  workspace: Workspace,
  options: GcOptions,
  now: () => number = Date.now,
): Promise<GcResult> {
  const abandoned: StoredFile[] = [];
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const base = await readVault(vault);
    const hasExpired = makeExpiryTest(options, now());
    const expired = base.manifest.displaced.filter(({ time }) => hasExpired(time));
    try {
      const result = await collectFrom({ vault, base, options, now, hasExpired, expired, abandoned }, workspace);
      if (result) return result;
    } catch (error) {
      // Another gc may have deleted what we were reading, our own upload included.
      if (!hasCode(error, "PART_MISSING") || (await readVault(vault)).digest === base.digest) throw error;
    }
    vault.context.monitor?.detail?.("Another writer has rewritten the vault; starting again");
  }
  throw new TransportError(
    "REMOTE_BUSY",
    `Others kept rewriting ${vault.context.uri}, so gc changed nothing. Try again later.`,
  );
}

interface Round {
  readonly vault: Vault;
  readonly base: VaultState;
  readonly options: GcOptions;
  readonly now: () => number;
  readonly hasExpired: (time: number) => boolean;
  readonly expired: readonly DisplacedHead[];
  /** The uploads of rounds that came to nothing. */
  readonly abandoned: StoredFile[];
}

/** Null if it must start again from a newer manifest. */
async function collectFrom(round: Round, { local, blank }: Workspace): Promise<GcResult | null> {
  const { vault, base, hasExpired, expired } = round;
  const { manifest } = base;
  requireFeatures(manifest, "collect");
  // Not even a commit: a copy that builds on this very manifest can still take its place.
  const conflicts = await findUnresolved(vault.context, manifest);
  if (conflicts.length > 0) return unchanged(manifest, conflicts);
  await vault.prepareToWrite(manifest);
  const { faults } = await takeInventory(vault.context, manifest.files);
  if (faults.length > 0 && (await readVault(vault)).digest !== base.digest) return null;
  for (const { message } of faults)
    warnUrgently(vault.context, `An index cannot be read, so no file that it may name is deleted. ${message}`);
  const roots = rootsOf(withoutHeads(manifest, expired));
  const rewrites = new Map<string, Rewrite>();
  // Each kind keeps its scratch space until the commit, since a racing push can make it upload more.
  const collectKinds = (job: CollectJob, [kind, ...others]: readonly FileKind[]): Promise<GcResult | null> =>
    kind?.collect(job, (rewrite) => {
      if (rewrite) rewrites.set(kind.name, rewrite);
      const [bundle] = bundlesOf({ files: rewrites.get("bundle")?.uploads ?? manifest.files });
      return collectKinds({ ...job, bundle }, others);
    }) ?? commitAndSweep(round, rewrites);
  const { context: store } = vault;
  const job = { store, blank, manifest, roots, hasExpired, keepsCaches: store.settings.snapshots !== false };
  return local.withScratch((source) =>
    blank.withScratch((proof) => collectKinds({ ...job, source, proof }, FILE_KINDS)),
  );
}

async function commitAndSweep(round: Round, rewrites: ReadonlyMap<string, Rewrite>): Promise<GcResult | null> {
  const { vault, base, expired } = round;
  const uploads = (): StoredFile[] => [...rewrites.values()].flatMap((rewrite) => rewrite.uploads);
  const { context } = vault;
  const parts = await listParts(context);
  const unlistedBeside = async ({ files }: Manifest): Promise<PartInStore[]> => {
    const ours = new Set(partPathsOf(uploads()));
    return unlistedAmong(parts, await takeInventory(context, files)).filter(({ path }) => !ours.has(path));
  };
  const isRecent = await makeRecencyTest(round, await unlistedBeside(base.manifest));
  let replaced = base.manifest;
  let outdated = false;
  const { manifest, changed } = await editVault(vault, base, async (current) => {
    requireFeatures(current, "collect");
    // Our bundle may hold history that another gc has just dropped, and would bring it back without its LFS files.
    outdated = rewrites.has("bundle") && !holdsAllOf(replaced, current);
    if (outdated) return null;
    replaced = current;
    let next = withoutHeads(current, expired);
    for (const rewrite of rewrites.values()) {
      const files = await rewrite.filesFor(next);
      outdated = files === null;
      if (!files) return null;
      next = { ...next, files };
    }
    const unlisted = await unlistedBeside(current);
    const floor = nextFloor(current, unlisted, isRecent);
    const idle = rewrites.size === 0 && next.displaced.length === current.displaced.length;
    return idle && !unlisted.some((part) => part.sequence < floor) ? null : { ...next, floor };
  });
  if (outdated) {
    round.abandoned.push(...uploads());
    return null;
  }

  // A sync service may have delivered one meanwhile.
  const conflicts = changed ? await findUnresolved(context, manifest) : [];
  const mayDelete = changed && conflicts.length === 0;
  const [before, after] = [await takeInventory(context, replaced.files), await takeInventory(context, manifest.files)];
  const present = new Set(parts.map(({ path }) => path));
  const optional = before.optional.filter((file) => partPathsOf([file]).some((path) => present.has(path)));
  const dropped = [...before.files, ...optional].filter(
    (file) => mayDelete && isOfKnownKind(file) && !after.isListed(partPath(file, 0)),
  );
  const unlisted = parts.filter(({ path }) => !after.isListed(path) && !(mayDelete && before.isListed(path)));
  const swept = unlisted.filter((part) => mayDelete && part.sequence < manifest.floor);
  const paths = [...partPathsOf(dropped), ...swept.map((part) => part.path)];
  const deleteAll = async (): Promise<number> => {
    await deleteParts(context, paths);
    return conflicts.length === 0 ? deleteFormerKeys(context, manifest) : 0;
  };
  const lockedKeys = await deleteAll().catch((cause: unknown) => {
    if (!hasCode(cause, "ACCESS_DENIED")) throw cause;
    const message =
      `gc committed, and the vault at ${vault.context.uri} is whole, but it may not delete the old parts. ` +
      `Allow deletion (on S3, s3:DeleteObject), then run gc again. ${messageOf(cause)}`;
    throw new StorageError("ACCESS_DENIED", message, { cause });
  });
  const historyDropped = conflicts.length === 0 ? await dropHistory(context) : undefined;
  const repack = rewrites.get("bundle");
  const lfs = await countLfsFiles(context, replaced.files);
  const caches = countCaches(manifest);
  return {
    changed,
    rewritten: repack !== undefined,
    before: measure(replaced),
    after: measure(manifest),
    ...(lfs && {
      lfs: { before: lfs, after: (await countLfsFiles(context, manifest.files)) ?? { files: 0, bytes: 0 } },
    }),
    ...(caches && { caches }),
    expired,
    deleted: { parts: paths.length, bytes: sizeOf(dropped) + bytesOf(swept), ...(lockedKeys > 0 && { lockedKeys }) },
    spared: { parts: unlisted.length - swept.length, bytes: bytesOf(unlisted) - bytesOf(swept) },
    ...(historyDropped !== undefined && { historyDropped }),
    racingBundles: repack ? bundlesOf(manifest).length - repack.uploads.length : 0,
    conflicts,
  };
}

function holdsAllOf(earlier: Manifest, later: Manifest): boolean {
  const held = heldIds(later);
  return tipsOf(bundlesOf(earlier)).every((id) => held.has(id));
}

function unchanged(manifest: Manifest, conflicts: readonly string[]): GcResult {
  const [size, none] = [measure(manifest), { parts: 0, bytes: 0 }];
  const nothing = { changed: false, rewritten: false, expired: [], deleted: none, spared: none, racingBundles: 0 };
  return { ...nothing, before: size, after: size, conflicts };
}

/** Tells which unlisted parts may belong to a push that is still under way. */
async function makeRecencyTest(
  { vault, base, options, now, abandoned }: Round,
  unlisted: readonly PartInStore[],
): Promise<(part: PartInStore) => boolean> {
  if (options.expire === "now") return () => false;
  const ours = new Set(partPathsOf(abandoned));
  const { context } = vault;
  // If there are none yet, only a racing merge can make some, and those can wait.
  const needsClock = unlisted.length > 0 && !capabilitiesOf(context.database).lacksTimes;
  const time = needsClock ? ((await readStoreClock(context)) ?? now()) : Number.NEGATIVE_INFINITY;
  return (part) => !ours.has(part.path) && isRecentPart(context, base.manifest, part, time);
}

function measure(manifest: Manifest): GcResult["after"] {
  return { bundles: bundlesOf(manifest).length, bytes: sizeOf(bundlesOf(manifest)) };
}
