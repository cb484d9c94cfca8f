import { readFile } from "node:fs/promises";
import type { Socket } from "node:net";
import { MIB } from "../../../support/bytes.js";

/** One request and its reply, as far as they have come. */
export interface Transfer {
  socket: Socket | undefined;
  /** Bytes that the system has taken from us, and that no reply has yet confirmed. */
  unconfirmed: number;
  /** Whether some of the request's body is still with us. */
  isSending: boolean;
  /** False while it is our own reader that holds things up. */
  isWaiting(): boolean;
  fail(error: Error): void;
}

interface Reading {
  counted: number;
  queued: number | undefined;
  silentMs: number;
}

export class StallError extends Error {
  /** The name by which the AWS SDK knows a time-out. */
  override readonly name = "TimeoutError";
  /** Whether it took much longer than the time-out to be sure of it. */
  readonly wasSlow: boolean;

  constructor(wasSlow = false) {
    super("the connection stalled");
    this.wasSlow = wasSlow;
  }
}

const CHECKS_PER_TIMEOUT = 4;
const LEAST_MS_PER_MIB = 2000;
/** A full buffer takes more once about a third of it has drained, and systems give a socket up to 4 MiB. */
const REFILL_BYTES = 2 * MIB;

/**
 * Fails transfers when nothing moves. They share one line, so while any of them moves, none has stalled. An upload goes
 * on moving unobserved, in the buffers of the system and of proxies, so those bytes are given time to drain.
 */
export class StallWatch {
  readonly #timeoutMs: number;
  readonly #readings = new Map<Transfer, Reading>();
  #timer: NodeJS.Timeout | undefined;

  /** @param timeoutMs 0 waits for ever */
  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
  }

  add(transfer: Transfer): void {
    if (this.#timeoutMs === 0) return;
    this.#readings.set(transfer, { counted: -1, queued: undefined, silentMs: 0 });
    if (!this.#timer) this.#schedule();
  }

  remove(transfer: Transfer): void {
    this.#readings.delete(transfer);
  }

  // Checks are counted and no clock is read, so a process that was busy or suspended does not blame the network.
  #schedule(): void {
    const intervalMs = this.#timeoutMs / CHECKS_PER_TIMEOUT;
    this.#timer = setTimeout(async () => {
      await this.#check(intervalMs);
      this.#timer = undefined;
      if (this.#readings.size > 0) this.#schedule();
    }, intervalMs).unref();
  }

  async #check(intervalMs: number): Promise<void> {
    const isUploading = [...this.#readings.keys()].some(({ unconfirmed }) => unconfirmed > 0);
    const queueOf = isUploading ? await readSendQueues() : undefined;
    let hasMoved = false;
    let bufferedBytes = 0;
    for (const [{ socket, unconfirmed, isSending }, reading] of this.#readings) {
      const counted = unconfirmed + (socket?.bytesRead ?? 0);
      const queued = socket && unconfirmed > 0 ? queueOf?.(socket) : undefined;
      hasMoved ||= counted !== reading.counted || (queued ?? 0) < (reading.queued ?? 0);
      Object.assign(reading, { counted, queued });
      bufferedBytes += isSending || queued ? Math.min(unconfirmed, REFILL_BYTES) : unconfirmed;
    }
    const drainMs = (bufferedBytes / MIB) * Math.max(LEAST_MS_PER_MIB, this.#timeoutMs / 2);
    for (const [transfer, reading] of this.#readings) {
      reading.silentMs = hasMoved || !transfer.isWaiting() ? 0 : reading.silentMs + intervalMs;
      if (reading.silentMs >= this.#timeoutMs + drainMs) transfer.fail(new StallError(drainMs > this.#timeoutMs));
    }
  }
}

/** A row's local port, remote port and send queue, in hex, for a connection that is established (01). */
const ROW = /^ *\d+: \w+:(\w+) \w+:(\w+) 01 (\w+):/gm;

/**
 * How many bytes each socket has yet to get acknowledged. Node has no call for it. Linux lists it; elsewhere the answer
 * is undefined.
 */
async function readSendQueues(): Promise<(socket: Socket) => number | undefined> {
  const tables = ["/proc/net/tcp", "/proc/net/tcp6"].map((path) => readFile(path, "latin1").catch(() => ""));
  const queues = new Map<string, number | undefined>();
  for (const row of (await Promise.all(tables)).join("\n").matchAll(ROW)) {
    const [local, remote, queued] = row.slice(1).map((hex) => Number.parseInt(hex, 16));
    queues.set(`${local} ${remote}`, queued);
  }
  return (socket: Socket): number | undefined => queues.get(`${socket.localPort} ${socket.remotePort}`);
}
