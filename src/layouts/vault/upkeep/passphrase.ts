// Adding, changing and exporting a passphrase.

import type { PublicKey } from "../../../crypto/keys/public-key.js";
import { hexIn } from "../../../crypto/keys/query.js";
import { exportSecretKey, type LockedKey } from "../../../crypto/passphrase/locked-key.js";
import { KeyError, UsageError } from "../../../support/errors.js";
import { remoteLabel, type Store } from "../../shared/context.js";
import type { Manifest } from "../manifest/manifest.js";
import { type Admitted, admitPassphrase, readNewPassphrase, storeLockedKey } from "../members/passphrase/admit.js";
import { isSound, listLockedKeys, loadLockedKeys, MAX_STORED_KEYS } from "../members/passphrase/locked-keys.js";
import { keepUnlocked, MAX_PASSPHRASES, tryPassphrase, unlockOneOf } from "../members/passphrase/unlock.js";
import { membersOf, passphraseMembers } from "../members/roster.js";
import { findMemberSigner } from "../members/signer.js";
import { editVault, readVault } from "../open.js";
import type { AddMembersResult, ChangePassphraseResult, ExportedKey, NewPassphrase } from "../upkeep-types.js";
import type { Vault, VaultState } from "../vault.js";
import { repairLockedKeys } from "./locked-keys.js";
import { ANY_PASSPHRASE, describeMember, findMember, requireRoster } from "./members.js";

export async function addPassphrase(vault: Vault, source: NewPassphrase): Promise<Omit<AddMembersResult, "clone">> {
  const base = await readVault(vault);
  requireRoster(vault.context, base.manifest);
  await vault.prepareToWrite(base.manifest);
  const { manifest, key, isNew } = await commitPassphrase(vault, base, await readNewPassphrase(vault.context, source));
  // It may have been recognized from this clone's copy alone.
  if (!isNew) await repairLockedKeys(vault.context, manifest);
  const member = { ...(await describeMember(manifest, key)), outcome: isNew ? "added" : "unchanged" } as const;
  return { members: [member], roster: requireRoster(vault.context, manifest) };
}

/** A copy of the old file would still open with the old passphrase, so the key is replaced too. */
export async function changePassphrase(
  vault: Vault,
  source: NewPassphrase,
  member: string | undefined,
): Promise<Omit<ChangePassphraseResult, "clone">> {
  const { context } = vault;
  // What was given instead is not shown, since it may well be the passphrase.
  if (member !== undefined && hexIn(member) === null)
    throw new UsageError(
      "INVALID_ARGUMENT",
      "Name the member by its fingerprint, or not at all. A passphrase is never an argument.",
    );
  const base = await readVault(vault);
  const members = requirePassphraseMembers(context, base.manifest);
  const own = (await vault.prepareToWrite(base.manifest))?.fingerprint ?? "";
  const old = await findMember(context, base.manifest, member ?? (members.includes(own) ? own : ANY_PASSPHRASE));
  if (!members.includes(old.fingerprint))
    throw new UsageError("INVALID_ARGUMENT", `${old} is a key, not a passphrase. Name one of: ${members.join(", ")}`);
  const { manifest, key, isNew } = await commitPassphrase(vault, base, await readNewPassphrase(context, source), old);
  if (!isNew) {
    const owner = key.fingerprint === old.fingerprint ? "the old one" : `that of the member ${key.fingerprint}`;
    throw new KeyError("BAD_PASSPHRASE", `The new passphrase is ${owner}. Nothing was changed. Choose another.`);
  }
  return {
    removed: await describeMember(base.manifest, old),
    added: await describeMember(manifest, key),
    wasOwn: old.fingerprint === own,
    roster: requireRoster(context, manifest),
  };
}

export async function exportPassphraseKey(vault: Vault): Promise<Omit<ExportedKey, "clone">> {
  const { context } = vault;
  const { manifest } = await readVault(vault);
  const key = await unlockOneOf(
    context,
    await loadLockedKeys(context, requirePassphraseMembers(context, manifest)),
    true,
  );
  if (!key) throw new KeyError("BAD_PASSPHRASE", "Exporting the key takes its passphrase. Give the option passphrase.");
  return { fingerprint: key.fingerprint, key: await exportSecretKey(key), roster: requireRoster(context, manifest) };
}

/** Adds a member with this passphrase, in one roster with the removal of `replaced`. If one has it already, it gives that one. */
async function commitPassphrase(
  vault: Vault,
  base: VaultState,
  passphrase: string,
  replaced?: PublicKey,
): Promise<{ manifest: Manifest; key: PublicKey; isNew: boolean }> {
  const { context } = vault;
  let admitted: Admitted | undefined;
  let key: LockedKey | null | undefined;
  const { manifest, changed } = await editVault(vault, base, async (current) => {
    // After a race that only a push has won, the key and its roster are still good.
    if (admitted?.manifest.rosters.length !== current.rosters.length + 1) {
      const staying = await findStaying(context, current, replaced);
      // With one passphrase for two keys, a change would leave it a way in.
      const keys = await loadLockedKeys(context, passphraseMembers(current));
      key = await tryPassphrase(context, keys.filter(isSound), passphrase);
      if (key) return null;
      await requireRoom(context, keys.length + (replaced ? 0 : 1));
      const signer = await findMemberSigner(context, current);
      admitted = await admitPassphrase(context, current, staying, passphrase, signer);
      if (signer.fingerprint === replaced?.fingerprint) keepUnlocked(context, admitted.key);
      await storeLockedKey(context, admitted.key);
      key = admitted.key;
    }
    return { ...current, rosters: admitted.manifest.rosters, keys: admitted.manifest.keys };
  });
  return { manifest, key: (key as LockedKey).publicKey, isNew: changed };
}

async function findStaying(store: Store, current: Manifest, replaced: PublicKey | undefined): Promise<PublicKey[]> {
  const members = await membersOf(current);
  const staying = members.filter(({ fingerprint }) => fingerprint !== replaced?.fingerprint);
  if (replaced && staying.length === members.length) {
    const message = `Someone has just changed or removed that passphrase. See: git packhorse members list ${remoteLabel(store)}`;
    throw new KeyError("KEY_NOT_FOUND", message);
  }
  return staying;
}

/** Readers refuse a vault that is past either limit. */
async function requireRoom(store: Store, passphrases: number): Promise<void> {
  if (passphrases > MAX_PASSPHRASES) {
    const message = `A vault has at most ${MAX_PASSPHRASES} passphrases, since a reader must try each. Remove one, or add a key instead.`;
    throw new UsageError("INVALID_ARGUMENT", message);
  }
  // Half leaves room for the commands that race this one.
  if ((await listLockedKeys(store, MAX_STORED_KEYS)).length < MAX_STORED_KEYS / 2) return;
  throw new UsageError(
    "INVALID_STATE",
    `${store.uri} holds too many locked keys. Run git packhorse gc, or delete the files in objects/key/ that are named after no member.`,
  );
}

function requirePassphraseMembers(store: Store, manifest: Manifest): string[] {
  requireRoster(store, manifest);
  const members = passphraseMembers(manifest);
  if (members.length > 0) return members;
  throw new KeyError(
    "KEY_NOT_FOUND",
    `The vault at ${store.uri} has no passphrase. To add one, run: git packhorse members add ${remoteLabel(store)} --passphrase`,
  );
}
