// What upkeep needs to know of one kind of file. To add a kind, write one of these and list it in kinds.ts.

import type { Quarantine } from "../../../git/objects/quarantine.js";
import type { Repository } from "../../../git/repository.js";
import type { Store, StoreContext } from "../../shared/context.js";
import type { Scratch } from "../history.js";
import type { Manifest, StoredBundle, StoredFile } from "../manifest/manifest.js";
import type { Damage, FileRepair } from "../upkeep-types.js";
import type { Vault, VaultState } from "../vault.js";
import type { Workspace } from "../workspace.js";

export interface FileKind {
  /** The `kind` of its files, and its folder under `objects/`. */
  readonly name: string;
  /** The files of this kind that have no entry among `listed`, but are named by one: in an index, or in its fields. */
  findIndexed?(store: Store, listed: readonly StoredFile[]): Promise<Indexed>;
  /** @param into starts empty, and holds the objects that the kinds before this one have put there */
  verify(context: StoreContext, manifest: Manifest, into: Quarantine): Promise<Verified>;
  /**
   * Uploads what should replace its files, and calls `commit` with that, or with null if they can stay. gc then deletes
   * the parts that are no longer listed.
   */
  collect<T>(job: CollectJob, commit: (rewrite: Rewrite | null) => Promise<T>): Promise<T>;
  /** Commits new files in place of damaged ones, and deletes nothing. Null if it must start again from a newer manifest. */
  repair(job: RepairJob): Promise<FileRepair | null>;
  /**
   * Carries its files into the new vault of `migrate`. A kind that a push carries needs none.
   * @param from null unless the source is a store of files
   * @param history has all that was pushed to the new vault
   */
  copy?(from: Vault | null, to: Vault, history: Repository): Promise<void>;
}

export interface Indexed {
  readonly files: readonly StoredFile[];
  /** Files to keep if they are there, whose loss is no damage. */
  readonly optional: readonly StoredFile[];
  /** Why indexes cannot be read. While there is one such, no part of the kind is deleted. */
  readonly faults: readonly Error[];
}

export interface Verified {
  readonly damage: readonly Damage[];
  /** What is worth saying, and is no damage. */
  readonly notes: readonly string[];
}

export interface CollectJob extends Pick<Workspace, "blank"> {
  readonly store: Store;
  /** The local objects, and whatever the kinds have downloaded in this round. */
  readonly source: Scratch;
  /** Starts empty. It gets the bundle that stays, if that is read back in this round. */
  readonly proof: Scratch;
  readonly manifest: Manifest;
  /** The one bundle that the vault is to have, racing pushes aside. Only the kinds after `bundle` are told. */
  readonly bundle?: StoredBundle;
  /** False if the user has turned snapshots and the pack index off. */
  readonly keepsCaches: boolean;
  /** The ids whose history stays. */
  readonly roots: readonly string[];
  /** Whether the grace of displaced heads is over for something of this time, in seconds since 1970. */
  hasExpired(time: number): boolean;
}

export interface Rewrite {
  /** Each has been read back. */
  readonly uploads: readonly StoredFile[];
  /** All files for `next`, which may have gained some since the upload. Null if gc must start again. */
  filesFor(next: Manifest): Promise<StoredFile[] | null>;
}

export interface RepairJob extends Workspace {
  readonly vault: Vault;
  readonly base: VaultState;
  readonly acceptLoss: boolean;
  /** Conflicted copies of the manifest. After a gc on another machine, only their files may have the data. */
  readonly copies: readonly Manifest[];
}
