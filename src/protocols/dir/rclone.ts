// rclone's mounts cache a file by its name. If it is replaced while any process has it open, reads fail or mix the two
// contents, and the mixture may be uploaded. So on such a mount, the processes of one machine take turns with each file.
import { once as nextEvent } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer, type Server } from "node:net";
import { sleep } from "../../support/async.js";
import { sha256 } from "../../support/bytes.js";
import { hasCode, StorageError } from "../../support/errors.js";
import { resolveLinks } from "./place.js";

const POLL_MS = 10;
/** A turn may include the download of a part. */
const GIVE_UP_MINUTES = 5;
/** Some versions of Node pad a shorter address to this length, and others do not. */
const ADDRESS_BYTES = 108;

/** Only Linux says so, through `/proc`. */
export async function isOnRcloneMount(path: string): Promise<boolean> {
  const table = await readFile("/proc/self/mounts", "utf8").catch(() => "");
  const mountPoints = [...table.matchAll(/^\S+ (\S+) fuse\.rclone /gm)].map(([, escaped = ""]) =>
    escaped.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(Number.parseInt(octal, 8))),
  );
  if (mountPoints.length === 0) return false;
  const real = await resolveLinks(path);
  return mountPoints.some((mountPoint) => `${real}/`.startsWith(`${mountPoint}/`));
}

/** Runs `work` while no other caller on this machine has its turn with `file`. */
export async function withTurn<T>(file: string, signal: AbortSignal | undefined, work: () => Promise<T>): Promise<T> {
  const mutex = await acquire(file, signal);
  try {
    return await work();
  } finally {
    mutex.close();
  }
}

/** The mutex is the name of an abstract socket: it writes nothing to the mount, and ends with a killed process. */
async function acquire(file: string, signal: AbortSignal | undefined): Promise<Server> {
  const address = `\0git-packhorse-${sha256(Buffer.from(await resolveLinks(file)))}`.padEnd(ADDRESS_BYTES, "-");
  const deadline = performance.now() + GIVE_UP_MINUTES * 60_000;
  while (performance.now() < deadline) {
    // Without `exclusive`, the workers of a cluster would share one socket.
    const server = createServer((socket) => socket.destroy()).listen({ path: address, exclusive: true });
    try {
      await nextEvent(server, "listening");
      return server;
    } catch (error) {
      if (!hasCode(error, "EADDRINUSE")) throw error;
    }
    await sleep(POLL_MS * (0.5 + Math.random()), signal);
  }
  throw new StorageError(
    "STORE_FAILED",
    `Another process has kept ${file} to itself for ${GIVE_UP_MINUTES} minutes. Resume or end it, then try again.`,
  );
}
