import { readFile } from "node:fs/promises";
import type { Socket } from "node:net";

/** A row's local port, remote port and send queue, in hex, for a connection that is established (01). */
const ROW = /^ *\d+: \w+:(\w+) \w+:(\w+) 01 (\w+):/gm;

/**
 * How many bytes each socket has yet to get acknowledged. Node has no call for it. Linux lists it; elsewhere the answer
 * is undefined.
 */
export async function readSendQueues(): Promise<(socket: Socket) => number | undefined> {
  const tables = ["/proc/net/tcp", "/proc/net/tcp6"].map((path) => readFile(path, "latin1").catch(() => ""));
  const queues = new Map<string, number | undefined>();
  for (const row of (await Promise.all(tables)).join("\n").matchAll(ROW)) {
    const [local, remote, queued] = row.slice(1).map((hex) => Number.parseInt(hex, 16));
    queues.set(`${local} ${remote}`, queued);
  }
  return (socket: Socket): number | undefined => queues.get(`${socket.localPort} ${socket.remotePort}`);
}
