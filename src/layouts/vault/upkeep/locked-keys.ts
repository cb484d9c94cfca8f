// Upkeep of the locked keys. The manifest has no entries for them, so they are no kind of file: the roster says which count.
import type { Store, StoreContext } from "../../shared/context.js";
import type { Manifest } from "../manifest/manifest.js";
import {
  downloadLockedKey,
  isFault,
  type KeyFault,
  keepCopy,
  listAsReader,
  listLockedKeys,
  MAX_STORED_KEYS,
  readCopy,
} from "../members/passphrase/locked-keys.js";
import { lockedKeyPath } from "../members/passphrase/path.js";
import { formerPassphraseMembers, passphraseMembers } from "../members/roster.js";
import type { Damage, LockedKeyRepair } from "../upkeep-types.js";
import { deleteParts } from "./unlisted-parts.js";

/** Checks the store's own files, for which no passphrase is needed. */
export async function verifyLockedKeys(context: StoreContext, manifest: Manifest): Promise<Map<string, KeyFault>> {
  const faults = new Map<string, KeyFault>();
  const members = passphraseMembers(manifest);
  for (const fingerprint of members) {
    const found = await downloadLockedKey(context, fingerprint, members);
    if (isFault(found)) faults.set(fingerprint, found);
    else await keepCopy(context, found);
  }
  return faults;
}

/** A new clone has to read them all to find the members', and so refuses too many. */
export async function findSurplusKeys(store: Store, manifest: Manifest): Promise<Damage[]> {
  if (passphraseMembers(manifest).length === 0 || (await listAsReader(store)) !== null) return [];
  const message = `objects/key/ has over ${MAX_STORED_KEYS} files, so no passphrase opens a new clone. Delete those that are named after no member`;
  return [{ code: "CANNOT_DECRYPT", message }];
}

export async function countMissingKeys(store: Store, manifest: Manifest): Promise<number> {
  const members = passphraseMembers(manifest);
  const stored = members.length > 0 ? await listLockedKeys(store) : [];
  return members.filter((member) => !stored.includes(member)).length;
}

/** Puts back the clone's copies. Null if there was no need. */
export async function repairLockedKeys(context: StoreContext, manifest: Manifest): Promise<LockedKeyRepair | null> {
  const [restored, lost]: [string[], string[]] = [[], []];
  for (const fingerprint of (await verifyLockedKeys(context, manifest)).keys()) {
    const copy = await readCopy(context, fingerprint);
    if (copy) await context.database.writeFile(lockedKeyPath(fingerprint), copy.bytes, { signal: context.signal });
    (copy ? restored : lost).push(fingerprint);
  }
  return restored.length + lost.length > 0 ? { restored, lost } : null;
}

/** Only those of former members go. Any other may belong to a command that has yet to commit. */
export async function deleteFormerKeys(store: Store, manifest: Manifest): Promise<number> {
  const former = formerPassphraseMembers(manifest);
  const stored = former.length > 0 ? await listLockedKeys(store) : [];
  const paths = stored.filter((fingerprint) => former.includes(fingerprint)).map(lockedKeyPath);
  await deleteParts(store, paths);
  return paths.length;
}
