import { hexIn } from "../../../crypto/keys/query.js";
import { PolicyError } from "../../../support/errors.js";
import { optOutCommand, settingName } from "../../../transport/remote/settings.js";
import { type StoreContext, warn } from "../../shared/context.js";
import type { Manifest } from "../manifest/manifest.js";
import { membersOf, rosterHash } from "./roster.js";

/**
 * First contact with an encrypted vault. Anyone can encrypt a vault of their own to the user's public key, so a key
 * that the user vouches for must have signed one of its rosters.
 * @param signers of the rosters, whose chain has been verified
 */
export async function requireTrusted(
  context: StoreContext,
  manifest: Manifest,
  signers: readonly string[],
): Promise<void> {
  const trust = (context.settings.trust ?? []).map((entry) => hexIn(entry) ?? "");
  const setting = settingName(context.remoteName, "trust");
  // Fingerprints of version 6 keys are as long as hashes.
  const hashes = trust.filter((entry) => entry.length === 64 && !signers.includes(entry));
  if (hashes.length > 0) {
    if (manifest.rosters.some((roster) => hashes.includes(rosterHash(roster).toUpperCase()))) return;
    throw new PolicyError(
      "WRONG_ROSTER",
      `The vault at ${context.uri} does not contain the roster that ${setting} names: it is another vault, or an older ` +
        "or forged copy. Check the URL and the hash with the member who gave them to you.",
    );
  }
  if (signers.some((signer) => trust.includes(signer))) return;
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
      `To clone: git clone -c packhorse.trust=${last} URL`,
  );
}

/** A plaintext vault has no signature: whoever can write to the store decides what it holds. */
export function acceptPlaintext(context: StoreContext): void {
  if (context.settings.gpg === false) return;
  const remedy = `If that is intended, run: ${optOutCommand(context.remoteName, "gpg", false)}`;
  if (context.settings.trust?.length) {
    throw new PolicyError(
      "UNSIGNED_REFUSED",
      `The vault at ${context.uri} is not signed, so the trust setting cannot be met. ${remedy}`,
    );
  }
  warn(context, `The vault at ${context.uri} is neither encrypted nor signed. ${remedy}`);
}
