// What is done with files and folders in several requests. Version 3 answers most trouble with a bare "Failure", so
// the cause is often found by looking.
import { posix } from "node:path";
import { inBackground } from "../../support/async.js";
import { MIB } from "../../support/bytes.js";
import { hasCode, StorageError, unlessMissing } from "../../support/errors.js";
import { withRetries } from "../../support/files.js";
import { type Sharing, sharedMode } from "../../support/permissions.js";
import { printable } from "../../support/text.js";
import type { LockFileSystem } from "../dir/lock.js";
import { type Client, isFolder } from "./client.js";
import { hasStatus, nullIfRefused, Refusal, STATUS } from "./errors.js";
import type { Entry } from "./packets.js";

/** They bound what a server can make us hold. */
const MAX_LISTING_BYTES = 256 * MIB;
const BYTES_PER_ENTRY = 200;
const MAX_PATH_LENGTH = 4096;
const MAX_READS_AHEAD = 16;
const MKDIR_ATTEMPTS = 10;

/** A folder's entries, each once; none if it is missing. A name that could lead elsewhere is left out. */
export async function readFolder(client: Client, path: string): Promise<Entry[]> {
  const endless = (): StorageError =>
    new StorageError(
      "STORE_FAILED",
      `The listing of ${printable(path.slice(0, 200))} on ${client.connection.server} has no end. Check the path and the server.`,
    );
  if (path.length > MAX_PATH_LENGTH) throw endless();
  const handle = await unlessMissing(client.openFolder(path));
  if (!handle) return [];
  const entries = new Map<string, Entry>();
  try {
    // Even a small folder takes two reads, of which the second finds its end.
    for (let bytes = 0, ahead = 2; bytes < MAX_LISTING_BYTES; ahead = Math.min(2 * ahead, MAX_READS_AHEAD)) {
      for (const reply of Array.from({ length: ahead }, () => inBackground(client.readFolder(handle)))) {
        // A folder that is removed while it is open was empty.
        const batch = await unlessMissing(reply);
        if (!batch) return [...entries.values()];
        for (const entry of batch) {
          bytes += BYTES_PER_ENTRY + entry.name.length;
          if (isPlainName(entry.name)) entries.set(entry.name, entry);
        }
      }
    }
    throw endless();
  } finally {
    client.release(handle);
  }
}

function isPlainName(name: string): boolean {
  return !/^\.{0,2}$|[/\\\0]/.test(name);
}

/** False if the name is taken. */
export async function makeFolder(client: Client, path: string): Promise<boolean> {
  for (let attempt = 1; ; attempt++) {
    const [made, found] = [client.mkdir(path), inBackground(client.lstat(path))];
    try {
      await made;
      return true;
    } catch (error) {
      if (error instanceof Refusal && (await found.catch(nullIfRefused))) return false;
      // What was in the way may have gone just then.
      if (!hasStatus(error, STATUS.failure) || attempt === MKDIR_ATTEMPTS) throw error;
    }
  }
}

/** The file may be missing. A folder of that name stays. */
export async function removeFile(client: Client, path: string): Promise<void> {
  try {
    await unlessMissing(client.remove(path));
  } catch (error) {
    if (!isFolder(await client.lstat(path).catch(nullIfRefused))) throw error;
  }
}

/** Follows no link. */
export async function removeTree(client: Client, path: string): Promise<void> {
  if (!isFolder(await client.lstat(path))) return removeFile(client, path);
  for (const { name } of await readFolder(client, path)) await removeTree(client, posix.join(path, name));
  await unlessMissing(client.rmdir(path));
}

/** Shares a file or folder that we have just created. With null it does nothing. */
export async function share(client: Client, path: string, sharing: Sharing | null): Promise<void> {
  const found = sharing && (await client.stat(path));
  if (!sharing || found?.mode === undefined) return;
  const mode = sharedMode(sharing, found.mode, isFolder(found));
  // Many servers decide by themselves who has access.
  if (mode !== (found.mode & 0o7777)) await client.chmod(path, mode).catch(nullIfRefused);
}

/** Waits until a folder's entries are on the disk, where the server offers that. OpenSSH opens a folder like a file. */
export async function syncFolder(client: Client, path: string): Promise<void> {
  const handle = await client.openToRead(path).catch(nullIfRefused);
  if (!handle) return;
  const flushed = client.flush(handle);
  client.release(handle);
  await flushed.catch((error: unknown) => {
    if (!hasCode(error, "EACCES", "ENOENT")) throw error;
  });
}

/** @param moved the files that are known to have been renamed, which saves asking for their removal */
export function lockFileSystem(client: Client, sharing: Sharing | null, moved: Set<string>): LockFileSystem {
  // Another user's lock is closed to us until they have shared it.
  const patiently = <T>(call: () => Promise<T>): Promise<T> => withRetries(call, ["EACCES"]);
  return {
    makeFolder: (path) => makeFolder(client, path),
    async isFile(path) {
      const found = await client.lstat(path);
      return found !== null && !isFolder(found);
    },
    list: async (folder) => (await patiently(() => readFolder(client, folder))).map(({ name }) => name),
    async moveInto(folder, name, from) {
      await share(client, folder, sharing);
      if ((await unlessMissing(patiently(() => client.rename(from, `${folder}/${name}`)))) !== null) moved.add(from);
    },
    async removeFile(path) {
      if (!moved.delete(path)) await patiently(() => removeFile(client, path));
    },
    removeTree: (path) => removeTree(client, path),
    async removeFolder(path) {
      try {
        return (await unlessMissing(client.rmdir(path))) === null ? "missing" : "removed";
      } catch (error) {
        if (!(error instanceof Refusal) || error.code === "EACCES") throw error;
        return "not-empty";
      }
    },
  };
}
