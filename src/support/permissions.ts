import { chmod, stat } from "node:fs/promises";
import { hasCode } from "./errors.js";

/** Who beside the umask's choice may use what is created. */
export interface Sharing {
  /** Read and write bits, as for a file. */
  readonly bits: number;
  /** Whether they replace the umask's choice. Otherwise they add to it. */
  readonly isExact: boolean;
}

const SET_GROUP_ID = 0o2000;

/** The mode that git gives a file or folder of a shared repository, from the one that it was created with. */
export function sharedMode({ bits, isExact }: Sharing, mode: number, isFolder: boolean): number {
  const shared = (mode & (isExact ? 0o7000 : 0o7777)) | bits;
  if (!isFolder) return shared;
  return shared | ((shared & 0o444) >> 2) | (shared & 0o060 ? SET_GROUP_ID : 0);
}

/** Shares a file or folder that this process has just created. With null it does nothing. */
export async function share(path: string, sharing: Sharing | null | undefined): Promise<void> {
  if (!sharing) return;
  const info = await stat(path);
  const mode = sharedMode(sharing, info.mode, info.isDirectory());
  if (mode === (info.mode & 0o7777)) return;
  await chmod(path, mode).catch((error: unknown) => {
    // On FAT, SMB and many FUSE mounts, the mount's options decide who has access.
    if (!hasCode(error, "EPERM", "EACCES", "ENOSYS", "ENOTSUP", "EINVAL")) throw error;
  });
}
