import type { ObjectFormat } from "../../../git/names.js";
import { gitUrlOf } from "../../../transport/remote/helper-url.js";
import { findUnresolved } from "../conflicts/copies.js";
import { isOfKnownKind } from "../files/kinds.js";
import { partPathsOf } from "../files/parts.js";
import { bundlesOf, isEncrypted, sizeOf } from "../manifest/manifest.js";
import { membersOf, rosterHash } from "../members/roster.js";
import { readVault } from "../open.js";
import type { Vault } from "../vault.js";
import { findExpired, type GcOptions, measureExpiredHistory } from "./expiry.js";
import { describeMember, type Member } from "./members.js";
import { bytesOf, DAY_MS, listParts, nextFloor, unlistedAmong } from "./unlisted-parts.js";

/** What `Upkeep.status` found. */
export interface VaultStatus {
  /** The URL as git takes it. */
  readonly url: string;
  /** The vault's id. */
  readonly vault: string;
  /** The number of its present state. */
  readonly sequence: number;
  readonly encrypted: boolean;
  readonly objectFormat: ObjectFormat;
  readonly head: string | null;
  readonly refs: readonly { readonly name: string; readonly id: string; readonly protected: boolean }[];
  /** How many displaced heads it keeps. */
  readonly displaced: number;
  readonly members: readonly Member[];
  /** The roster's hash, which `trust` takes; null in a plaintext vault. */
  readonly roster: string | null;
  readonly bundles: number;
  readonly parts: number;
  readonly bytes: number;
  /** Listed parts that the store does not have. */
  readonly missingParts: number;
  /** Conflicted copies of the manifest that may hold changes which the vault lacks. */
  readonly conflicts: readonly string[];
  /** What gc would do with the same expiry, once there are no conflicts. */
  readonly gc: {
    readonly mergesBundles: number;
    readonly expiresHeads: number;
    /** About how much history only those heads reach. Null if it would take a download to tell. */
    readonly dropsBytes: number | null;
    readonly deletesParts: number;
    /** Of unlisted parts. */
    readonly freesBytes: number;
    /** Of unlisted parts that are too recent. */
    readonly sparesBytes: number;
  };
}

/** Options of `Upkeep.status`. */
export interface StatusOptions extends GcOptions {
  /** Allows downloading what the clone lacks, to measure the history that would be dropped. */
  readonly download?: boolean;
}

/** From the manifest, two listings and the clone's objects. It writes nothing to the store. */
export async function readStatus(vault: Vault, options: StatusOptions): Promise<VaultStatus> {
  const { manifest } = await readVault(vault);
  const stored = await listParts(vault.context);
  const bundles = bundlesOf(manifest);
  const present = new Set(stored.map((part) => part.path));
  const missingParts = partPathsOf(manifest.files.filter(isOfKnownKind)).filter((path) => !present.has(path)).length;
  // A gc between the manifest and the listing is no damage.
  if (missingParts > 0 && (await readVault(vault)).manifest.sequence > manifest.sequence)
    return readStatus(vault, options);
  const unlisted = unlistedAmong(stored, manifest.files);
  const floor = nextFloor(
    manifest,
    unlisted,
    (part) => options.expire !== "now" && Date.now() - part.modified < DAY_MS,
  );
  const expired = findExpired(manifest, options, Date.now());
  const deletable = unlisted.filter((part) => part.sequence < floor);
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
    members: await Promise.all((await membersOf(manifest)).map(describeMember)),
    roster: manifest.rosters.map(rosterHash).at(-1) ?? null,
    bundles: bundles.length,
    parts: partPathsOf(manifest.files).length,
    bytes: sizeOf(manifest.files),
    missingParts,
    conflicts: await findUnresolved(vault.context, manifest),
    gc: {
      mergesBundles: bundles.length > 1 ? bundles.length : 0,
      expiresHeads: expired.length,
      dropsBytes: await measureExpiredHistory(
        vault,
        manifest,
        expired,
        options.download === true && missingParts === 0,
      ),
      deletesParts: deletable.length,
      freesBytes: bytesOf(deletable),
      sparesBytes: bytesOf(unlisted) - bytesOf(deletable),
    },
  };
}
