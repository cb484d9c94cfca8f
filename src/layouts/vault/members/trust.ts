import { hexIn } from "../../../crypto/keys/query.js";
import type { Admission } from "../../../crypto/passphrase/locked-key.js";
import { PolicyError } from "../../../support/errors.js";
import { optOutCommand, settingName } from "../../../transport/remote/settings.js";
import { type StoreContext, warn } from "../../shared/context.js";
import { findUnmetExpectation } from "../../shared/given-secrets.js";
import type { Manifest } from "../manifest/manifest.js";
import { membersOf, passphraseMembers, rosterHash } from "./roster.js";

/**
 * First contact with an encrypted vault. Anyone can encrypt a vault of their own to the user's public key, so a key
 * that the user vouches for must have signed one of its rosters.
 * @param signers of the rosters, whose chain has been verified
 * @param admission of the passphrase's key, if that has opened the manifest. It vouches in place of any key.
 */
export async function requireTrusted(
  context: StoreContext,
  manifest: Manifest,
  signers: readonly string[],
  admission?: Admission,
): Promise<void> {
  const hasRoster = (hash: string): boolean => manifest.rosters.some((one) => rosterHash(one) === hash.toLowerCase());
  if (admission && !(admission.vault === manifest.vault && hasRoster(admission.roster))) {
    throw new PolicyError(
      "WRONG_ROSTER",
      `The passphrase is right, but the manifest at ${context.uri} is not of the vault that it was made for. ` +
        "Someone has replaced it. Restore it from a backup, and find out who can write there.",
    );
  }
  const trust = (context.settings.trust ?? []).map((entry) => hexIn(entry) ?? "");
  const setting = settingName(context.remoteName, "trust");
  // Fingerprints of version 6 keys are as long as hashes.
  const hashes = trust.filter((entry) => entry.length === 64 && !signers.includes(entry));
  if (hashes.length > 0) {
    if (hashes.some(hasRoster)) return;
    throw new PolicyError(
      "WRONG_ROSTER",
      `The vault at ${context.uri} does not contain the roster that ${setting} names: it is another vault, or an older ` +
        "or forged copy. Check the URL and the hash with the member who gave them to you.",
    );
  }
  if (admission || signers.some((signer) => trust.includes(signer))) return;
  const keyring = await context.getKeyring();
  const own = await keyring.findSecretKeys(undefined, context);
  if (own.some((key) => signers.includes(key.fingerprint))) return;
  for (const signer of new Set(signers)) {
    if ((await keyring.findPublicKeys(signer, context)).some((key) => key.vouched && key.fingerprint === signer))
      return;
  }
  const last = signers.at(-1);
  const key = (await membersOf(manifest, Math.max(0, signers.length - 2))).find(
    (member) => member.fingerprint === last,
  );
  throw new PolicyError(
    "UNTRUSTED",
    `The members of the vault at ${context.uri} were last set by ${key ?? last}, a key that you have not vouched for. ` +
      `Check that fingerprint with its owner, then run: git config ${setting} ${last}\n` +
      `To clone: git clone -c packhorse.trust=${last} URL` +
      (passphraseMembers(manifest).length > 0
        ? "\nOr give its passphrase in PACKHORSE_PASSPHRASE, which vouches too."
        : ""),
  );
}

/** A plaintext vault has no signature: whoever can write to the store decides what it holds. */
export function acceptPlaintext(context: StoreContext): void {
  if (context.settings.gpg === false) return;
  const remedy = `If that is intended, run: ${optOutCommand(context.remoteName, "gpg", false)}`;
  const unmet = findUnmetExpectation(context);
  if (unmet) {
    throw new PolicyError("UNSIGNED_REFUSED", `The vault at ${context.uri} is not signed, so ${unmet}. ${remedy}`);
  }
  warn(context, `The vault at ${context.uri} is neither encrypted nor signed. ${remedy}`);
}
