// What a connection offers for Git LFS. None of it is public, so it goes by registered symbols, like transport/symbols.ts.
import type { ProgressMonitor } from "../support/progress.js";
import type { FetchConnection } from "../transport/fetch/connection.js";
import type { PushConnection, PushObjectsOptions } from "../transport/push/connection.js";
import type { LfsPointer } from "./pointers.js";
import type { LfsSource } from "./source.js";

export const LFS_DOWNLOADS: unique symbol = Symbol.for("git-packhorse.lfsDownloads");
export const LFS_UPLOADS: unique symbol = Symbol.for("git-packhorse.lfsUploads");
export const LFS_PUSH: unique symbol = Symbol.for("git-packhorse.lfsPush");

/** Of a fetch connection whose remote can have LFS files. */
export interface LfsDownloads {
  readonly isVault: boolean;
  /** Whether it is known to have any. */
  readonly hasFiles: boolean;
  /** @param cacheParent where it may keep a temporary folder, in place of TMPDIR */
  openReader(cacheParent?: string): LfsSource & AsyncDisposable;
}

/** Of a push connection to a vault, whose push carries LFS files. */
export interface LfsUploads {
  has(oid: string): Promise<boolean>;
  /** Commits those of these local files that the vault lacks, without any ref. A missing or corrupt one is left out. */
  store(pointers: readonly LfsPointer[], monitor: ProgressMonitor): Promise<void>;
}

export interface LfsPushOptions extends PushObjectsOptions {
  readonly [LFS_PUSH]?: {
    /** Files that git-lfs was promised would be stored. The push fails unless they are. */
    readonly promised?: readonly LfsPointer[];
    /** In place of the local files, whatever git-lfs's settings say. */
    readonly source?: LfsSource;
    /** Hears, in place of a warning, which files were left out. */
    readonly onLacking?: (pointers: readonly LfsPointer[]) => void;
  };
}

export function lfsDownloadsOf(connection: FetchConnection): LfsDownloads | undefined {
  return (connection as { [LFS_DOWNLOADS]?: LfsDownloads })[LFS_DOWNLOADS];
}

export function lfsUploadsOf(connection: PushConnection): LfsUploads | undefined {
  return (connection as { [LFS_UPLOADS]?: LfsUploads })[LFS_UPLOADS];
}
