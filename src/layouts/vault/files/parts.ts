// Immutable files as parts: bounded memory, parallel transfer, and bytes that are checked before they are decrypted.
import { createSessionKey, decryptWithKey, encryptInParts, SLICE_BYTES } from "../../../crypto/messages.js";
import { anySignal, inBackground, mapAhead, toArray } from "../../../support/async.js";
import { type ByteSource, chunksOf, collect, cutInto, MIB, randomId, sha256 } from "../../../support/bytes.js";
import { hasCode, IntegrityError, isPackhorseError, type PackhorseError } from "../../../support/errors.js";
import { meterBytes } from "../../../support/progress.js";
import { capabilitiesOf } from "../../../transport/storage/database.js";
import { remoteLabel, type Store } from "../../shared/context.js";
import { isEncrypted, type Manifest, type StoredFile, sizeOf } from "../manifest/manifest.js";

export const PART_BYTES: number = 8 * MIB;
/** Only smaller files are worth a merge. */
export const SMALL_FILE_BYTES: number = PART_BYTES / 2;
export const PARTS_IN_FLIGHT = 4;
const SMALL_PARTS_IN_FLIGHT = 16;

/** How much plaintext goes into one part at this store. */
function partBytesFor({ database }: Store): number {
  const half = (capabilitiesOf(database).maxRequestSize ?? Number.POSITIVE_INFINITY) / 2;
  return Math.min(PART_BYTES, Math.max(1, Math.floor(half / SLICE_BYTES)) * SLICE_BYTES);
}

/** Relative to `objects/`. */
export function partPath(file: Pick<StoredFile, "kind" | "sequence" | "id">, index: number): string {
  return `${file.kind}/${file.sequence}-${file.id}-${index}`;
}

export function partPathsOf(files: readonly StoredFile[]): string[] {
  return files.flatMap((file) => file.parts.map((_, index) => partPath(file, index)));
}

/** The sequence in the name of a part of any kind, given relative to `objects/`; null for any other file. */
export function sequenceOfPart(path: string): number | null {
  const sequence = /^[a-z][a-z0-9-]*\/(\d+)-[0-9a-f]{32}-\d+$/.exec(path)?.[1];
  return sequence === undefined ? null : Number(sequence);
}

export interface UploadTarget {
  readonly kind: string;
  /** Of the manifest that the writer has read. */
  readonly sequence: number;
  readonly encrypted: boolean;
  /** False has a store send the parts at once, though it could let them wait for the manifest. */
  readonly deferrable?: boolean;
  /** Parts are made at once, but none is sent before this resolves. */
  readonly permitted?: Promise<unknown>;
  /** Hears the size of each part that has been stored. */
  readonly onSent?: (bytes: number) => void;
}

export interface Upload<T extends StoredFile> {
  /** Known as soon as the last part is made, so that a manifest can be signed while the parts travel. */
  readonly file: Promise<T>;
  /** No manifest that lists the file may be stored before this resolves. */
  readonly sent: Promise<void>;
}

export function uploadFile(
  store: Store,
  content: ByteSource,
  target: UploadTarget,
  signal: AbortSignal = store.signal,
): Upload<StoredFile> {
  const { kind, sequence, encrypted, deferrable = true, permitted, onSent } = target;
  const key = encrypted ? createSessionKey() : undefined;
  const parts: { size: number; sha256: string }[] = [];
  const file = { id: randomId(), kind, sequence, ...(key && { key }), parts };
  let onLastPart = (): void => {};
  const made = new Promise<void>((resolve) => {
    onLastPart = resolve;
  });
  const partBytes = partBytesFor(store);
  async function* makeParts(): AsyncGenerator<{ path: string; stored: Buffer }> {
    for await (const stored of key ? encryptInParts(key, content, partBytes) : cutInto(content, partBytes)) {
      parts.push({ size: stored.length, sha256: sha256(stored) });
      yield { path: partPath(file, parts.length - 1), stored };
    }
    onLastPart();
  }
  const writes = mapAhead(makeParts(), { width: PARTS_IN_FLIGHT, signal }, async ({ path, stored }, signal) => {
    await permitted;
    await store.database.writeFile(path, stored, { signal, deferrable });
    onSent?.(stored.length);
  });
  const sent = inBackground(toArray(writes).then(() => {}));
  return { file: inBackground(Promise.race([made, sent]).then(() => file)), sent };
}

function partError(store: Store, path: string, code: "PART_MISSING" | "PART_DAMAGED", finding: string): IntegrityError {
  return new IntegrityError(
    code,
    `The file objects/${path} at ${store.uri} ${finding}. Restore it from a backup, or in a clone that has the ` +
      `history run: git packhorse repair ${remoteLabel(store)}`,
  );
}

export function isDamage(error: unknown): error is PackhorseError {
  return isPackhorseError(error) && hasCode(error, "PART_MISSING", "PART_DAMAGED");
}

export function damagedPart(store: Store, file: StoredFile, index: number, finding: string): IntegrityError {
  return partError(store, partPath(file, index), "PART_DAMAGED", finding);
}

export interface PartOptions {
  readonly signal: AbortSignal;
  /** The files that will be read after this one. */
  readonly upcoming?: () => readonly StoredFile[];
}

/** Downloads one part and checks its hash; its plaintext then comes as it is read. Throws `PART_MISSING` or `PART_DAMAGED`. */
export async function readPart(
  store: Store,
  file: StoredFile,
  index: number,
  { signal, upcoming }: PartOptions,
): Promise<ByteSource> {
  const path = partPath(file, index);
  const damaged = (): IntegrityError =>
    damagedPart(store, file, index, "is not what the manifest lists: it was changed, cut or swapped");
  const laterParts = (): string[] => partPathsOf([file, ...(upcoming?.() ?? [])]).slice(index + 1);
  // A part never changes, so any sight of it is as good as the latest.
  const stream = await store.database.open(path, { signal, allowStale: true, upcoming: laterParts });
  if (!stream) throw partError(store, path, "PART_MISSING", "is missing");
  const stored = await collect(stream, { maxBytes: file.parts[index]?.size ?? 0, tooLarge: damaged });
  if (sha256(stored) !== file.parts[index]?.sha256) throw damaged();
  async function* decrypted(key: string): AsyncGenerator<Buffer> {
    try {
      yield* decryptWithKey(key, stored);
    } catch {
      throw damagedPart(store, file, index, "does not open with its key");
    }
  }
  return file.key === undefined ? stored : decrypted(file.key);
}

/** One file's content, without progress. */
export async function* readFile(
  store: Store,
  file: StoredFile,
  { signal = store.signal, upcoming }: Partial<PartOptions> = {},
): AsyncGenerator<Buffer> {
  const parts = mapAhead(file.parts.keys(), { width: PARTS_IN_FLIGHT, signal }, (index, signal) =>
    readPart(store, file, index, { signal, upcoming }),
  );
  for await (const part of parts) yield* chunksOf(part);
}

export function filesAfter(file: StoredFile, files: readonly StoredFile[]): PartOptions["upcoming"] {
  return () => files.slice(files.indexOf(file) + 1);
}

interface DownloadOptions<T extends StoredFile> {
  /** For progress. */
  readonly task?: string;
  /** In place of {@link readPart}. A part that it answers null for ends its file's content. */
  readonly read?: (store: Store, file: T, index: number, options: PartOptions) => Promise<ByteSource | null>;
}

/** Hands each file's content to `consume`, in order, while later parts are already on their way. */
export async function downloadFiles<T extends StoredFile>(
  store: Store,
  files: readonly T[],
  consume: (content: AsyncIterable<Uint8Array>, file: T) => Promise<void>,
  { task = "Receiving bundles", read = readPart }: DownloadOptions<T> = {},
): Promise<void> {
  const meter = meterBytes(store.monitor, task, sizeOf(files));
  const wanted = files.flatMap((file) => file.parts.map(({ size }, index) => ({ file, index, size })));
  const weigh = ({ size }: { size: number }): number =>
    Math.max(size / PART_BYTES, PARTS_IN_FLIGHT / SMALL_PARTS_IN_FLIGHT);
  const stop = new AbortController();
  const ahead = { width: PARTS_IN_FLIGHT, weigh, signal: anySignal(store.signal, stop.signal) };
  let received = 0;
  // git cannot start without the first part, so a large one has the network to itself.
  let first: Promise<unknown> | null | undefined;
  const parts = mapAhead(wanted, ahead, async ({ file, index, size }, signal) => {
    if (first) await first;
    const reading = read(store, file, index, { signal, upcoming: filesAfter(file, files) });
    if (first === undefined) first = size >= PART_BYTES ? reading : null;
    const part = await reading;
    meter.add(size);
    if (++received === wanted.length) meter.finish();
    return part;
  });
  try {
    for (const file of files) {
      let left = file.parts.length;
      const next = async (): Promise<ByteSource | null> => {
        left--;
        return (await parts.next()).value;
      };
      async function* content(): AsyncGenerator<Uint8Array> {
        while (left > 0) {
          const part = await next();
          if (!part) return;
          yield* chunksOf(part);
        }
      }
      await consume(content(), file);
      // Keeps the next file in step, should the consumer have stopped early.
      while (left > 0) await next();
    }
  } finally {
    stop.abort();
    await parts.return(undefined);
  }
}

/** Whether an upload may still be listed: below the floor, `gc` may have deleted its parts. */
export function isListable(file: StoredFile, manifest: Manifest): boolean {
  return file.sequence >= manifest.floor && (file.key !== undefined) === isEncrypted(manifest);
}
