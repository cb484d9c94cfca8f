import type { PublicKey } from "../../../crypto/keys/public-key.js";
import { addressIn, hexIn } from "../../../crypto/keys/query.js";
import { requireUsable } from "../../../crypto/keys/recipients.js";
import { hasCode, KeyError, NotSupportedError, UsageError } from "../../../support/errors.js";
import { printable } from "../../../support/text.js";
import { remoteLabel, type Store, warn } from "../../shared/context.js";
import type { Manifest } from "../manifest/manifest.js";
import { readMemberKey } from "../members/member-key.js";
import { memberFingerprints, membersOf, rosterHash } from "../members/roster.js";
import { findMemberSigner, withRoster } from "../members/signer.js";
import { editVault, readVault } from "../open.js";
import type { AddMembersResult, Member, MemberKey, MembersResult, RemoveMemberResult } from "../upkeep-types.js";
import type { Vault } from "../vault.js";

export async function describeMember(key: PublicKey): Promise<Member> {
  return {
    fingerprint: key.fingerprint,
    userIds: key.getUserIds(),
    problem: (await key.findProblem())?.reason ?? null,
  };
}

export async function listMembers(vault: Vault): Promise<Omit<MembersResult, "clone">> {
  const { manifest } = await readVault(vault);
  const roster = requireRoster(vault.context, manifest);
  return { members: await Promise.all((await membersOf(manifest)).map(describeMember)), roster };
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
      const key = await requireUsable((await members.get(fingerprint)?.mergedWith(offered)) ?? offered);
      const old = before.get(fingerprint);
      const same = old && Buffer.compare(old.toBytes(), key.toBytes()) === 0;
      members.set(fingerprint, key);
      admissions.set(fingerprint, { key, outcome: same ? "unchanged" : old ? "refreshed" : "added" });
    }
    if ([...admissions.values()].every(({ outcome }) => outcome === "unchanged")) return null;
    const signer = await findMemberSigner(context, memberFingerprints(current));
    return withRoster(context, current, [...members.values()], signer);
  });
  const members = [];
  for (const { key, outcome } of admissions.values()) {
    members.push({ ...(await describeMember(key)), outcome });
    if (!(await key.canSign())) warn(context, `The key ${key} cannot sign, so it can read but not push.`);
  }
  return { members, roster: requireRoster(context, manifest) };
}

/** Shuts a member out of all later states. */
export async function removeMember(vault: Vault, query: string): Promise<Omit<RemoveMemberResult, "clone">> {
  const { context } = vault;
  const base = await readVault(vault);
  requireRoster(context, base.manifest);
  const removed = findMember(context, await membersOf(base.manifest), query);
  const { manifest } = await editVault(vault, base, async (current) => {
    const members = await membersOf(current);
    const staying = members.filter((key) => key.fingerprint !== removed.fingerprint);
    if (staying.length === members.length) return null;
    if (staying.length === 0) {
      throw new UsageError(
        "INVALID_ARGUMENT",
        `${removed} is the last member: without it nobody could read the vault. ` +
          `Add its successor first: git packhorse members add ${remoteLabel(context)} KEY`,
      );
    }
    // A manifest is signed by a member of its own roster, so it takes a key that stays.
    const fingerprints = staying.map((key) => key.fingerprint);
    const signer = await findMemberSigner(context, fingerprints).catch(async (error: unknown) => {
      if (!hasCode(error, "CANNOT_SIGN")) throw error;
      await findMemberSigner(context, [removed.fingerprint]);
      throw new UsageError(
        "INVALID_ARGUMENT",
        `You cannot remove your own key. Ask another member to run: git packhorse members remove REMOTE ${removed.fingerprint}\n` +
          "To change keys, add the new one first, and remove the old one where you hold the new.",
      );
    });
    return withRoster(context, current, staying, signer);
  });
  return { removed: await describeMember(removed), roster: requireRoster(context, manifest) };
}

function findMember(store: Store, members: readonly PublicKey[], query: string): PublicKey {
  // A part of a name could match the wrong person.
  const exact = hexIn(query) !== null || addressIn(query) !== null;
  const [found, ...rivals] = members.filter((key) => exact && key.matches(query));
  if (!found) {
    throw new KeyError(
      "KEY_NOT_FOUND",
      `No member has the fingerprint or address ${printable(query)}. See: git packhorse members list ${remoteLabel(store)}`,
    );
  }
  if (rivals.length === 0) return found;
  throw new UsageError(
    "INVALID_ARGUMENT",
    `Several members match ${printable(query)}. Name one by its fingerprint: ${[found, ...rivals].join(", ")}`,
  );
}

/** The present roster's hash. */
function requireRoster(store: Store, manifest: Manifest): string {
  const roster = manifest.rosters.at(-1);
  if (roster) return rosterHash(roster);
  throw new NotSupportedError(
    "NOT_SUPPORTED",
    `The vault at ${store.uri} is not encrypted, so it has no members. To get one that is, push to a new URL without gpg=false.`,
  );
}
