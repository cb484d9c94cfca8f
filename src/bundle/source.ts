import { Readable } from "node:stream";
import { finished } from "node:stream/promises";
import { asBuffer, type ByteSource, chunksOf } from "../support/bytes.js";
import { throwIfAborted, UsageError } from "../support/errors.js";
import { unlessAborted, Watchdog } from "../support/interruption.js";

/** Reads someone else's bytes so that a source that stalls can be given up. */
export class SourceReader {
  readonly #stream: Readable | undefined;
  readonly #chunks: AsyncIterator<Uint8Array | string>;
  readonly #watchdog: Watchdog;
  readonly #closing = new AbortController();
  readonly #unread: Buffer[] = [];
  /** Whether the source owes an answer to a read, which may never come. */
  #waiting = false;

  /** @param timeout seconds of silence */
  constructor(source: ByteSource, timeout?: number) {
    // Only a Node stream can be ended while a read is waiting.
    const stream = adopt(source instanceof ReadableStream ? Readable.fromWeb(source as never) : source);
    this.#stream = stream instanceof Readable ? stream : undefined;
    this.#chunks = stream instanceof Uint8Array ? chunksOf(stream) : stream[Symbol.asyncIterator]();
    this.#watchdog = new Watchdog("The bundle's source", timeout);
  }

  /** The next bytes; null at the end. */
  async read(signal?: AbortSignal): Promise<Buffer | null> {
    throwIfAborted(signal);
    const unread = this.#unread.pop();
    if (unread) return unread;
    const wait = (): Promise<IteratorResult<Uint8Array | string>> =>
      unlessAborted(this.#chunks.next(), signal, this.#watchdog.signal, this.#closing.signal);
    this.#waiting = true;
    const next = await this.#watchdog.watch(wait);
    this.#waiting = false;
    if (next.done) return null;
    if (next.value instanceof Uint8Array) return asBuffer(next.value);
    throw new UsageError("INVALID_ARGUMENT", "A bundle must be read as bytes. Open its stream without an encoding.");
  }

  /** Has the next read give these bytes again. */
  unread(bytes: Buffer): void {
    if (bytes.length > 0) this.#unread.push(bytes);
  }

  /** At least the next `count` bytes, or all that are left, without using them up. */
  async peek(count: number, signal?: AbortSignal): Promise<Buffer> {
    let start: Buffer = Buffer.alloc(0);
    while (start.length < count) {
      const chunk = await this.read(signal);
      if (chunk === null) break;
      start = start.length === 0 ? chunk : Buffer.concat([start, chunk]);
    }
    this.unread(start);
    return start;
  }

  /** All that is left. */
  async *rest(signal?: AbortSignal): AsyncGenerator<Buffer> {
    for (let chunk = await this.read(signal); chunk; chunk = await this.read(signal)) yield chunk;
  }

  async close(): Promise<void> {
    this.#closing.abort();
    const stream = this.#stream?.destroy();
    const ended = (stream ? finished(stream) : this.#chunks.return?.())?.catch(() => {});
    // A generator that is stuck in a read cannot be made to return, nor can a stream that is made of one.
    if (!this.#waiting) await ended;
  }
}

/** Checks a caller's source. A stream that fails before its first read no longer ends the process: that read throws. */
export function adopt(source: ByteSource): ByteSource {
  if (!(source instanceof Uint8Array || Symbol.asyncIterator in Object(source))) {
    throw new UsageError(
      "INVALID_ARGUMENT",
      "A bundle is read from bytes or a stream. For a path, use Transport.open.",
    );
  }
  if (source instanceof Readable) source.on("error", () => {});
  return source;
}
