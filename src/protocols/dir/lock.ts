// Compare-and-swap in a folder. The lock is a folder that holds the new file under a random name, and the write is the
// rename of that very name. Breaking a lock deletes the file, so a writer that was only paused fails instead of
// overwriting a later one. A clock therefore decides when a lock is broken, but never what is safe.
import { mkdir, readdir, rename, rm, rmdir } from "node:fs/promises";
import { join } from "node:path";
import { sleep } from "../../support/async.js";
import { randomId } from "../../support/bytes.js";
import { hasCode, unlessMissing } from "../../support/errors.js";
import { temporaryPathFor, writeNewFile } from "../../support/files.js";
import { StorageError } from "../../transport/errors.js";

export const LOCK_FOLDER = "lock";
const STALE_MS = 3000;
const POLL_MS = 20;

export interface Swap {
  readonly content: Uint8Array;
  /** Asked while the lock is held. */
  readonly isUnchanged: () => Promise<boolean>;
  /** Renames the given file to its destination. */
  readonly moveIntoPlace: (file: string) => Promise<void>;
  readonly signal: AbortSignal | undefined;
}

/** False if the destination has changed, or the lock was broken before the write. */
export async function swapUnderLock(
  root: string,
  { content, isUnchanged, moveIntoPlace, signal }: Swap,
): Promise<boolean> {
  const name = randomId();
  const lock = join(root, LOCK_FOLDER);
  const staging = temporaryPathFor(lock);
  try {
    await mkdir(staging);
    await writeNewFile(join(staging, name), content, { signal });
    await acquire(staging, lock, signal);
    return (await isUnchanged()) && (await unlessMissing(moveIntoPlace(join(lock, name)))) !== null;
  } finally {
    await Promise.allSettled([rm(staging, { recursive: true, force: true }), rm(join(lock, name), { force: true })]);
    // Fails, as it should, if another writer holds the lock by now.
    await rmdir(lock).catch(() => {});
  }
}

async function acquire(staging: string, lock: string, signal: AbortSignal | undefined): Promise<void> {
  let holder: { name: string; since: number } | undefined;
  for (;;) {
    try {
      // A folder can be renamed onto another only while that one is empty.
      return await rename(staging, lock);
    } catch (error) {
      if (!hasCode(error, "ENOTEMPTY", "EEXIST")) throw error;
    }
    const [name] = (await unlessMissing(readdir(lock))) ?? [];
    if (name === undefined) await rmdir(lock).catch(() => {});
    else if (name !== holder?.name) holder = { name, since: performance.now() };
    else if (performance.now() - holder.since > STALE_MS) await breakLock(lock, name);
    await sleep(POLL_MS * (0.5 + Math.random()), signal);
  }
}

async function breakLock(lock: string, name: string): Promise<void> {
  if (/^[0-9a-f]{32}$|^\./.test(name)) return rm(join(lock, name), { force: true });
  throw new StorageError(
    "STORE_FAILED",
    `${lock} holds files that are not ours, and that name is needed. Move them, or use another folder.`,
  );
}
