// The locked keys of passphrase members: in the store, and as copies in the clone.

import { type LockedKey, MAX_LOCKED_KEY_BYTES, parseLockedKey } from "../../../../crypto/passphrase/locked-key.js";
import { mapAhead, toArray } from "../../../../support/async.js";
import { collect } from "../../../../support/bytes.js";
import { hasCode, IntegrityError, messageOf, rethrowIfAborted } from "../../../../support/errors.js";
import { type CloneRecord, cloneRecord } from "../../../../transport/remote/records.js";
import { remoteLabel, type Store, type StoreContext, warn } from "../../../shared/context.js";
import type { Manifest } from "../../manifest/manifest.js";
import { passphraseMembers } from "../roster.js";
import { isFingerprint, LOCKED_KEYS, lockedKeyPath } from "./path.js";

const READS_IN_FLIGHT = 8;
/** Members, former members that gc has yet to delete, and what interrupted commands have left. */
export const MAX_STORED_KEYS = 256;

/** Why a locked key cannot be used. */
export interface KeyFault {
  readonly code: "PART_MISSING" | "PART_DAMAGED";
  readonly message: string;
  /** Relative to the vault's root. */
  readonly file: string;
}

export function isFault(found: LockedKey | KeyFault): found is KeyFault {
  return "code" in found;
}

export function isSound(found: LockedKey | KeyFault): found is LockedKey {
  return !isFault(found);
}

/** The fingerprints of the locked keys in the store, be they members or not. It stops after `limit`. */
export async function listLockedKeys({ database, signal }: Store, limit: number = Infinity): Promise<string[]> {
  const fingerprints: string[] = [];
  for await (const { path } of database.list(LOCKED_KEYS, { signal })) {
    if (isFingerprint(path) && fingerprints.push(path) >= limit) break;
  }
  return fingerprints;
}

/** The listing that a new clone starts from. Null if it is too long to go through. */
export async function listAsReader(store: Store): Promise<string[] | null> {
  const listed = await listLockedKeys(store, MAX_STORED_KEYS + 1).catch((error: unknown) => {
    if (!hasCode(error, "ACCESS_DENIED")) throw error;
    warn(store, `A passphrase could not be looked for, since that takes a listing. ${messageOf(error)}`);
    return [];
  });
  return listed.length > MAX_STORED_KEYS ? null : listed;
}

/** @param others the keys that will be read next */
export async function downloadLockedKey(
  { database, signal }: Store,
  fingerprint: string,
  others: readonly string[] = [],
): Promise<LockedKey | KeyFault> {
  const path = lockedKeyPath(fingerprint);
  const file = `objects/${path}`;
  const stream = await database.open(path, { signal, allowStale: true, upcoming: () => others.map(lockedKeyPath) });
  if (!stream) return { code: "PART_MISSING", message: `${file} is missing`, file };
  const tooLarge = new IntegrityError("PART_DAMAGED", "is far too large");
  const found = await collect(stream, { maxBytes: MAX_LOCKED_KEY_BYTES, tooLarge: () => tooLarge }).then(
    (bytes) => parseLockedKey(bytes, fingerprint),
    (error: unknown) => (error === tooLarge ? tooLarge.message : Promise.reject(error)),
  );
  return typeof found === "string" ? { code: "PART_DAMAGED", message: `${file} ${found}`, file } : found;
}

/** From the clone's copies where it can, so that a passphrase outlasts the loss of its file. */
export function loadLockedKeys(context: StoreContext, wanted: readonly string[]): Promise<(LockedKey | KeyFault)[]> {
  const load = async (fingerprint: string, signal: AbortSignal): Promise<LockedKey | KeyFault> =>
    (await readCopy(context, fingerprint)) ?? downloadLockedKey({ ...context, signal }, fingerprint, wanted);
  return toArray(mapAhead(wanted, { width: READS_IN_FLIGHT, signal: context.signal }, load));
}

/** The copies lie apart from the remotes' records, which `forget` deletes. Each proves itself, so all remotes share them. */
function copiesIn({ local }: StoreContext): CloneRecord | null {
  return local && cloneRecord(local, "keys");
}

export async function listCopies(context: StoreContext): Promise<string[]> {
  const names =
    (await copiesIn(context)
      ?.list()
      .catch(() => [])) ?? [];
  return names.filter(isFingerprint);
}

export async function readCopy(context: StoreContext, fingerprint: string): Promise<LockedKey | null> {
  const bytes = await copiesIn(context)
    ?.read(fingerprint)
    .catch(() => null);
  const found = bytes && (await parseLockedKey(bytes, fingerprint));
  return found && typeof found !== "string" ? found : null;
}

/** A clone that may not be written to does without. */
export async function keepCopy(context: StoreContext, { fingerprint, bytes }: LockedKey): Promise<void> {
  if (await readCopy(context, fingerprint)) return;
  await copiesIn(context)
    ?.write(fingerprint, bytes)
    .catch(() => {});
}

/** Every clone keeps the keys of all passphrase members, so that any clone can repair them. It never fails. */
export async function keepCopies(context: StoreContext, manifest: Manifest): Promise<void> {
  if (!context.local) return;
  try {
    const members = passphraseMembers(manifest);
    for (const fingerprint of members) {
      if (await readCopy(context, fingerprint)) continue;
      const found = await downloadLockedKey(context, fingerprint, members);
      if (isFault(found)) warn(context, describeFault(context, found));
      else await keepCopy(context, found);
    }
  } catch (error) {
    rethrowIfAborted(error, context.signal);
    warn(context, `This clone could not keep a copy of the vault's locked keys. ${messageOf(error)}`);
  }
}

export function describeFault(store: Store, { message }: KeyFault): string {
  return `The locked key ${message}, so its passphrase opens nothing. To put it back, run this in a clone that has it: git packhorse repair ${remoteLabel(store)}`;
}
