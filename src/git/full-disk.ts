import { statfs } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, resolve } from "node:path";
import { MIB } from "../support/bytes.js";
import type { Environment } from "../support/process.js";

const NO_ROOM = /No space left|Out of diskspace|quota exceeded|File too large/i;

/**
 * A sentence to follow the `words` of a failure, if the disk that was being written to is full; otherwise nothing.
 * git does not say which disk it means, and may not say it in English.
 */
export async function noteFullDisk(words: string, folder: string | undefined, env: Environment): Promise<string> {
  if (folder === undefined) return "";
  const disk = await statfs(folder).catch(() => null);
  // Some network mounts report no sizes at all.
  const isFull = disk !== null && disk.blocks > 0 && disk.bavail * disk.bsize < MIB / 16;
  if (!isFull && !NO_ROOM.test(words)) return "";
  const scratch = /^.*?[/\\]tmp_(?:objdir-)?packhorse-/.exec(folder)?.[0];
  const place = scratch === undefined ? folder : dirname(scratch);
  const isTemporary = resolve(place) === resolve(env.TMPDIR || tmpdir());
  return isTemporary
    ? ` The disk that holds the temporary folder ${place} is full. Free some space, or set TMPDIR to a folder on another disk.`
    : ` The disk that holds ${place} is full. Free some space, then try again.`;
}
