// Moves the bytes of files, with enough requests under way that the line never waits for a reply.
import { allFinished, inBackground, mapAhead } from "../../support/async.js";
import { type ByteSource, cutInto, MIB } from "../../support/bytes.js";
import { StorageError, throwIfAborted, unlessMissing } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { type Client, isFile } from "./client.js";
import { brokenProtocol } from "./errors.js";

/** Twice what OpenSSH's channel lets through unacknowledged. */
const WINDOW_BYTES = 4 * MIB;
/** A whole part, so that parts arrive one after another, and the first can be used while the rest travel. */
const READ_AHEAD_BYTES = 9 * MIB;
const FIRST_READ_BYTES = 32 * 1024;

/** A regular file that is open for reading. Whoever has it must call `close`. */
export interface OpenFile {
  readonly size: number;
  /** Whole seconds. */
  readonly modified: number | undefined;
  read(signal?: AbortSignal): AsyncGenerator<Buffer>;
  close(): void;
}

/** The transfers of one connection. They share one window, first come, first served. */
export class Transfers {
  readonly #client: Client;
  readonly #waiting: (() => void)[] = [];
  #bytesUnderWay = 0;

  constructor(client: Client) {
    this.#client = client;
  }

  /** Null where there is no regular file. */
  async open(path: string): Promise<OpenFile | null> {
    const client = this.#client;
    const handle = await unlessMissing(client.openToRead(path)).catch(async (error: unknown) => {
      const found = await client.stat(path).catch(() => null);
      if (found && !isFile(found)) return null;
      throw error;
    });
    if (!handle) return null;
    let isClosed = false;
    const close = (): void => {
      if (!isClosed) client.release(handle);
      isClosed = true;
    };
    const readPiece = async (offset: number, end: number, signal: AbortSignal): Promise<Buffer[]> => {
      const pieces: Buffer[] = [];
      // A server may send less than it was asked for.
      for (let at = offset; at < end; ) {
        throwIfAborted(signal);
        // The server may have given the handle to another file by now.
        const piece = isClosed ? null : await client.read(handle, at, end - at);
        if (!piece) throw endedEarly(client, path);
        pieces.push(piece);
        at += piece.length;
      }
      return pieces;
    };
    const inWindow = this.#inWindow.bind(this);
    try {
      const asked = client.fstat(handle);
      // Most files are small, and arrive with their size.
      const start = inBackground(client.read(handle, 0, Math.min(FIRST_READ_BYTES, client.pieceBytes)));
      const attributes = await asked;
      const { size, modified } = attributes;
      if (!isFile(attributes)) {
        close();
        return null;
      }
      if (size === undefined) throw brokenProtocol(client.connection.server, "a file without its size");
      const first = await start;
      const read = async function* (signal?: AbortSignal): AsyncGenerator<Buffer> {
        if (first) yield first;
        const ahead = { width: READ_AHEAD_BYTES / client.pieceBytes, signal };
        const pieces = mapAhead(ranges(first?.length ?? 0, size, client.pieceBytes), ahead, ([from, to], signal) =>
          inWindow(to - from, () => readPiece(from, to, signal)),
        );
        for await (const piece of pieces) yield* piece;
      };
      return { size, modified, read, close };
    } catch (error) {
      close();
      throw error;
    }
  }

  /**
   * Writes a file's content.
   * @param finish sends the requests that follow the last write. It is called without waiting for the replies.
   */
  async write<T>(handle: Buffer, content: ByteSource, signal: AbortSignal, finish: () => Promise<T>): Promise<T> {
    const client = this.#client;
    let failure: { error: unknown } | undefined;
    const check = (): void => {
      if (failure) throw failure.error;
      throwIfAborted(signal);
    };
    const fail = (error: unknown): void => {
      failure ??= { error };
    };
    let offset = 0;
    let acknowledged: Promise<unknown> = Promise.resolve();
    try {
      for await (const block of content instanceof Uint8Array ? [content] : cutInto(content, WINDOW_BYTES)) {
        check();
        const start = offset;
        offset += block.length;
        const sent: Promise<void>[] = [];
        const replies = Array.from(ranges(0, block.length, client.pieceBytes), ([from, to]) => {
          const turn = this.#enter(to - from);
          const reply = turn.then(() => {
            check();
            return client.write(handle, start + from, block.subarray(from, to));
          });
          sent.push(turn.then(() => {}));
          return reply.catch(fail).finally(() => this.#leave(to - from));
        });
        acknowledged = Promise.all([acknowledged, ...replies]);
        await Promise.all(sent);
      }
      check();
      const [, result] = await allFinished([acknowledged.then(check), finish()]);
      return result;
    } catch (error) {
      fail(error);
      await acknowledged;
      throw error;
    }
  }

  async #inWindow<T>(bytes: number, request: () => Promise<T>): Promise<T> {
    await this.#enter(bytes);
    return request().finally(() => this.#leave(bytes));
  }

  #enter(bytes: number): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.push(() => {
        this.#bytesUnderWay += bytes;
        resolve();
      });
      this.#admit();
    });
  }

  #leave(bytes: number): void {
    this.#bytesUnderWay -= bytes;
    this.#admit();
  }

  #admit(): void {
    while (this.#waiting.length > 0 && this.#bytesUnderWay < WINDOW_BYTES) this.#waiting.shift()?.();
  }
}

function* ranges(start: number, end: number, step: number): Generator<[from: number, to: number]> {
  for (let from = start; from < end; from += step) yield [from, Math.min(from + step, end)];
}

function endedEarly(client: Client, path: string): StorageError {
  const file = `${printable(path)} on ${client.connection.server}`;
  return new StorageError("STORE_FAILED", `${file} ended before its size was reached. Try again.`);
}
