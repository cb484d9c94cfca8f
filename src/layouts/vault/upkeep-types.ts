// The public options and results of upkeep. They stand apart so that a program's types do not reach into ours, or openpgp's.

import type { ObjectFormat } from "../../git/names.js";
import type { LfsPointer } from "../../lfs/pointers.js";
import type { OperationOptions } from "../../transport/options.js";

/** Options of `Upkeep.status`. */
export interface StatusOptions extends GcOptions {
  /** Allows downloading what the clone lacks, to measure the history that would be dropped. */
  readonly download?: boolean;
}

/** A number of Git LFS files, and the size of their content. */
export interface LfsCount {
  readonly files: number;
  readonly bytes: number;
}

/** The files that only speed up clones. */
export interface CacheCount {
  readonly snapshots: number;
  readonly snapshotBytes: number;
  /** 0 if there is no pack index. */
  readonly packIndexBytes: number;
}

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
  /** Absent if the vault has no Git LFS files. `parts` and `bytes` include them. */
  readonly lfs?: LfsCount;
  /** Absent if it has no snapshot and no pack index. `parts` and `bytes` include them. Their loss is no damage. */
  readonly caches?: CacheCount & { readonly missingParts: number };
  /** Listed parts and locked keys that the store does not have, but for the parts of caches. */
  readonly missingParts: number;
  /** Conflicted copies of the manifest that may hold changes which the vault lacks. */
  readonly conflicts: readonly string[];
  /** What gc would do with the same expiry, once there are no conflicts. */
  readonly gc: {
    readonly mergesBundles: number;
    readonly expiresHeads: number;
    /** About how much history only those heads reach. Null if it would take a download to tell. */
    readonly dropsBytes: number | null;
    /** Of the LFS files that no kept history reaches, if the vault has LFS files. Null as for `dropsBytes`. */
    readonly dropsLfsBytes?: number | null;
    readonly deletesParts: number;
    /** Of unlisted parts. */
    readonly freesBytes: number;
    /** Of unlisted parts that are too recent. */
    readonly sparesBytes: number;
  };
}

/**
 * One person's key. Text is an armored key, or else a fingerprint or an address to look up in the keyring; it is never
 * a file's name. Bytes are a key file's content, and `source` names that in messages, as in `The file member.asc`.
 */
export type MemberKey = string | Uint8Array | { readonly content: string | Uint8Array; readonly source: string };

/** Someone who can read a vault and push to it. */
export interface Member {
  /** Of the primary key, in upper-case hex. */
  readonly fingerprint: string;
  readonly userIds: readonly string[];
  /** Why the key should be refreshed or removed; null if it is fine. */
  readonly problem: string | null;
  /** Present if the vault itself holds the secret key, under a passphrase. */
  readonly passphrase?: true;
}

/**
 * A new passphrase of at least 15 characters. A function is called once, and only when nothing else stands in the way,
 * so that it may ask the user.
 */
export type NewPassphrase = string | (() => string | Promise<string>);

/** Options of `Upkeep.init`. */
export interface InitVaultOptions extends OperationOptions {
  /** Makes a passphrase the first member, in place of the user's key. */
  readonly newPassphrase?: NewPassphrase;
  /** Default: the repository's, or else `sha1`. */
  readonly objectFormat?: ObjectFormat;
}

/** What `Upkeep.init` did. */
export interface InitVaultResult {
  /** The URL as git takes it. */
  readonly url: string;
  readonly objectFormat: ObjectFormat;
  readonly members: readonly Member[];
  /** The roster's hash, which `trust` takes; null in a plaintext vault. */
  readonly roster: string | null;
}

/** What a member needs to clone this vault and no other. */
export interface CloneInstructions {
  /** The roster's hash, which the `trust` setting takes. */
  readonly roster: string;
  /** A `git clone` command with that hash, and with the store's endpoint and region. */
  readonly clone: string;
}

/** What `Upkeep.listMembers` found. */
export interface MembersResult extends CloneInstructions {
  readonly members: readonly Member[];
}

/** What `Upkeep.addMembers` or `Upkeep.addPassphrase` did. */
export interface AddMembersResult extends CloneInstructions {
  /** One entry for each key or passphrase that was given. */
  readonly members: readonly (Member & { readonly outcome: "added" | "refreshed" | "unchanged" })[];
}

/** What `Upkeep.removeMember` did. */
export interface RemoveMemberResult extends CloneInstructions {
  readonly removed: Member;
}

/** Options of `Upkeep.changePassphrase`. */
export interface ChangePassphraseOptions extends OperationOptions {
  /** The fingerprint of the member to replace. Default: the one that opens the vault here, or else its only passphrase. */
  readonly member?: string;
}

/** What `Upkeep.changePassphrase` did. */
export interface ChangePassphraseResult extends RemoveMemberResult {
  readonly added: Member;
  /** Whether the caller had opened the vault as the removed member, and so needs the new passphrase from now on. */
  readonly wasOwn: boolean;
}

/** What `Upkeep.exportPassphraseKey` gives. */
export interface ExportedKey extends CloneInstructions {
  readonly fingerprint: string;
  /** An armored OpenPGP secret key, protected by the passphrase. */
  readonly key: string;
}

/** The branch that clones check out. */
export interface HeadResult {
  /** Its full name; null if the remote has none. */
  readonly head: string | null;
  readonly changed: boolean;
}

/** What `Upkeep.protect` or `Upkeep.unprotect` did. */
export interface ProtectResult {
  /** The full name. */
  readonly ref: string;
  readonly protected: boolean;
  readonly changed: boolean;
}

/** The displaced heads of a vault. */
export interface HeadsResult {
  /** Newest first. `reason` is `forced` or `deleted`; `time` is in ISO 8601, or null if it is out of range. */
  readonly heads: readonly {
    readonly id: string;
    readonly name: string;
    readonly reason: string;
    readonly time: string | null;
  }[];
}

/** What `Upkeep.restore` did. */
export interface RestoreResult {
  /** The full name. */
  readonly ref: string;
  readonly id: string;
  /** The value that the ref had; null if it did not exist. */
  readonly previous: string | null;
  readonly changed: boolean;
}

/** One thing that is wrong with a vault. */
export interface Damage {
  /** One of the error codes. */
  readonly code: string;
  readonly message: string;
  /** The stored file, relative to the vault's root. */
  readonly file?: string;
  /** The ref that suffers from it. */
  readonly ref?: string;
}

/** A conflicted copy that a sync service has left, or a folder of them. */
export interface Conflict {
  /** Relative to the vault's root. */
  readonly file: string;
  /** Whether it may hold something that the vault lacks. */
  readonly unresolved: boolean;
  readonly message: string;
}

/** The conflicted copies beside a vault. */
export interface ConflictReport {
  readonly conflicts: readonly Conflict[];
  /** The shell command that brings in what the copies hold; null if no copy can be recovered. */
  readonly recovery: string | null;
}

/** What `Upkeep.verify` found. */
export interface VerifyResult extends ConflictReport {
  /** True if there is no damage, and no conflicted copy is unresolved. */
  readonly whole: boolean;
  readonly damage: readonly Damage[];
  /** What `git fsck` dislikes in objects that are stored just as they were pushed, LFS pointers without files, and missing caches. */
  readonly notes: readonly string[];
  /** How much was checked; null if the manifest itself is the damage. */
  readonly checked: {
    readonly sequence: number;
    readonly refs: number;
    readonly displaced: number;
    readonly bundles: number;
    readonly parts: number;
    readonly bytes: number;
    /** Absent if the vault has no Git LFS files. */
    readonly lfs?: LfsCount;
    /** Absent if it has no snapshot and no pack index. */
    readonly caches?: CacheCount;
  } | null;
}

/** Options of `Upkeep.gc`. */
export interface GcOptions extends OperationOptions {
  /** For how many days displaced heads, and LFS files that nothing reaches, are kept; 30 by default. `now` drops them all, and unfinished uploads too. */
  readonly expire?: number | "now" | "never";
}

/** What `Upkeep.gc` did. */
export interface GcResult {
  /** False if there was nothing to do. */
  readonly changed: boolean;
  /** Whether the bundles were replaced by a new one. */
  readonly rewritten: boolean;
  readonly before: { readonly bundles: number; readonly bytes: number };
  readonly after: { readonly bundles: number; readonly bytes: number };
  /** Absent if the vault had no Git LFS files. */
  readonly lfs?: { readonly before: LfsCount; readonly after: LfsCount };
  /** Those that the vault has now; absent if none. */
  readonly caches?: CacheCount;
  /** The displaced heads that were dropped. Each `time` is in seconds since 1970. */
  readonly expired: readonly {
    readonly name: string;
    readonly id: string;
    readonly reason: string;
    readonly time: number;
  }[];
  /** `lockedKeys` counts those of former passphrases, and is absent if there were none. */
  readonly deleted: { readonly parts: number; readonly bytes: number; readonly lockedKeys?: number };
  /** Unlisted parts that were left, since a push may still list them. */
  readonly spared: { readonly parts: number; readonly bytes: number };
  /** Whether a store that keeps deleted files, as a git host does, has let go of them. Absent for other stores. */
  readonly historyDropped?: boolean;
  /** Bundles that others wrote meanwhile, and that were kept as they are. */
  readonly racingBundles: number;
  /** Conflicted copies of the manifest that may need any part. While there is one, nothing is deleted. */
  readonly conflicts: readonly string[];
}

/** Options of `Upkeep.repair`. */
export interface RepairOptions extends OperationOptions {
  /** Drops refs and LFS files that cannot be rebuilt, and puts back this clone's manifest even if it seems to be behind. */
  readonly acceptLoss?: boolean;
}

/** What `Upkeep.repair` found and did. */
export interface RepairResult extends FileRepair {
  /** Whether the vault is whole now. */
  readonly whole: boolean;
  /** What was wrong with the manifest, if anything. */
  readonly manifest: "lost" | "damaged" | "rolled back" | null;
  /** The state that was then put back, and the conflicted copy that it came from; null means this clone's record. */
  readonly restoredManifest?: { readonly sequence: number; readonly copy: string | null };
  /** Absent if no passphrase's locked key was missing or damaged. */
  readonly lockedKeys?: LockedKeyRepair;
  /** How many damaged files are of a kind that this release cannot rebuild. */
  readonly otherFiles: number;
  /** The conflicted copies from which missing parts were put back. */
  readonly restoredParts: readonly string[];
  readonly conflicts: readonly RecoveredCopy[];
  /** The conflicted copies of the manifest that were deleted, since the vault now has their history. */
  readonly deletedCopies: readonly string[];
}

/** The passphrase members whose locked keys were missing or damaged, by their fingerprints. */
export interface LockedKeyRepair {
  /** Put back from this clone's copies. */
  readonly restored: readonly string[];
  /** This clone has no copy of these. */
  readonly lost: readonly string[];
}

/** What a repair found among the stored files, and did about it. */
export interface FileRepair {
  /** `blocked` means that damage was left, because `lost` or `lfs.lost` would have to be dropped. */
  readonly outcome: "sound" | "rebuilt" | "blocked";
  readonly damage: readonly Damage[];
  /** The refs and displaced heads whose history neither the clone nor the sound files have. */
  readonly lost: readonly { readonly name: string; readonly id: string; readonly displaced: boolean }[];
  /** How many Git LFS files were stored anew, and those that nobody here has. Absent if they needed nothing. */
  readonly lfs?: { readonly restored: number; readonly lost: readonly LfsPointer[] };
  /** How many missing or damaged snapshots and pack indexes were dropped. gc makes them anew. Absent if none. */
  readonly droppedCaches?: number;
}

/** What became of one conflicted copy of the manifest. */
export interface RecoveredCopy {
  readonly file: string;
  /** Why it was left as it is; null if the vault now has its history. */
  readonly obstacle: string | null;
  /** The refs that were added, each with the name that it has in the copy. */
  readonly refs: readonly { readonly name: string; readonly id: string; readonly original: string }[];
  /** Members and protected refs that only the copy has. They are not taken over. */
  readonly members: readonly string[];
  readonly protected: readonly string[];
}
