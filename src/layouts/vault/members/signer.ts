// Which of the user's keys acts for them.

import { isKeyError, type KeyInfo, type Keyring } from "../../../crypto/keyring.js";
import type { KeyProblem, Usage } from "../../../crypto/keys/problems.js";
import type { PublicKey } from "../../../crypto/keys/public-key.js";
import { loadPublicKey } from "../../../crypto/keys/recipients.js";
import { armorSignature } from "../../../crypto/signatures.js";
import { hasCode, KeyError } from "../../../support/errors.js";
import { whilePrompting } from "../../../support/progress.js";
import { remoteLabel, type Store, type StoreContext, warn } from "../../shared/context.js";
import { usesKeyFile } from "../../shared/given-secrets.js";
import type { Manifest } from "../manifest/manifest.js";
import { appendRoster, memberFingerprints, passphraseMembers } from "./roster.js";

export interface Signer {
  readonly fingerprint: string;
  /** The user's other keys that were found in the same way, and would have done as well. */
  readonly rivals?: readonly string[];
  /** An armored detached signature. */
  sign(data: Uint8Array): Promise<string>;
}

function signingKeyOf({ config }: StoreContext): string | undefined {
  return (config.get("gpg.format") ?? "openpgp") === "openpgp"
    ? config.get("user.signingKey")?.trim() || undefined
    : undefined;
}

export function emailOf({ config, env }: StoreContext): string | undefined {
  return (config.get("user.email") ?? env.GIT_COMMITTER_EMAIL ?? env.EMAIL)?.trim() || undefined;
}

/** The first of the user's keys that `queries` find and that fits; undefined as a query finds them all. */
export async function pickSigner(
  context: StoreContext,
  queries: readonly (string | undefined)[],
  fits: (key: KeyInfo) => boolean,
): Promise<Signer | null> {
  const keyring = await context.getKeyring();
  for (const query of queries) {
    const [key, ...rivals] = (await keyring.findSecretKeys(query, context)).filter(
      (found) => found.canSign && fits(found),
    );
    if (!key) continue;
    // gpg's closing ! asks for one particular subkey.
    const selector = query?.endsWith("!") ? query : (key.signWith ?? key.fingerprint);
    const signer = signerWith(context, keyring, key.fingerprint, selector);
    return { ...signer, rivals: rivals.map((rival) => rival.fingerprint) };
  }
  return null;
}

export function signerWith(
  store: Store,
  keyring: Keyring,
  fingerprint: string,
  selector: string = fingerprint,
): Signer {
  const sign = async (data: Uint8Array): Promise<string> =>
    armorSignature(await whilePrompting(store.monitor, () => keyring.sign(data, selector, store)));
  return { fingerprint, sign };
}

/** Why one of the user's own keys was passed over. */
export async function explainUnfit(context: StoreContext, info: KeyInfo, usage: Usage): Promise<KeyProblem> {
  const { fingerprint } = info;
  if (info.isDisabled) {
    return { reason: "it is disabled in gpg", remedy: `Enable it: gpg --batch --edit-key ${fingerprint} enable quit` };
  }
  const problem = await (await loadPublicKey(await context.getKeyring(), info, context)).explain(usage);
  if (!problem) {
    const remedy = "Import the secret key or subkey that signs, or use another key.";
    return { reason: "the secret of its signing key is not here", remedy };
  }
  if (usesKeyFile(context)) {
    const ifLeftOut = problem.isLacking ? "If the export left that subkey out, export it too. Otherwise: " : "";
    return { ...problem, remedy: `${ifLeftOut}${problem.remedy}\nThen export the secret key again.` };
  }
  if (!info.isPrimaryOffline || problem.isFinal) return problem;
  return {
    ...problem,
    remedy: `${problem.remedy}\nRun that where the primary key's secret is, and import the result here.`,
  };
}

export function preferredKeys(context: StoreContext): string[] {
  return [signingKeyOf(context), emailOf(context)].filter((query) => query !== undefined);
}

/** One of the user's keys, or else their passphrase's, that is among `members`: by default, any member of the manifest. */
export async function findMemberSigner(
  context: StoreContext,
  manifest: Manifest,
  members: readonly string[] = memberFingerprints(manifest),
): Promise<Signer> {
  try {
    return await findOwnSigner(context, members);
  } catch (failure) {
    if (!isKeyError(failure) || passphraseMembers(manifest).length === 0) throw failure;
    const key = await (await import("./passphrase/fallback.js")).unlockMember(context, manifest);
    if (!key || !members.includes(key.fingerprint)) throw failure;
    return signerWith(context, key.keyring, key.fingerprint);
  }
}

async function findOwnSigner(context: StoreContext, members: readonly string[]): Promise<Signer> {
  const isMember = (key: KeyInfo): boolean => members.includes(key.fingerprint);
  const signer = await pickSigner(context, [...preferredKeys(context), undefined], isMember);
  if (signer) return signer;
  const unfit = (await (await context.getKeyring()).findSecretKeys(undefined, context)).find(isMember);
  if (!unfit) {
    const message = `None of your secret keys is a member of ${context.uri}. Ask a member to run: git packhorse members add REMOTE YOUR_KEY`;
    throw new KeyError("CANNOT_SIGN", message);
  }
  const { reason, remedy, isFinal } = await explainUnfit(context, unfit, "sign");
  const next = isFinal ? "\nThen ask a member to run: git packhorse members add REMOTE YOUR_KEY" : "";
  throw new KeyError("CANNOT_SIGN", `Your key ${unfit.fingerprint} cannot sign: ${reason}. ${remedy}${next}`);
}

/** For a signature that the user has just made, and that the other members would refuse. */
export function unverifiedSignature(store: Store, signer: Signer | null): KeyError {
  return new KeyError(
    "CANNOT_SIGN",
    "Your signature does not verify against your key as the vault holds it. If you sign with a subkey that is new, " +
      `refresh the key: git packhorse members add ${remoteLabel(store)} ${signer?.fingerprint}`,
  );
}

/** The manifest with one more roster. Those before it have been checked, so a failure is the signer's and no damage. */
export async function withRoster(
  store: Store,
  manifest: Manifest,
  members: readonly PublicKey[],
  signer: Signer,
): Promise<Manifest> {
  const present = memberFingerprints(manifest);
  for (const key of members) {
    if (present.includes(key.fingerprint) || !key.signsWithBrainpool()) continue;
    warn(
      store,
      `${key} is a brainpool key, which the first release of git-packhorse cannot check. Upgrade every machine that uses the vault.`,
    );
  }
  return appendRoster(manifest, members, signer.sign).catch((error: unknown) => {
    throw hasCode(error, "ROSTER_INVALID") ? unverifiedSignature(store, signer) : error;
  });
}

/** Warnings about members who may be unable to read, and recipients who are no members. */
export async function findMemberProblems(context: StoreContext, members: readonly PublicKey[]): Promise<string[]> {
  const addCommand = `git packhorse members add ${remoteLabel(context)}`;
  const warnings = (context.settings.gpgRecipients ?? [])
    .filter((query) => !members.some((member) => member.matches(query)))
    .map(
      (query) =>
        `${query} is in gpgRecipients but is not a member, and cannot read this vault. Run: ${addCommand} ${query}`,
    );
  for (const member of members) {
    const problem = await member.findProblem();
    if (!problem) continue;
    const advice = problem.isFinal
      ? `Remove it: git packhorse members remove ${remoteLabel(context)} ${member.fingerprint}`
      : `Its owner can mend that. ${problem.remedy}\nThen they refresh it: ${addCommand} ${member.fingerprint}`;
    warnings.push(`The member key ${member} is still encrypted to, though ${problem.reason}. ${advice}`);
  }
  return warnings;
}
