import { readKeyFile } from "../crypto/keys/key-file.js";
import { refuseUnreadable } from "../crypto/keys/problems.js";
import { PublicKey } from "../crypto/keys/public-key.js";
import { addressIn, hexIn } from "../crypto/keys/query.js";
import { findRecipient } from "../crypto/keys/recipients.js";
import { type StoreContext, warn } from "../layouts/shared/context.js";
import type { Manifest } from "../layouts/vault/manifest/manifest.js";
import { readVault } from "../layouts/vault/open.js";
import {
  addMembers,
  currentRosterHash,
  describeMember,
  listMembers,
  type Member,
  removeMember,
  requireMembers,
} from "../layouts/vault/upkeep/members.js";
import type { Vault } from "../layouts/vault/vault.js";
import { KeyError, UsageError } from "../support/errors.js";
import { shellWord } from "../support/text.js";
import { gitUrlOf } from "../transport/remote/helper-url.js";
import type { Settings } from "../transport/remote/settings.js";
/**
 * One person's key. Text is an armored key, or else a fingerprint or an address to look up in the keyring; it is never
 * a file's name. Bytes are a key file's content, and `source` names that in messages, as in `The file member.asc`.
 */
export type MemberKey = string | Uint8Array | { readonly content: string | Uint8Array; readonly source: string };

/** What a member needs to clone this vault and no other. */
export interface Invitation {
  /** The roster's hash, which the `trust` setting takes. */
  readonly roster: string;
  /** A `git clone` command with that hash, and with the store's endpoint and region. */
  readonly clone: string;
}

/** What `Upkeep.listMembers` found. */
export interface MembersResult extends Invitation {
  readonly members: readonly Member[];
}

/** What `Upkeep.addMembers` did. */
export interface AddMembersResult extends Invitation {
  /** One entry for each key that was given. */
  readonly members: readonly (Member & { readonly outcome: "added" | "refreshed" | "unchanged" })[];
}

/** What `Upkeep.removeMember` did. */
export interface RemoveMemberResult extends Invitation {
  readonly removed: Member;
}

export async function showMembers(vault: Vault): Promise<MembersResult> {
  const { manifest } = await readVault(vault);
  requireMembers(vault.context, manifest);
  return { members: await listMembers(manifest), ...(await invitationTo(vault.context, manifest)) };
}

export async function admitKeys(vault: Vault, given: readonly MemberKey[]): Promise<AddMembersResult> {
  const { context } = vault;
  const keys: PublicKey[] = [];
  for (const key of [given].flat()) keys.push(...(await readMemberKey(context, key)));
  const { manifest, admissions } = await addMembers(vault, keys);
  const members = [];
  for (const { key, outcome } of admissions) {
    members.push({ ...(await describeMember(key)), outcome });
    if (!(await key.canSign())) warn(context, `The key ${key} cannot sign, so it can read but not push.`);
  }
  return { members, ...(await invitationTo(context, manifest)) };
}

export async function dismissMember(vault: Vault, query: string): Promise<RemoveMemberResult> {
  const { manifest, removed } = await removeMember(vault, query);
  return { removed: await describeMember(removed), ...(await invitationTo(vault.context, manifest)) };
}

/** The copies of the one key that `given` stands for. */
async function readMemberKey(context: StoreContext, given: MemberKey): Promise<PublicKey[]> {
  const query = typeof given === "string" && !given.includes("BEGIN PGP") ? given.trim() : "";
  if ((hexIn(query) ?? addressIn(query)) !== null) {
    return [await findRecipient(await context.getKeyring(), hexIn(query) ?? query, context)];
  }
  const isBare = typeof given === "string" || given instanceof Uint8Array;
  const { content, source } = isBare ? { content: given, source: "The given key" } : Object(given);
  if (typeof content !== "string" && !(content instanceof Uint8Array)) {
    throw new UsageError(
      "INVALID_ARGUMENT",
      "A member's key must be armored text, bytes, a fingerprint or an address.",
    );
  }
  const { keys: found, unreadable } = await readKeyFile(content, source);
  refuseUnreadable(unreadable);
  if (found.some(({ key }) => key.isPrivate()))
    warn(context, `${source} holds a secret key. Only its public part is used.`);
  const keys = found.map(({ key, skippedTypes }) => new PublicKey(key, skippedTypes));
  const owners = new Map(keys.map((key) => [key.fingerprint, key]));
  if (owners.size === 1) return keys;
  // Exporting a whole keyring by mistake must not let everyone in it in.
  throw new KeyError(
    "BAD_KEY_FILE",
    `${source} holds ${owners.size} keys: ${[...owners.values()].join(", ")}. Give a file for each member: gpg --armor --export FINGERPRINT`,
  );
}

async function invitationTo(context: StoreContext, manifest: Manifest): Promise<Invitation> {
  const { uri } = context;
  const roster = currentRosterHash(manifest) ?? "";
  const settings = Object.entries({
    trust: roster,
    ...(uri.scheme === "s3" && (await locateS3(context))),
  });
  // Under packhorse.*, the hash would make the clone refuse every other vault, such as its own backup.
  const options = settings.flatMap(([key, value]) =>
    value === undefined ? [] : ["-c", `remote.origin.${key}=${value}`],
  );
  // An AWS profile's name means nothing on another machine.
  const url = gitUrlOf(uri.scheme === "s3" ? uri.with({ user: null }) : uri);
  // -o overrides clone.defaultRemoteName, under which the settings would not apply.
  return { roster, clone: `git clone -o origin ${[...options, url].map(shellWord).join(" ")}` };
}

/** Where the store is, even if that comes from the environment or a profile, which a newcomer does not have. */
async function locateS3(context: StoreContext): Promise<Pick<Settings, "endpoint" | "region" | "pathStyle">> {
  const { resolveConnection } = await import("../protocols/s3/connection.js");
  const { endpoint, region } = await resolveConnection(context, context.uri.user);
  return { endpoint: endpoint?.replace(/\/\/[^/]*@/, "//"), region, pathStyle: context.settings.pathStyle };
}
