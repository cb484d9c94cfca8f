import { createHash } from "node:crypto";
import { type FileHandle, open } from "node:fs/promises";
import type { ObjectFormat } from "../git/names.js";
import { UsageError } from "../support/errors.js";

/** How git packs a bundle's objects. What is left out follows the repository's config. */
export interface PackConfig {
  /** zlib's level, from 0 to 9. It applies to objects that are not reused. */
  readonly compression?: number;
  /** How many objects are compared in search of a delta; 0 makes none. */
  readonly window?: number;
  /** The longest chain of deltas. */
  readonly depth?: number;
  /** 0 uses every core. */
  readonly threads?: number;
  /** `false` searches for all deltas afresh. */
  readonly reuseDeltas?: boolean;
  /** `false` also compresses every object afresh. */
  readonly reuseObjects?: boolean;
}

export const PACK_HEADER_BYTES = 12;
const PACK_SIGNATURE = Buffer.from("PACK\0\0\0\x02");
const LIMITS = [
  ["compression", 9],
  ["window", 1_000_000],
  ["depth", 4095],
  ["threads", 1024],
] as const;

export function packFlagsOf(config: PackConfig): string[] {
  const numbers = LIMITS.flatMap(([name, limit]) => {
    const value = config[name];
    if (value === undefined) return [];
    if (Number.isInteger(value) && value >= 0 && value <= limit) return [`--${name}=${value}`];
    throw new UsageError("INVALID_ARGUMENT", `The pack setting ${name} must be a whole number from 0 to ${limit}.`);
  });
  return [
    ...numbers,
    ...(config.reuseDeltas === false ? ["--no-reuse-delta"] : []),
    ...(config.reuseObjects === false ? ["--no-reuse-object"] : []),
  ];
}

export function countObjects(packHeader: Buffer): number {
  return packHeader.readUInt32BE(PACK_SIGNATURE.length);
}

/** One pack with the entries of all these files, untouched: a delta finds its base by distance or by id. */
export async function* joinPacks(paths: readonly string[], format: ObjectFormat): AsyncGenerator<Buffer> {
  const packs: { path: string; file: FileHandle; header: Buffer }[] = [];
  try {
    for (const path of paths) {
      const header = Buffer.alloc(PACK_HEADER_BYTES);
      const file = await open(path).catch((cause: unknown) => Promise.reject(notAPack(path, cause)));
      packs.push({ path, file, header });
      await file.read(header, 0, header.length, 0).catch(() => {});
      if (!header.subarray(0, PACK_SIGNATURE.length).equals(PACK_SIGNATURE)) throw notAPack(path);
    }
    const joined = Buffer.concat([PACK_SIGNATURE], PACK_HEADER_BYTES);
    joined.writeUInt32BE(
      packs.reduce((sum, { header }) => sum + countObjects(header), 0),
      PACK_SIGNATURE.length,
    );
    const checksum = createHash(format).update(joined);
    yield joined;
    for (const { path, file, header } of packs) {
      const own = createHash(format).update(header);
      const trailer = Buffer.alloc(format === "sha1" ? 20 : 32);
      const end = (await file.stat()).size - trailer.length;
      const range = { start: header.length, end: end - 1, autoClose: false };
      for await (const chunk of end > header.length ? file.createReadStream(range) : []) {
        own.update(chunk);
        checksum.update(chunk);
        yield chunk;
      }
      // A fresh checksum must not vouch for a damaged pack.
      await file.read(trailer, 0, trailer.length, Math.max(end, 0));
      if (!own.digest().equals(trailer)) throw notAPack(path);
    }
    yield checksum.digest();
  } finally {
    await Promise.all(packs.map(({ file }) => file.close()));
  }
}

function notAPack(path: string, cause?: unknown): UsageError {
  const message = `${path} is not a whole pack of this repository's format. Check it with: git verify-pack`;
  return new UsageError("INVALID_ARGUMENT", message, { cause });
}
