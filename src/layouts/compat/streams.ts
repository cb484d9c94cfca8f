import { type ByteSource, chunksOf } from "../../support/bytes.js";

/** A stream whose beginning has been looked at. */
export interface Peeked extends AsyncDisposable {
  /** At least the bytes asked for, unless the stream is shorter. */
  readonly start: Buffer;
  /** All of the stream, `start` included. */
  readonly content: AsyncIterable<Buffer>;
}

export async function peek(source: ByteSource, length: number): Promise<Peeked> {
  const chunks = chunksOf(source);
  let start: Buffer = Buffer.alloc(0);
  while (start.length < length) {
    const next = await chunks.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  async function* replay(): AsyncGenerator<Buffer> {
    yield start;
    yield* chunks;
  }
  return {
    start,
    content: replay(),
    async [Symbol.asyncDispose](): Promise<void> {
      await chunks.return(undefined);
    },
  };
}
