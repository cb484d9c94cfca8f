// The manifest lists only indexes. An index names packs, and a pack is LFS files joined end to end.
import * as z from "zod/mini";
import { isOid, type LfsPointer } from "../../../../lfs/pointers.js";
import { decodeText, splitLines } from "../../../../support/text.js";
import { fileFields } from "../../manifest/codec.js";
import type { StoredFile } from "../../manifest/manifest.js";

/** Of indexes and packs alike, so that their names tell the store nothing more. */
export const LFS_KIND = "git-lfs";

export type PackedFile = readonly [oid: string, size: number];

/** Like the manifest's objects, it may carry the fields of later releases. */
export interface LfsPack extends StoredFile {
  /** When its files were stored, in seconds since 1970. */
  readonly time: number;
  readonly files: readonly PackedFile[];
}

const isPackedFile = (file: unknown): boolean =>
  Array.isArray(file) && isOid(file[0]) && Number.isSafeInteger(file[1]) && file[1] >= 0;

const packSchema = z.looseObject({
  ...fileFields,
  kind: z.literal(LFS_KIND),
  time: z.int(),
  files: z.custom<PackedFile[]>((files) => Array.isArray(files) && files.every(isPackedFile)),
});

export function indexesOf(files: readonly StoredFile[]): StoredFile[] {
  return files.filter(({ kind }) => kind === LFS_KIND);
}

export function encodeIndex(packs: readonly LfsPack[]): Buffer {
  return Buffer.concat(packs.map((pack) => Buffer.from(`${JSON.stringify(pack)}\n`)));
}

/** Null if it is malformed. */
export function decodeIndex(bytes: Buffer): LfsPack[] | null {
  try {
    return splitLines(decodeText(bytes)).map((line) => packSchema.parse(JSON.parse(line)));
  } catch {
    // The parsers' own messages may quote keys.
    return null;
  }
}

export function countFiles(packs: readonly LfsPack[]): number {
  return packs.reduce((count, pack) => count + pack.files.length, 0);
}

export function pointersOf(packs: readonly LfsPack[]): LfsPointer[] {
  return packs.flatMap((pack) => pack.files.map(([oid, size]) => ({ oid, size })));
}

export function holdsAny(pack: LfsPack, oids: Pick<ReadonlySet<string>, "has">): boolean {
  return pack.files.some(([oid]) => oids.has(oid));
}

/** Those of `pointers` whose files none of `packs` has. */
export function notIn(packs: readonly LfsPack[], pointers: readonly LfsPointer[]): LfsPointer[] {
  const packed = new Set(packs.flatMap((pack) => pack.files.map(([oid]) => oid)));
  return pointers.filter(({ oid }) => !packed.has(oid));
}

/** For comparing lists of files. */
export function idsOf(files: readonly StoredFile[]): string {
  return files.map(({ id }) => id).join();
}

/**
 * Release 0.1.0 learns that its clone is behind only from parts among the bundles. So an index that comes without a bundle
 * has this empty part there, or that release's `repair` could put back a manifest without the index.
 */
export function markerOf({ id, sequence }: StoredFile): StoredFile {
  return { id, kind: "bundle", sequence, parts: [{ size: 0, sha256: "" }] };
}
