import { gitUrlOf } from "../../../transport/remote/helper-url.js";
import { findUnresolved } from "../conflicts/copies.js";
import { cachesOf, countCaches } from "../files/cache/upkeep.js";
import { takeInventory } from "../files/inventory.js";
import { isOfKnownKind } from "../files/kinds.js";
import { countLfsFiles } from "../files/lfs/catalog.js";
import { partPathsOf } from "../files/parts.js";
import { bundlesOf, isEncrypted, sizeOf } from "../manifest/manifest.js";
import { presentRosterHash } from "../members/roster.js";
import { readVault } from "../open.js";
import type { StatusOptions, VaultStatus } from "../upkeep-types.js";
import type { Vault } from "../vault.js";
import { makeExpiryTest, measureExpired } from "./expiry.js";
import { countMissingKeys } from "./locked-keys.js";
import { describeMembers } from "./members.js";
import { bytesOf, isRecentPart, listParts, nextFloor, unlistedAmong } from "./unlisted-parts.js";

/** From the manifest, the indexes of LFS files, a listing of each kind and the clone's objects. It writes nothing to the store. */
export async function readStatus(vault: Vault, options: StatusOptions): Promise<VaultStatus> {
  const { manifest } = await readVault(vault);
  const stored = await listParts(vault.context);
  const bundles = bundlesOf(manifest);
  const present = new Set(stored.map((part) => part.path));
  const inventory = await takeInventory(vault.context, manifest.files);
  const { files } = inventory;
  const isMissing = (path: string): boolean => !present.has(path);
  const missingKeys = await countMissingKeys(vault.context, manifest);
  const missingParts = partPathsOf(files.filter(isOfKnownKind)).filter(isMissing).length + missingKeys;
  // A gc between the manifest and the listing is no damage.
  if (missingParts > 0 && (await readVault(vault)).manifest.sequence > manifest.sequence)
    return readStatus(vault, options);
  const unlisted = unlistedAmong(stored, inventory);
  const floor = nextFloor(
    manifest,
    unlisted,
    (part) => options.expire !== "now" && isRecentPart(vault.context, manifest, part, Date.now()),
  );
  const hasExpired = makeExpiryTest(options, Date.now());
  const dropped = await measureExpired(vault, manifest, hasExpired, options.download === true && missingParts === 0);
  const lfs = await countLfsFiles(vault.context, manifest.files);
  const deletable = unlisted.filter((part) => part.sequence < floor);
  const [cached, caches] = [cachesOf(manifest), countCaches(manifest)];
  const guarded = new Set(manifest.protected);
  return {
    url: gitUrlOf(vault.context.uri),
    vault: manifest.vault,
    sequence: manifest.sequence,
    encrypted: isEncrypted(manifest),
    objectFormat: manifest.objectFormat,
    head: manifest.head,
    refs: manifest.refs.map(({ name, id }) => ({ name, id, protected: guarded.has(name) })),
    displaced: manifest.displaced.length,
    members: await describeMembers(manifest),
    roster: presentRosterHash(manifest),
    bundles: bundles.length,
    parts: partPathsOf([...files, ...cached]).length,
    bytes: sizeOf([...files, ...cached]),
    ...(lfs && { lfs }),
    ...(caches && { caches: { ...caches, missingParts: partPathsOf(cached).filter(isMissing).length } }),
    missingParts,
    conflicts: await findUnresolved(vault.context, manifest),
    gc: {
      mergesBundles: bundles.length > 1 ? bundles.length : 0,
      expiresHeads: manifest.displaced.filter(({ time }) => hasExpired(time)).length,
      dropsBytes: dropped.history,
      ...(lfs && { dropsLfsBytes: dropped.lfs }),
      deletesParts: deletable.length,
      freesBytes: bytesOf(deletable),
      sparesBytes: bytesOf(unlisted) - bytesOf(deletable),
    },
  };
}
