// Parts that no manifest lists: uploads under way, those of crashed pushes, and what merges have replaced.
import { mapAhead } from "../../../support/async.js";
import { randomId } from "../../../support/bytes.js";
import { hasCode, messageOf } from "../../../support/errors.js";
import { capabilitiesOf } from "../../../transport/storage/database.js";
import { type Store, warnUrgently } from "../../shared/context.js";
import { PROBE_PATH } from "../../shared/probe.js";
import type { Inventory } from "../files/inventory.js";
import { FILE_KINDS } from "../files/kinds.js";
import { sequenceOfPart } from "../files/parts.js";
import type { Manifest } from "../manifest/manifest.js";

export const DAY_MS: number = 24 * 60 * 60 * 1000;
const DELETES_IN_FLIGHT = 16;

export interface PartInStore {
  /** Relative to `objects/`. */
  readonly path: string;
  readonly sequence: number;
  readonly size: number;
  /** Milliseconds since 1970, by the store's clock. */
  readonly modified: number;
}

/** Every file that is named as a part of a known kind, and no other. */
export async function listParts({ database, signal }: Store): Promise<PartInStore[]> {
  const parts: PartInStore[] = [];
  for (const kind of FILE_KINDS) {
    for await (const { path: name, size, modified } of database.list(`${kind.name}/`, { signal })) {
      const path = `${kind.name}/${name}`;
      const sequence = sequenceOfPart(path);
      if (sequence !== null) parts.push({ path, sequence, size, modified: modified.getTime() });
    }
  }
  return parts;
}

export function unlistedAmong(parts: readonly PartInStore[], { isListed }: Inventory): PartInStore[] {
  return parts.filter((part) => !isListed(part.path));
}

/**
 * The floor for the manifest after `current`. It rises only as far as there are parts to delete, since each step may
 * make a writer upload again, and never past a recent one. Nothing tells the parts that a merge has replaced from an upload under way,
 * so they too wait until they are no longer recent.
 */
export function nextFloor(
  current: Manifest,
  unlisted: readonly PartInStore[],
  isRecent: (part: PartInStore) => boolean,
): number {
  const limit = unlisted.filter(isRecent).reduce((low, part) => Math.min(low, part.sequence), current.sequence + 1);
  return unlisted
    .filter((part) => part.sequence < limit)
    .reduce((floor, part) => Math.max(floor, part.sequence + 1), current.floor);
}

/**
 * Whether a part may belong to a push that is still under way. At a store without times, it may until some other change
 * has been committed.
 * @param now by the store's clock
 */
export function isRecentPart({ database }: Store, current: Manifest, part: PartInStore, now: number): boolean {
  return capabilitiesOf(database).lacksTimes ? part.sequence >= current.sequence : now - part.modified < DAY_MS;
}

/** The time that the store puts on a file written now. Ages by our own clock would be off by the difference. */
export async function readStoreClock({ database, signal }: Store): Promise<number | undefined> {
  await database.writeFile(PROBE_PATH, Buffer.from(`${randomId()}\n`), { signal });
  for await (const file of database.list("../", { signal })) {
    if (`../${file.path}` === PROBE_PATH) return file.modified.getTime();
  }
  return undefined;
}

export async function deleteParts(store: Store, paths: readonly string[]): Promise<void> {
  const capabilities = capabilitiesOf(store.database);
  if (capabilities.deleteFiles && paths.length > 0) return capabilities.deleteFiles(paths, { signal: store.signal });
  let completed = 0;
  const deletions = mapAhead(paths, { width: DELETES_IN_FLIGHT, signal: store.signal }, (path, signal) =>
    store.database.deleteFile(path, { signal }),
  );
  for await (const _ of deletions) {
    const done = ++completed === paths.length;
    store.monitor?.progress?.({ task: "Deleting parts", unit: "objects", completed, total: paths.length, done });
  }
}

/** Has the store drop what it keeps of deleted files. Undefined for a store that keeps nothing. */
export async function dropHistory(store: Store): Promise<boolean | undefined> {
  const capabilities = capabilitiesOf(store.database);
  if (!capabilities.dropHistory) return undefined;
  try {
    await capabilities.dropHistory({ signal: store.signal });
    return true;
  } catch (error) {
    if (hasCode(error, "ABORTED")) throw error;
    const finding =
      "The vault is whole, but the store keeps its earlier states: no space was freed, and nothing purged.";
    warnUrgently(store, `${finding} ${messageOf(error)}`);
    return false;
  }
}

export function bytesOf(parts: readonly PartInStore[]): number {
  return parts.reduce((sum, part) => sum + part.size, 0);
}
