// Which of the user's keys acts for them, and who a new vault's members are.
import { KeyError, type KeyInfo } from "../../crypto/keyring.js";
import { encryptTo } from "../../crypto/messages.js";
import { PublicKey } from "../../crypto/public-key.js";
import { findRecipient, requireUsable } from "../../crypto/recipients.js";
import { armorSignature } from "../../crypto/signatures.js";
import { allFinished } from "../../support/async.js";
import { collect } from "../../support/bytes.js";
import { hasCode, messageOf } from "../../support/errors.js";
import { whilePrompting } from "../../transport/progress.js";
import { settingName } from "../../transport/settings.js";
import { remoteLabel, type Site, warn } from "../site.js";
import type { Manifest } from "./manifest.js";
import { appendRoster } from "./roster.js";

export interface Signer {
  readonly fingerprint: string;
  /** An armored detached signature. */
  sign(data: Uint8Array): Promise<string>;
}

function signingKeyOf({ config }: Site): string | undefined {
  return (config.get("gpg.format") ?? "openpgp") === "openpgp"
    ? config.get("user.signingKey")?.trim() || undefined
    : undefined;
}

function emailOf({ config, env }: Site): string | undefined {
  return (config.get("user.email") ?? env.GIT_COMMITTER_EMAIL ?? env.EMAIL)?.trim() || undefined;
}

/** The first of the user's keys that `queries` find and that fits; undefined as a query finds them all. */
async function pickSigner(
  site: Site,
  queries: readonly (string | undefined)[],
  fits: (key: KeyInfo) => boolean,
): Promise<Signer | null> {
  const keyring = await site.getKeyring();
  for (const query of queries) {
    const key = (await keyring.findSecretKeys(query, site)).find((candidate) => candidate.canSign && fits(candidate));
    if (!key) continue;
    // gpg's closing ! asks for one particular subkey.
    const selector = query?.endsWith("!") ? query : key.fingerprint;
    return {
      fingerprint: key.fingerprint,
      sign: async (data: Uint8Array): Promise<string> =>
        armorSignature(await whilePrompting(site.monitor, () => keyring.sign(data, selector, site))),
    };
  }
  return null;
}

function preferredKeys(site: Site): string[] {
  return [signingKeyOf(site), emailOf(site)].filter((query) => query !== undefined);
}

/** One of the user's keys that is among `members`, which are fingerprints. */
export async function findMemberSigner(site: Site, members: readonly string[]): Promise<Signer> {
  const isMember = (key: KeyInfo): boolean => members.includes(key.fingerprint);
  const signer = await pickSigner(site, [...preferredKeys(site), undefined], isMember);
  if (signer) return signer;
  const unfit = (await (await site.getKeyring()).findSecretKeys(undefined, site)).find(isMember);
  throw new KeyError(
    "CANNOT_SIGN",
    unfit
      ? `Your key ${unfit.fingerprint} has expired or cannot sign. Renew it: gpg --quick-set-expire ${unfit.fingerprint} 2y`
      : `None of your secret keys is a member of ${site.uri}. Ask a member to run: git packhorse members add REMOTE YOUR_KEY`,
  );
}

/** Gives a new vault its first roster: the pusher and `gpgRecipients`. */
export async function withFirstRoster(site: Site, manifest: Manifest, founder?: Signer): Promise<Manifest> {
  const keyring = await site.getKeyring();
  const signer = founder ?? (await findFounder(site));
  const own = await requireUsable(await PublicKey.parse(await keyring.exportPublicKey(signer.fingerprint, site)));
  const named = (site.settings.gpgRecipients ?? []).filter((query) => !own.matches(query));
  const [others] = await allFinished([
    allFinished(named.map((query) => findRecipient(keyring, query, site))),
    requireDecryptable(site, own),
  ]);
  const members = [...new Map([own, ...others].map((key) => [key.fingerprint, key])).values()];
  for (const member of members) site.monitor?.detail?.(`Member of the new vault: ${member}`);
  return appendRoster(manifest, members, signer.sign);
}

/** The key that a new vault would be founded with. */
export async function findFounder(site: Site): Promise<Signer> {
  const { settings, options, env } = site;
  // Keys handed over for this very purpose need not match user.email; of gpg's keys, we never guess.
  const handedOver = Boolean(options.keyring ?? settings.keyFile ?? env.PACKHORSE_KEY?.trim());
  const queries = [...preferredKeys(site), ...(settings.gpgRecipients ?? []), ...(handedOver ? [undefined] : [])];
  const signer = await pickSigner(site, queries, (key) => key.canEncrypt);
  if (signer) return signer;
  const keyring = await site.getKeyring();
  const [unfit] = (await allFinished(queries.map((query) => keyring.findSecretKeys(query, site)))).flat();
  if (unfit) {
    throw new KeyError(
      "KEY_UNUSABLE",
      `Your key ${unfit.fingerprint} has expired, is revoked, or cannot both sign and encrypt. Renew it ` +
        "(gpg --quick-set-expire), or add an encryption subkey (gpg --quick-add-key FINGERPRINT default encr).",
    );
  }
  const email = emailOf(site);
  throw new KeyError(
    "KEY_NOT_FOUND",
    email === undefined
      ? "git config user.email is not set, so no OpenPGP key can be chosen. Set it to the address of your key."
      : `There is no secret OpenPGP key for ${email} (user.email). Make one: gpg --quick-generate-key ${email} default default never\n` +
          `Or name one of your keys in user.signingKey or ${settingName(site.remoteName, "gpgRecipients")}.`,
  );
}

/** A backup that its owner cannot open is worse than none. */
async function requireDecryptable(site: Site, own: PublicKey): Promise<void> {
  const message = await collect(encryptTo([own], Buffer.from("packhorse")));
  try {
    await whilePrompting(site.monitor, async () => collect((await site.getKeyring()).decrypt(message, site)));
  } catch (cause) {
    if (!hasCode(cause, "CANNOT_DECRYPT", "MESSAGE_DAMAGED")) throw cause;
    const text = `Your key ${own} cannot decrypt here, so you could not read the vault back. ${messageOf(cause)} Import its secret encryption subkey, or use another key.`;
    throw new KeyError("CANNOT_DECRYPT", text, { cause });
  }
}

/** Tells a pusher about members who may be unable to read, and recipients who are no members. */
export async function warnAboutMembers(site: Site, members: readonly PublicKey[]): Promise<void> {
  const addCommand = `git packhorse members add ${remoteLabel(site)}`;
  for (const query of site.settings.gpgRecipients ?? []) {
    if (!members.some((member) => member.matches(query))) {
      warn(
        site,
        `${query} is in gpgRecipients but is not a member, and cannot read this vault. Run: ${addCommand} ${query}`,
      );
    }
  }
  for (const member of members) {
    const problem = await member.findProblem();
    if (problem)
      warn(
        site,
        `The member key ${member} is still encrypted to, though ${problem}. Refresh it with: ${addCommand} KEY`,
      );
  }
}
