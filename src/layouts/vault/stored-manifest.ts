// Downloads the manifest file. That needs none of the code that opens it, which can therefore load meanwhile.
import { inBackground } from "../../support/async.js";
import { collect, MIB, type SizeLimit, sha256 } from "../../support/bytes.js";
import { IntegrityError } from "../../support/errors.js";
import type { PlaceRecord } from "../../transport/remote/place.js";
import type { ReadOptions } from "../../transport/storage/capabilities.js";
import { isConditional } from "../../transport/storage/database.js";
import type { Store, StoreContext } from "../shared/context.js";

export const MANIFEST_PATH = "../manifest";
/** The note in which a clone keeps the last manifest that it accepted. */
export const MANIFEST_NOTE = "manifest";
export const MANIFEST_LIMIT: SizeLimit = { maxBytes: 256 * MIB, tooLarge: () => manifestTooLarge("256 MiB") };

/** The manifest file, unopened. */
export interface StoredManifest {
  readonly bytes: Buffer;
  readonly version: string;
}

/** A download that is under way. Disposing of it waits for its end. */
export interface EarlyDownload extends AsyncDisposable {
  readonly file: Promise<StoredManifest | null>;
  /** The clone's notes of the manifest as they were before it began, whatever name is asked for. */
  readonly memory: PlaceRecord;
}

export async function readStoredManifest(
  { database, signal }: Store,
  options?: Pick<ReadOptions, "allowStale">,
): Promise<StoredManifest | null> {
  if (isConditional(database)) {
    const file = await database.readVersioned(MANIFEST_PATH, { ...options, signal });
    return file && { bytes: await collect(file.content, MANIFEST_LIMIT), version: file.version };
  }
  const stream = await database.open(MANIFEST_PATH, { signal });
  const bytes = stream && (await collect(stream, MANIFEST_LIMIT));
  return bytes && { bytes, version: sha256(bytes) };
}

/** The notes are read first: what another process records after our download must not look like a rollback. */
export async function startDownload(context: StoreContext): Promise<EarlyDownload> {
  const { memory } = context;
  const [own, others] = [memory.read(MANIFEST_NOTE), memory.readOthers?.(MANIFEST_NOTE)];
  await Promise.allSettled([own, others]);
  const file = inBackground(readStoredManifest(context));
  return {
    file,
    memory: { ...memory, read: () => own, readOthers: async () => others ?? [] },
    async [Symbol.asyncDispose](): Promise<void> {
      await Promise.allSettled([file]);
    },
  };
}

export function manifestTooLarge(limit: string): IntegrityError {
  return new IntegrityError(
    "MANIFEST_TOO_LARGE",
    `The vault's manifest is past the limit of ${limit}. If you were pushing, push fewer refs or run git packhorse gc; ` +
      "if not, someone has replaced it: run git packhorse repair in an up-to-date clone.",
  );
}
