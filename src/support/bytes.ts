import { createHash, randomBytes } from "node:crypto";

/** Bytes at once, or as they come. A Node `Readable` is one of these. */
export type ByteSource = Uint8Array | AsyncIterable<Uint8Array>;

export const MIB: number = 1024 * 1024;

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export async function* chunksOf(source: ByteSource): AsyncGenerator<Buffer> {
  if (source instanceof Uint8Array) yield asBuffer(source);
  else for await (const chunk of source) yield asBuffer(chunk);
}

export interface SizeLimit {
  readonly maxBytes: number;
  readonly tooLarge: () => Error;
}

/** Reads a source whole, and stops reading as soon as it passes `limit`. */
export async function collect(source: ByteSource, limit?: SizeLimit): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of chunksOf(source)) {
    size += chunk.length;
    if (limit && size > limit.maxBytes) throw limit.tooLarge();
    chunks.push(chunk);
  }
  return chunks.length === 1 && chunks[0] ? chunks[0] : Buffer.concat(chunks, size);
}

/** Reads a source whole into `buffer`, which must suffice. Unlike {@link collect} it keeps no chunk, so their memory is reused. */
export async function collectInto(buffer: Buffer, source: ByteSource): Promise<Buffer> {
  let size = 0;
  for await (const chunk of chunksOf(source)) {
    buffer.set(chunk, size);
    size += chunk.length;
  }
  return buffer.subarray(0, size);
}

/** Pieces of exactly `pieceBytes`, but for the last. */
export async function* cutInto(content: ByteSource, pieceBytes: number): AsyncGenerator<Buffer> {
  let chunks: Buffer[] = [];
  let size = 0;
  for await (let chunk of chunksOf(content)) {
    while (size + chunk.length >= pieceBytes) {
      const room = pieceBytes - size;
      const piece = Buffer.concat([...chunks, chunk.subarray(0, room)]);
      [chunk, chunks, size] = [chunk.subarray(room), [], 0];
      yield piece;
    }
    chunks.push(chunk);
    size += chunk.length;
  }
  if (size > 0) yield Buffer.concat(chunks);
}

export function sha256(data: Uint8Array | string): string {
  return createHash("sha256").update(data).digest("hex");
}

/** 128 random bits in hex. */
export function randomId(): string {
  return randomBytes(16).toString("hex");
}
