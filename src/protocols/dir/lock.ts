// Compare-and-swap in a folder. A writer holds the lock while its new file, under a random name, is the only writer's
// file in the folder `lock`, and the write is the rename of that very name. Breaking a lock deletes the file, so a writer
// that was only paused fails instead of overwriting a later one. A clock therefore decides when a lock is broken, but
// never what is safe.
//
// Release 0.1.0 enters by renaming a folder with its file onto `lock`. That fails while our file is there, and we see its
// file, so each keeps the other out. We rename no folder: rclone's mounts lose the files in one, and Windows refuses.

import { sleep } from "../../support/async.js";
import { randomId } from "../../support/bytes.js";
import { StorageError } from "../../support/errors.js";
import { isClutter } from "../../transport/storage/clutter.js";

export const LOCK_FOLDER = "lock";
const WRITERS_FILE = /^[0-9a-f]{32}$/i;
const STALE_MS = 3000;
/** A live writer's folder is empty only between two calls. */
const STALE_EMPTY_MS = 500;
/** Longer than SMB clients keep a listing. */
const GIVE_UP_MS = 15_000;
const POLL_MS = 20;
const MAX_COLLISIONS = 20;
const COLLISION_PAUSE_MS = 20;

/** What the lock needs of a local or remote file system. What another writer can cause is a result, never an error. */
export interface LockFileSystem {
  /** False if the name is taken. */
  makeFolder(path: string): Promise<boolean>;
  /** Whether something other than a folder has that name. A link is not followed. */
  isFile(path: string): Promise<boolean>;
  /** The names in a folder; none if it is missing. */
  list(folder: string): Promise<string[]>;
  /** Opens the folder to the other writers, and moves a file into it. Does nothing if the folder is missing. */
  moveInto(folder: string, name: string, from: string): Promise<void>;
  /** The file may be missing. */
  removeFile(path: string): Promise<void>;
  /** Removes a file, or a folder with all that it holds. */
  removeTree(path: string): Promise<void>;
  removeFolder(path: string): Promise<"removed" | "missing" | "not-empty">;
}

interface Swap {
  /** The path of {@link LOCK_FOLDER}. Names are added to it with a slash. */
  readonly lock: string;
  /** For messages. */
  readonly destination: string;
  /** Writes the new content under a temporary name, for `use` to move. Each attempt calls it anew. */
  readonly withNewFile: <T>(use: (temporary: string) => Promise<T>) => Promise<T>;
  /** Asked while the lock is held. */
  readonly isUnchanged: () => Promise<boolean>;
  /** Renames the given file over the destination, in one step. False if that file is gone. */
  readonly commit: (file: string) => Promise<boolean>;
  readonly signal: AbortSignal | undefined;
}

/** False if the destination has changed, or the lock was broken before the write. */
export async function swapUnderLock(fs: LockFileSystem, swap: Swap): Promise<boolean> {
  for (let collisions = 1; collisions <= MAX_COLLISIONS; collisions++) {
    const swapped = await swap.withNewFile((temporary) => trySwap(fs, swap, temporary));
    if (swapped !== null) return swapped;
    await sleep(Math.random() * COLLISION_PAUSE_MS * collisions, swap.signal);
  }
  const message = `Cannot write ${swap.destination}: ${MAX_COLLISIONS} tries to take the folder's lock failed. Try again.`;
  throw new StorageError("STORE_FAILED", message);
}

/** Null if another writer entered at the same moment. */
async function trySwap(fs: LockFileSystem, swap: Swap, temporary: string): Promise<boolean | null> {
  const { lock } = swap;
  const name = randomId();
  const file = `${lock}/${name}`;
  await waitForLock(fs, swap);
  try {
    await fs.moveInto(lock, name, temporary);
    const writers = writersAmong(await fs.list(lock));
    if (writers.join().toLowerCase() !== name) return null;
    return (await swap.isUnchanged()) && (await swap.commit(file));
  } finally {
    await fs.removeFile(file).catch(() => {});
    // Leaves the folder, as it should, if another writer has entered by now.
    await removeLockFolder(fs, lock).catch(() => {});
  }
}

/** Making the folder is what takes the turn: the server decides that, while a listing may come from a cache. */
async function waitForLock(fs: LockFileSystem, { lock, signal }: Swap): Promise<void> {
  let seen: { writers: string; since: number } | undefined;
  while (!(await fs.makeFolder(lock))) {
    if (await fs.isFile(lock)) {
      throw new StorageError("STORE_FAILED", `${lock} is not a folder, and that name is needed. Move it away.`);
    }
    const entries = await fs.list(lock);
    const writers = writersAmong(entries);
    // Other files keep the folder in being, so there is no turn to take.
    if (writers.length === 0 && entries.length > 0) return;
    if (seen?.writers !== writers.join()) seen = { writers: writers.join(), since: performance.now() };
    const waited = performance.now() - seen.since;
    if (waited > (writers.length > 0 ? STALE_MS : STALE_EMPTY_MS) && (await breakLock(fs, lock, writers))) {
      await fs.makeFolder(lock);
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
async function breakLock(fs: LockFileSystem, lock: string, writers: readonly string[]): Promise<boolean> {
  for (const name of writers) await fs.removeFile(`${lock}/${name}`);
  // A folder that merely may not be removed can still be used.
  return removeLockFolder(fs, lock).catch(() => true);
}

/** Clutter goes with it, since that would keep release 0.1.0 out. */
async function removeLockFolder(fs: LockFileSystem, lock: string): Promise<boolean> {
  const outcome = await fs.removeFolder(lock);
  const entries = outcome === "not-empty" ? await fs.list(lock) : [];
  if (entries.length === 0 || !entries.every(isClutter)) return outcome === "removed";
  await Promise.allSettled(entries.map((name) => fs.removeTree(`${lock}/${name}`)));
  return (await fs.removeFolder(lock)) === "removed";
}

function writersAmong(entries: readonly string[]): string[] {
  return entries.filter((name) => WRITERS_FILE.test(name)).sort();
}
