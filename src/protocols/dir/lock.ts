// Compare-and-swap in a folder. A writer holds the lock while its new file, under a random name, is the only writer's
// file in the folder `lock`, and the write is the rename of that very name. Breaking a lock deletes the file, so a writer
// that was only paused fails instead of overwriting a later one. A clock therefore decides when a lock is broken, but
// never what is safe.
//
// Release 0.1.0 enters by renaming a folder with its file onto `lock`. That fails while our file is there, and we see its
// file, so each keeps the other out. We rename no folder: rclone's mounts lose the files in one, and Windows refuses.

import { lstat, readdir, rm, rmdir } from "node:fs/promises";
import { join } from "node:path";
import { sleep } from "../../support/async.js";
import { randomId } from "../../support/bytes.js";
import { hasCode, StorageError, unlessMissing } from "../../support/errors.js";
import { patiently } from "../../support/files.js";
import { type Sharing, share } from "../../support/permissions.js";
import { isClutter } from "../../transport/storage/clutter.js";
import { makeFolder, moveFile, removeFile } from "./calls.js";

export const LOCK_FOLDER = "lock";
const WRITERS_FILE = /^[0-9a-f]{32}$/i;
const STALE_MS = 3000;
/** A live writer's folder is empty only between two calls. */
const STALE_EMPTY_MS = 500;
/** Longer than SMB clients keep a listing. */
const GIVE_UP_MS = 15_000;
const POLL_MS = 20;

export interface Swap {
  /** The new file, finished. */
  readonly draft: string;
  /** Asked while the lock is held. */
  readonly isUnchanged: () => Promise<boolean>;
  /** Renames the given file to its destination. */
  readonly moveIntoPlace: (file: string) => Promise<void>;
  readonly sharing: Sharing | null;
  readonly signal: AbortSignal | undefined;
}

/**
 * False if the destination has changed, or the lock was broken before the write. Null if another writer entered at the
 * same moment; it then takes a new draft to try again.
 */
export async function swapUnderLock(root: string, swap: Swap): Promise<boolean | null> {
  const { draft, isUnchanged, moveIntoPlace, sharing, signal } = swap;
  const lock = join(root, LOCK_FOLDER);
  const name = randomId();
  const file = join(lock, name);
  await waitForTurn(lock, signal);
  try {
    await unlessMissing(share(lock, sharing));
    await unlessMissing(moveFile(draft, file, sharing));
    if (
      writersAmong(await entriesOf(lock))
        .join()
        .toLowerCase() !== name
    )
      return null;
    return (await isUnchanged()) && (await unlessMissing(moveIntoPlace(file))) !== null;
  } finally {
    await removeFile(file).catch(() => {});
    // Fails, as it should, if another writer has entered by now.
    await removeLockFolder(lock).catch(() => {});
  }
}

/** Making the folder is what takes the turn: the server decides that, while a listing may come from a cache. */
async function waitForTurn(lock: string, signal: AbortSignal | undefined): Promise<void> {
  let seen: { writers: string; since: number } | undefined;
  while (!(await makeFolder(lock))) {
    if ((await unlessMissing(patiently(() => lstat(lock))))?.isDirectory() === false) {
      throw new StorageError("STORE_FAILED", `${lock} is not a folder, and that name is needed. Move it away.`);
    }
    const entries = await entriesOf(lock);
    const writers = writersAmong(entries);
    // Other files keep the folder in being, so there is no turn to take.
    if (writers.length === 0 && entries.length > 0) return;
    if (seen?.writers !== writers.join()) seen = { writers: writers.join(), since: performance.now() };
    const waited = performance.now() - seen.since;
    if (waited > (writers.length > 0 ? STALE_MS : STALE_EMPTY_MS) && (await breakLock(lock, writers))) {
      await makeFolder(lock);
      return;
    }
    if (waited > GIVE_UP_MS) {
      throw new StorageError(
        "STORE_FAILED",
        `${lock} holds something that cannot be seen or deleted from here. When nobody is pushing, delete that folder.`,
      );
    }
    await sleep(POLL_MS * (0.5 + Math.random()), signal);
  }
}

/** False if something else is in the folder, or another writer has just removed it. */
async function breakLock(lock: string, writers: readonly string[]): Promise<boolean> {
  for (const name of writers) await removeFile(join(lock, name));
  return removeLockFolder(lock).then(
    () => true,
    // A folder that merely may not be removed can still be used.
    (error: unknown) => !hasCode(error, "ENOTEMPTY", "EEXIST", "ENOENT"),
  );
}

/** Clutter goes with it, since that would keep release 0.1.0 out. */
async function removeLockFolder(lock: string): Promise<void> {
  try {
    await rmdir(lock);
  } catch (error) {
    const entries = hasCode(error, "ENOTEMPTY", "EEXIST") ? await entriesOf(lock) : [];
    if (entries.length === 0 || !entries.every(isClutter)) throw error;
    await Promise.allSettled(entries.map((name) => rm(join(lock, name), { recursive: true, force: true })));
    await rmdir(lock);
  }
}

async function entriesOf(lock: string): Promise<string[]> {
  return (await unlessMissing(patiently(() => readdir(lock)))) ?? [];
}

function writersAmong(entries: readonly string[]): string[] {
  return entries.filter((name) => WRITERS_FILE.test(name)).sort();
}
