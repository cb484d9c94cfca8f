// On some malformed messages openpgp's streams wait for each other for ever: a packet that fails is left unread, and
// the error is held back until the integrity check behind it. It has no way to tell us, so we notice the silence.
import { randomBytes } from "node:crypto";
import { inBackground } from "../support/async.js";
import { type ByteSource, chunksOf } from "../support/bytes.js";

const ROUND_MS = 100;
const SILENT_ROUNDS = 50;

/**
 * Fails a decryption that neither reads, waits for its input, nor writes. It counts rounds through the event loop and
 * the thread pool, where openpgp's own work queues, so a busy or suspended machine does not look like a stall.
 */
export class StallGuard {
  /** Set once the input has failed, which openpgp would make look like a fault of the message. */
  inputFailure: { error: unknown } | undefined;
  #silentRounds = 0;
  #awaitsInput = false;

  /** The input, for one that may keep openpgp waiting. */
  async *input(source: ByteSource): AsyncGenerator<Buffer> {
    try {
      this.#awaitsInput = true;
      for await (const chunk of chunksOf(source)) {
        this.#awaitsInput = false;
        this.#silentRounds = 0;
        yield chunk;
        this.#awaitsInput = true;
      }
    } catch (error) {
      this.inputFailure = { error };
      throw error;
    } finally {
      this.#awaitsInput = false;
    }
  }

  /** Time that the caller takes between chunks does not count. */
  async *output(chunks: AsyncGenerator<Buffer>): AsyncGenerator<Buffer> {
    try {
      for (let next = await this.#watch(chunks.next()); !next.done; next = await this.#watch(chunks.next()))
        yield next.value;
    } finally {
      // A stalled generator never returns.
      inBackground(chunks.return(undefined));
    }
  }

  #watch<T>(work: Promise<T>): Promise<T> {
    let timer: NodeJS.Timeout | undefined;
    let settled = false;
    this.#silentRounds = 0;
    return new Promise<T>((resolve, reject) => {
      const round = (): void => {
        if (settled) return;
        this.#silentRounds = this.#awaitsInput ? 0 : this.#silentRounds + 1;
        if (this.#silentRounds > SILENT_ROUNDS) reject(new Error("The message cannot be read to its end"));
        else timer = setTimeout(() => randomBytes(1, round), ROUND_MS);
      };
      round();
      work.then(resolve, reject);
    }).finally(() => {
      settled = true;
      clearTimeout(timer);
    });
  }
}
