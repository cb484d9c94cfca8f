import { createHash } from "node:crypto";
import type { ObjectFormat } from "../names.js";

const VERSION_2_HEADER = Buffer.from("ff744f6300000002", "hex");
const FANOUT_BYTES = 256 * 4;

/** The checksum of the pack that an `.idx` file is for, which ends that pack and names it. Null if the file is not intact. */
export function packChecksumIn(index: Buffer, format: ObjectFormat): Buffer | null {
  const idBytes = idBytesOf(format);
  if (index.length < FANOUT_BYTES + 2 * idBytes) return null;
  const own = createHash(format).update(index.subarray(0, -idBytes)).digest();
  return own.equals(index.subarray(-idBytes)) ? index.subarray(-2 * idBytes, -idBytes) : null;
}

function idBytesOf(format: ObjectFormat): number {
  return format === "sha1" ? 20 : 32;
}

/** Which objects a pack holds, read from its `.idx` file of version 1 or 2. */
export class PackIndex {
  /** The ids in order, one after another. */
  readonly #ids: Buffer;
  readonly #idBytes: number;

  private constructor(ids: Buffer, idBytes: number) {
    this.#ids = ids;
    this.#idBytes = idBytes;
  }

  /** Null if the bytes are no intact index. */
  static parse(bytes: Buffer, format: ObjectFormat): PackIndex | null {
    if (!packChecksumIn(bytes, format)) return null;
    const idBytes = idBytesOf(format);
    const isVersion2 = bytes.subarray(0, VERSION_2_HEADER.length).equals(VERSION_2_HEADER);
    const table = FANOUT_BYTES + (isVersion2 ? VERSION_2_HEADER.length : 0);
    const count = bytes.readUInt32BE(table - 4);
    // Version 1 puts each object's offset before its id.
    const gap = isVersion2 ? 0 : 4;
    if (table + count * (gap + idBytes) > bytes.length - 2 * idBytes) return null;
    const ids = Buffer.alloc(count * idBytes);
    for (let index = 0; index < count; index++) {
      const from = table + index * (gap + idBytes) + gap;
      bytes.copy(ids, index * idBytes, from, from + idBytes);
    }
    return new PackIndex(ids, idBytes);
  }

  get size(): number {
    return this.#ids.length / this.#idBytes;
  }

  has(id: string): boolean {
    const wanted = Buffer.from(id, "hex");
    let [low, high] = [0, this.size];
    while (low < high) {
      const middle = (low + high) >>> 1;
      const order = wanted.compare(this.#ids, middle * this.#idBytes, (middle + 1) * this.#idBytes);
      if (order === 0) return true;
      if (order < 0) high = middle;
      else low = middle + 1;
    }
    return false;
  }
}
