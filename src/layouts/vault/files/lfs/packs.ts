// Small files share a pack of one part, and a large one has a pack to itself. So reading a file costs at most one part
// more than the file, and dropping one rewrites at most one part.
import { createHash } from "node:crypto";
import type { LfsPointer } from "../../../../lfs/pointers.js";
import type { LfsSource } from "../../../../lfs/source.js";
import { mapAhead, toArray } from "../../../../support/async.js";
import { type ByteSource, chunksOf, collect } from "../../../../support/bytes.js";
import { IntegrityError } from "../../../../support/errors.js";
import { meterBytes } from "../../../../support/progress.js";
import type { Store } from "../../../shared/context.js";
import { isEncrypted, type Manifest, type StoredFile } from "../../manifest/manifest.js";
import { addFault, checkFiles, type Findings } from "../check.js";
import {
  filesAfter,
  PART_BYTES,
  PARTS_IN_FLIGHT,
  partPath,
  readFile,
  type UploadTarget,
  uploadFile,
} from "../parts.js";
import { encodeIndex, holdsAny, LFS_KIND, type LfsPack, markerOf, type PackedFile } from "./index-file.js";

/** Each is a line of an index, which must stay a modest string. */
const MAX_FILES_A_PACK = 50_000;
const FILES_READ_AHEAD = 16;

interface LfsContent extends LfsPointer {
  readonly content: ByteSource;
}

interface Group {
  readonly files: readonly PackedFile[];
  readonly content: ByteSource;
}

class WrongContent extends Error {}

/** Those of `pointers` that `source` has, in order. */
export async function* readFrom(
  source: LfsSource,
  pointers: readonly LfsPointer[],
  signal: AbortSignal,
): AsyncGenerator<LfsContent> {
  const weigh = ({ size }: LfsPointer): number => 1 + (FILES_READ_AHEAD * size) / PART_BYTES;
  const opened = mapAhead(pointers, { width: FILES_READ_AHEAD, weigh, signal }, async (pointer) => {
    const content = await source.open(pointer);
    return content && { ...pointer, content };
  });
  for await (const file of opened) if (file) yield file;
}

/** Each of `pointers` that lies in `packs`, once. */
export async function* takeFiles(
  store: Store,
  packs: readonly LfsPack[],
  pointers: readonly LfsPointer[],
): AsyncGenerator<LfsContent> {
  const wanted = new Set(pointers.map(({ oid }) => oid));
  const useful = packs.filter((pack) => holdsAny(pack, wanted));
  for (const pack of useful) {
    if (!holdsAny(pack, wanted)) continue;
    const content = readFile(store, pack, { upcoming: filesAfter(pack, useful) });
    for await (const file of unpack(pack, content)) if (wanted.delete(file.oid)) yield file;
  }
}

/**
 * Stores files in packs that may be added to `manifest`. One whose content is not what its id says is left out.
 * @param expected for progress
 */
export async function uploadPacks(
  store: Store,
  manifest: Manifest,
  expected: readonly LfsPointer[],
  files: AsyncIterable<LfsContent>,
  time: number = Math.floor(Date.now() / 1000),
): Promise<LfsPack[]> {
  const totalBytes = expected.reduce((sum, { size }) => sum + size, 0);
  const meter = meterBytes(store.monitor, "Sending LFS files", totalBytes);
  const target = { ...targetFor(manifest), onSent: meter.add };
  const weigh = ({ content }: Group): number => (content instanceof Uint8Array ? 1 : PARTS_IN_FLIGHT);
  const ahead = { width: PARTS_IN_FLIGHT, weigh, signal: store.signal };
  const uploads = mapAhead(groupFiles(files), ahead, async ({ files, content }, signal): Promise<LfsPack[]> => {
    const { file, sent } = uploadFile(store, content, target, signal);
    return sent.then(
      async () => [{ ...(await file), time, files }],
      (error: unknown) => (error instanceof WrongContent ? [] : Promise.reject(error)),
    );
  });
  const packs = (await toArray(uploads)).flat();
  meter.finish();
  return packs;
}

/** @param options.withMarker the commit that lists it has no new bundle */
export async function uploadIndex(
  store: Store,
  manifest: Manifest,
  packs: readonly LfsPack[],
  { withMarker }: { withMarker: boolean },
): Promise<StoredFile> {
  const upload = uploadFile(store, encodeIndex(packs), targetFor(manifest));
  await upload.sent;
  const file = await upload.file;
  if (withMarker)
    await store.database.writeFile(partPath(markerOf(file), 0), Buffer.alloc(0), {
      signal: store.signal,
      deferrable: true,
    });
  return file;
}

function targetFor(manifest: Manifest): UploadTarget {
  return { kind: LFS_KIND, sequence: manifest.sequence, encrypted: isEncrypted(manifest) };
}

async function* groupFiles(files: AsyncIterable<LfsContent>): AsyncGenerator<Group> {
  let open = { files: [] as PackedFile[], chunks: [] as Buffer[], size: 0 };
  const close = (): Group => {
    const group = { files: open.files, content: Buffer.concat(open.chunks) };
    open = { files: [], chunks: [], size: 0 };
    return group;
  };
  for await (const file of files) {
    const { oid, size } = file;
    if (size > PART_BYTES) {
      yield { files: [[oid, size]], content: checked(file) };
      continue;
    }
    if (open.size + size > PART_BYTES || open.files.length === MAX_FILES_A_PACK) yield close();
    try {
      open.chunks.push(await collect(checked(file)));
      open.files.push([oid, size]);
      open.size += size;
    } catch (error) {
      if (!(error instanceof WrongContent)) throw error;
    }
  }
  if (open.files.length > 0) yield close();
}

async function* checked({ oid, size, content }: LfsContent): AsyncGenerator<Buffer> {
  const hash = createHash("sha256");
  let left = size;
  for await (const chunk of chunksOf(content)) {
    left -= chunk.length;
    if (left < 0) break;
    hash.update(chunk);
    yield chunk;
  }
  if (left !== 0 || hash.digest("hex") !== oid) throw new WrongContent();
}

/** The files of a pack. A lone one is not held in memory. */
async function* unpack(pack: LfsPack, content: ByteSource): AsyncGenerator<LfsContent> {
  const whole = pack.files.length > 1 ? await collect(content) : null;
  let offset = 0;
  for (const [oid, size] of pack.files) {
    yield { oid, size, content: whole?.subarray(offset, offset + size) ?? content };
    offset += size;
  }
}

/** Checks every part, and every file against its id. */
export async function checkPacks(store: Store, packs: readonly LfsPack[]): Promise<Findings<LfsPack>> {
  const wrong = new Map<LfsPack, string>();
  const findings = await checkFiles(store, packs, async (content, pack) => {
    for await (const file of unpack(pack, content)) {
      try {
        for await (const _ of checked(file));
      } catch (error) {
        if (!(error instanceof WrongContent)) throw error;
        wrong.set(pack, file.oid);
      }
    }
  });
  for (const [pack, oid] of wrong)
    addFault(findings, pack, "PART_DAMAGED", (path) => `${path} does not hold the LFS file ${oid}`);
  return findings;
}

/** Upkeep drops old packs only once their successors have been read back. */
export async function readBack(store: Store, packs: readonly LfsPack[]): Promise<void> {
  const [fault] = (await checkPacks(store, packs)).damage;
  if (fault) throw notStored(store, fault.message, fault.code === "PART_MISSING" ? fault.code : "PART_DAMAGED");
}

export function notStored(store: Store, finding: string, code: "PART_MISSING" | "PART_DAMAGED"): IntegrityError {
  const message = `LFS files could not be stored anew at ${store.uri}, so nothing was changed: ${finding}. Run git packhorse verify.`;
  return new IntegrityError(code, message);
}
