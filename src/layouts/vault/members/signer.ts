// Which of the user's keys acts for them, and who a new vault's members are.

import { type KeyInfo, lacksKey, messagesInOutput } from "../../../crypto/keyring.js";
import { type KeyProblem, type Usage, unusableKey } from "../../../crypto/keys/problems.js";
import type { PublicKey } from "../../../crypto/keys/public-key.js";
import { findRecipient, loadPublicKey, requireUsable } from "../../../crypto/keys/recipients.js";
import { createTestMessage, TEST_PLAINTEXT } from "../../../crypto/messages.js";
import { armorSignature } from "../../../crypto/signatures.js";
import { allFinished } from "../../../support/async.js";
import { collect } from "../../../support/bytes.js";
import { hasCode, KeyError, messageOf } from "../../../support/errors.js";
import { whilePrompting } from "../../../support/progress.js";
import { settingName } from "../../../transport/remote/settings.js";
import { remoteLabel, type Store, type StoreContext, warn } from "../../shared/context.js";
import type { Manifest } from "../manifest/manifest.js";
import { appendRoster, memberFingerprints } from "./roster.js";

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

function emailOf({ config, env }: StoreContext): string | undefined {
  return (config.get("user.email") ?? env.GIT_COMMITTER_EMAIL ?? env.EMAIL)?.trim() || undefined;
}

/** The first of the user's keys that `queries` find and that fits; undefined as a query finds them all. */
async function pickSigner(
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
    return {
      fingerprint: key.fingerprint,
      rivals: rivals.map((rival) => rival.fingerprint),
      sign: async (data: Uint8Array): Promise<string> =>
        armorSignature(await whilePrompting(context.monitor, () => keyring.sign(data, selector, context))),
    };
  }
  return null;
}

function usesKeyFile({ options, settings, env }: StoreContext): boolean {
  return !options.keyring && Boolean(settings.keyFile ?? env.PACKHORSE_KEY?.trim());
}

/** Why one of the user's own keys was passed over. */
async function explainUnfit(context: StoreContext, info: KeyInfo, usage: Usage): Promise<KeyProblem> {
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

function preferredKeys(context: StoreContext): string[] {
  return [signingKeyOf(context), emailOf(context)].filter((query) => query !== undefined);
}

/** One of the user's keys that is among `members`, which are fingerprints. */
export async function findMemberSigner(context: StoreContext, members: readonly string[]): Promise<Signer> {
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

/** Gives a new vault its first roster: the pusher and `gpgRecipients`. */
export async function withFirstRoster(context: StoreContext, manifest: Manifest, creator?: Signer): Promise<Manifest> {
  const keyring = await context.getKeyring();
  const signer = creator ?? (await findCreatorKey(context));
  const own = await requireUsable(await loadPublicKey(keyring, signer, context));
  const named = (context.settings.gpgRecipients ?? []).filter((query) => !own.matches(query));
  const [others] = await allFinished([
    allFinished(named.map((query) => findRecipient(keyring, query, context))),
    requireDecryptable(context, own),
  ]);
  const members = [...new Map([own, ...others].map((key) => [key.fingerprint, key])).values()];
  for (const member of members) context.monitor?.detail?.(`Member of the new vault: ${member}`);
  for (const rival of signer.rivals?.filter((key) => !members.some((member) => member.fingerprint === key)) ?? []) {
    warn(
      context,
      `Several of your keys fit. A new vault is founded with ${signer.fingerprint}, and ${rival} cannot read it. ` +
        `To let it, run: git packhorse members add ${remoteLabel(context)} ${rival}`,
    );
  }
  return withRoster(context, manifest, members, signer);
}

/** The key that a new vault would be founded with. */
export async function findCreatorKey(context: StoreContext): Promise<Signer> {
  const { settings, options } = context;
  // Keys handed over for this very purpose need not match user.email; of gpg's keys, we never guess.
  const handedOver = Boolean(options.keyring) || usesKeyFile(context);
  const queries = [...preferredKeys(context), ...(settings.gpgRecipients ?? []), ...(handedOver ? [undefined] : [])];
  const signer = await pickSigner(context, queries, (key) => key.canEncrypt);
  if (signer) return signer;
  const keyring = await context.getKeyring();
  const found = await allFinished(queries.map((query) => keyring.findSecretKeys(query, context)));
  // The newest is the likeliest to be worth mending.
  const unfit = found.find((keys) => keys.length > 0)?.at(-1);
  if (unfit) {
    const problem = await explainUnfit(context, unfit, unfit.canEncrypt ? "sign" : "encrypt");
    throw unusableKey(`Your key ${unfit.fingerprint}`, problem);
  }
  if (usesKeyFile(context)) {
    const message = "The given keys hold no usable secret key. Export one with: gpg --armor --export-secret-keys KEY";
    throw new KeyError("KEY_NOT_FOUND", message);
  }
  const email = emailOf(context);
  throw new KeyError(
    "KEY_NOT_FOUND",
    email === undefined
      ? "git config user.email is not set, so no OpenPGP key can be chosen. Set it to the address of your key."
      : `There is no secret OpenPGP key for ${email} (user.email). Make one: gpg --quick-generate-key ${email} default default never\n` +
          `Or name one of your keys in user.signingKey or ${settingName(context.remoteName, "gpgRecipients")}.`,
  );
}

/** A backup that its owner cannot open is worse than none. */
async function requireDecryptable(context: StoreContext, own: PublicKey): Promise<void> {
  const [keyring, message] = await Promise.all([context.getKeyring(), createTestMessage(own)]);
  const content = await whilePrompting(context.monitor, () => collect(keyring.decrypt(message, context))).catch(
    (cause) => {
      if (!hasCode(cause, "CANNOT_DECRYPT", "MESSAGE_DAMAGED")) throw cause;
      const reason = hasCode(cause, "CANNOT_DECRYPT") ? messageOf(cause) : "It fails on a message that is sound.";
      const advice = lacksKey(cause) ? " Import its secret encryption subkey, or use another key." : "";
      const text = `Your key ${own} cannot decrypt here, so you could not read the vault back. ${reason}${advice}`;
      throw new KeyError("CANNOT_DECRYPT", text, { cause });
    },
  );
  if (!content.equals(TEST_PLAINTEXT)) throw messagesInOutput();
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
