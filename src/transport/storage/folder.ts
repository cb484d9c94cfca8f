// What the layouts may ask of a store that is a folder. A bucket is never unplugged, and has no folders to make.

import type { WalkRemoteObjectDatabase } from "./database.js";
import type { FileInfo, StorageOptions } from "./files.js";

export const FOLDER: unique symbol = Symbol.for("git-packhorse.folder");

/** The signs that a folder which is yet to be made would lie on the wrong disk. */
export interface FolderPlan {
  /** The folders above it that do not exist, outermost first. */
  readonly missingParents: readonly string[];
  /** Whether it lies where disks are usually mounted, and yet on the system's own. */
  readonly isUnmounted: boolean;
}

export interface Folder {
  readonly path: string;
  /** Called when a write has made the folder. */
  onCreated?: (plan: FolderPlan) => void;
  /** Null if the folder exists. */
  plan(): Promise<FolderPlan | null>;
  /** Whether it is missing, or has no entry at all, as a mount point without its disk. */
  isVacant(): Promise<boolean>;
  /** Whether a file that was written here could not be flushed to the disk. */
  readonly lacksFlush: boolean;
  /** Lists the entries of the root whose names match, and what lies below them. It enters no other folder. */
  listMatching(pattern: RegExp, options?: StorageOptions): AsyncIterable<FileInfo>;
}

/** Null for any other kind of store. */
export function asFolder(database: WalkRemoteObjectDatabase): Folder | null {
  return (database as { [FOLDER]?: Folder })[FOLDER] ?? null;
}
