// openpgp inflates through Node's DecompressionStream, which takes in up to a gigabyte ahead of its reader.
import { pipeline, Readable } from "node:stream";
import { createInflate, createInflateRaw } from "node:zlib";
import type * as OpenPgp from "openpgp";
import { type ByteSource, chunksOf } from "../support/bytes.js";
import { toWebStream } from "./openpgp.js";

const CHUNK_BYTES = 256 * 1024;

/** What openpgp's types leave out of a compressed packet. */
interface CompressedPacket {
  algorithm: number;
  compressed: unknown;
  decompress(config: OpenPgp.Config): Promise<void>;
}

/** For `additionalAllowedPackets`: a compressed packet that reads only as fast as its content is taken. */
export function compressionWithBackpressure(openpgp: typeof OpenPgp): OpenPgp.Config["additionalAllowedPackets"] {
  const { zip, zlib, uncompressed } = openpgp.enums.compression;
  const Base = openpgp.CompressedDataPacket as unknown as { new (): CompressedPacket; tag: OpenPgp.enums.packet };
  class BackpressurePacket extends Base {
    override decompress(config: OpenPgp.Config): Promise<void> {
      if (this.algorithm === zip || this.algorithm === zlib) {
        const inflate = (this.algorithm === zip ? createInflateRaw : createInflate)({ chunkSize: CHUNK_BYTES });
        const input = Readable.from(chunksOf(this.compressed as ByteSource), { objectMode: false });
        // A failure reaches the reader through the stream.
        this.compressed = toWebStream(pipeline(input, inflate, () => {}));
        this.algorithm = uncompressed;
      }
      // One compressed packet may not hold another.
      return super.decompress({ ...config, additionalAllowedPackets: [] });
    }
  }
  return [BackpressurePacket];
}
