import type { PublicKey } from "../../../crypto/keys/public-key.js";
import { addressIn, hexIn } from "../../../crypto/keys/query.js";
import { requireUsable } from "../../../crypto/keys/recipients.js";
import { hasCode, KeyError, NotSupportedError, UsageError } from "../../../support/errors.js";
import { printable } from "../../../support/text.js";
import { remoteLabel, type Store, warn } from "../../shared/context.js";
import type { Manifest } from "../manifest/manifest.js";
import { readMemberKey } from "../members/member-key.js";
import { formerPassphraseMembers, membersOf, passphraseMembers, presentRosterHash } from "../members/roster.js";
import { findMemberSigner, withRoster } from "../members/signer.js";
import { editVault, readVault } from "../open.js";
import type { AddMembersResult, Member, MemberKey, MembersResult, RemoveMemberResult } from "../upkeep-types.js";
import type { Vault } from "../vault.js";
import { repairLockedKeys } from "./locked-keys.js";

/** In place of a fingerprint, it names the vault's one passphrase member. */
export const ANY_PASSPHRASE = "passphrase";

export async function describeMember(manifest: Manifest, key: PublicKey): Promise<Member> {
  return {
    fingerprint: key.fingerprint,
    userIds: key.getUserIds(),
    problem: (await key.findProblem())?.reason ?? null,
    ...(passphraseMembers(manifest).includes(key.fingerprint) && { passphrase: true }),
  };
}

export async function describeMembers(manifest: Manifest): Promise<Member[]> {
  return Promise.all((await membersOf(manifest)).map((key) => describeMember(manifest, key)));
}

export async function listMembers(vault: Vault): Promise<Omit<MembersResult, "clone">> {
  const { manifest } = await readVault(vault);
  const roster = requireRoster(vault.context, manifest);
  return { members: await describeMembers(manifest), roster };
}

/** Admits new keys, and brings those of present members up to date. Only the manifest is written. */
export async function addMembers(vault: Vault, given: readonly MemberKey[]): Promise<Omit<AddMembersResult, "clone">> {
  const { context } = vault;
  const keys: PublicKey[] = [];
  for (const key of [given].flat()) keys.push(...(await readMemberKey(context, key)));
  const admissions = new Map<string, { key: PublicKey; outcome: "added" | "refreshed" | "unchanged" }>();
  const { manifest } = await editVault(vault, await readVault(vault), async (current) => {
    requireRoster(context, current);
    const before = new Map((await membersOf(current)).map((key) => [key.fingerprint, key]));
    const members = new Map(before);
    for (const offered of keys) {
      const { fingerprint } = offered;
      if (formerPassphraseMembers(current).includes(fingerprint)) {
        const message = `${offered} was changed or removed, and its old passphrase would open the vault again. Add a new one with --passphrase.`;
        throw new KeyError("KEY_UNUSABLE", message);
      }
      const key = await requireUsable((await members.get(fingerprint)?.mergedWith(offered)) ?? offered);
      const old = before.get(fingerprint);
      const same = old && Buffer.compare(old.toBytes(), key.toBytes()) === 0;
      members.set(fingerprint, key);
      admissions.set(fingerprint, { key, outcome: same ? "unchanged" : old ? "refreshed" : "added" });
    }
    if ([...admissions.values()].every(({ outcome }) => outcome === "unchanged")) return null;
    const signer = await findMemberSigner(context, current);
    return withRoster(context, current, [...members.values()], signer);
  });
  const members = [];
  for (const { key, outcome } of admissions.values()) {
    members.push({ ...(await describeMember(manifest, key)), outcome });
    if (!(await key.canSign())) warn(context, `The key ${key} cannot sign, so it can read but not push.`);
  }
  return { members, roster: requireRoster(context, manifest) };
}

/** Shuts a member out of all later states. */
export async function removeMember(vault: Vault, query: string): Promise<Omit<RemoveMemberResult, "clone">> {
  const { context } = vault;
  const base = await readVault(vault);
  requireRoster(context, base.manifest);
  const removed = await findMember(context, base.manifest, query);
  const { manifest } = await editVault(vault, base, async (current) => {
    const members = await membersOf(current);
    const staying = members.filter((key) => key.fingerprint !== removed.fingerprint);
    if (staying.length === members.length) return null;
    if (staying.length === 0) {
      throw new UsageError(
        "INVALID_ARGUMENT",
        `${removed} is the last member: without it nobody could read the vault. ` +
          `Add its successor first, a key or --passphrase: git packhorse members add ${remoteLabel(context)} KEY`,
      );
    }
    // A manifest is signed by a member of its own roster, so it takes a key that stays.
    const fingerprints = staying.map((key) => key.fingerprint);
    const signer = await findMemberSigner(context, current, fingerprints).catch(async (error: unknown) => {
      if (!hasCode(error, "CANNOT_SIGN", "GPG_MISSING")) throw error;
      await findMemberSigner(context, current, [removed.fingerprint]);
      throw new UsageError(
        "INVALID_ARGUMENT",
        `You cannot remove your own key. Ask another member to run: git packhorse members remove REMOTE ${removed.fingerprint}\n` +
          "To change keys, add the new one first, and remove the old one where you hold the new. " +
          "If a passphrase is to stay, give it in PACKHORSE_PASSPHRASE.",
      );
    });
    // A passphrase that stays may be the only way in, and may have been unlocked from this clone's copy.
    await repairLockedKeys(context, current);
    return withRoster(context, current, staying, signer);
  });
  return { removed: await describeMember(base.manifest, removed), roster: requireRoster(context, manifest) };
}

export async function findMember(store: Store, manifest: Manifest, query: string): Promise<PublicKey> {
  // A part of a name could match the wrong person.
  const exact = hexIn(query) !== null || addressIn(query) !== null;
  const passphrases = query === ANY_PASSPHRASE ? passphraseMembers(manifest) : [];
  const isNamed = (key: PublicKey): boolean => (exact ? key.matches(query) : passphrases.includes(key.fingerprint));
  const [found, ...rivals] = (await membersOf(manifest)).filter(isNamed);
  if (!found) {
    // Other text is not shown, since it may be the passphrase that is to go.
    const shown = exact ? `the fingerprint or address ${printable(query)}` : "such a fingerprint or address";
    const finding = query === ANY_PASSPHRASE ? "a passphrase" : shown;
    throw new KeyError(
      "KEY_NOT_FOUND",
      `No member has ${finding}. See: git packhorse members list ${remoteLabel(store)}`,
    );
  }
  if (rivals.length === 0) return found;
  throw new UsageError(
    "INVALID_ARGUMENT",
    `Several members match ${printable(query)}. Name one by its fingerprint: ${[found, ...rivals].join(", ")}`,
  );
}

/** The present roster's hash. */
export function requireRoster(store: Store, manifest: Manifest): string {
  const roster = presentRosterHash(manifest);
  if (roster) return roster;
  throw new NotSupportedError(
    "NOT_SUPPORTED",
    `The vault at ${store.uri} is not encrypted, so it has no members. To get one that is, push to a new URL without gpg=false.`,
  );
}
