// Why a key cannot be used, and the gpg command that mends it. The types that count as supported are those that openpgp
// accepts by default: every member's copy of this program must be able to check every other member's signature.
import type * as OpenPgp from "openpgp";
import { KeyError, messageOf } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { ANY_TIME, loadOpenPgp } from "../openpgp.js";
import type { ComponentKey, ParsedKey, UnreadableKey } from "./packets.js";
import { addressIn } from "./query.js";

export type Usage = "encrypt" | "sign";

export interface KeyProblem {
  /** A clause about the key, such as "it has expired". */
  readonly reason: string;
  /** A sentence for the key's owner, which may end in a command. */
  readonly remedy: string;
  /** Whether only another key will do. */
  readonly isFinal?: boolean;
  /** Whether the subkey is simply not there. */
  readonly isLacking?: boolean;
}

const USAGES = {
  // Key flags (RFC 9580, section 5.2.3.29).
  encrypt: { flags: 0x0c, noun: "encryption", newSubkey: "cv25519 encr" },
  sign: { flags: 0x02, noun: "signing", newSubkey: "ed25519 sign" },
} as const;

interface SubkeyState {
  readonly fingerprint: string;
  readonly flags: number;
  readonly unsupportedType: string | null;
  readonly state: "valid" | "expired" | "revoked";
}

/** Explains a key that has failed at `usage`. Null if its public part shows no cause. */
export async function explainKey({ key, skippedTypes }: ParsedKey, usage: Usage): Promise<KeyProblem | null> {
  const fingerprint = key.getFingerprint().toUpperCase();
  const userIds = key.getUserIDs();
  const primaryType = await unsupportedTypeOf(key);
  if (primaryType) return unsupportedKey({ type: primaryType, userIds });
  const failure = await key.verifyPrimaryKey().then(() => "", messageOf);
  if (/key is revoked/.test(failure)) return { reason: "it is revoked", remedy: newKeyRemedy(userIds), isFinal: true };
  // openpgp decodes a user id and encodes it again before it checks the signature on it.
  if (/digest did not match/.test(failure) && userIds.some((name) => name.includes("\ufffd"))) {
    const remedy = `Add one that is: gpg --quick-add-uid ${fingerprint} ${addressOf(userIds)}`;
    return { reason: "its user id is not in UTF-8", remedy };
  }

  const subkeys = await subkeysOf(key);
  const hasExpired = /key is expired/.test(failure);
  const renewal = renewalOf(fingerprint, hasExpired, subkeys);
  if (hasExpired) return { reason: "it has expired", remedy: renewal };
  if (failure) return { reason: `openpgp refuses it (${printable(failure)})`, remedy: "Use another key." };

  const { flags, noun, newSubkey } = USAGES[usage];
  if (expiredSubkey(subkeys, usage)) return { reason: `its ${noun} subkey has expired`, remedy: renewal };
  const works = usage === "sign" ? key.getSigningKey() : key.getEncryptionKey();
  if (await works.catch(() => null)) return null;
  const meant = subkeys.filter((subkey) => subkey.flags & flags);
  const types = [...new Set([...meant.flatMap((subkey) => subkey.unsupportedType ?? []), ...skippedTypes])];
  const remedy = `Add a subkey: gpg --quick-add-key ${fingerprint} ${newSubkey}`;
  if (types.length > 0)
    return { reason: `it has no ${noun} subkey of a supported type (${types.join(" and ")} keys are not)`, remedy };
  const isRevoked = meant.some(({ state }) => state === "revoked");
  if (isRevoked) return { reason: `its ${noun} subkey is revoked`, remedy };
  return { reason: `it has no valid ${noun} subkey`, remedy, isLacking: true };
}

export function refuseUnreadable([key]: readonly UnreadableKey[]): void {
  if (key) throw unusableKey(`The key of ${printable(key.userIds[0] ?? "an unnamed user")}`, unsupportedKey(key));
}

function unsupportedKey({ type, userIds }: UnreadableKey): KeyProblem {
  return { reason: `${type} keys are not supported`, remedy: newKeyRemedy(userIds), isFinal: true };
}

/** @param subject how the sentence begins, such as "Your key 1234" */
export function unusableKey(subject: string, { reason, remedy }: KeyProblem): KeyError {
  return new KeyError("KEY_UNUSABLE", `${subject} cannot be used: ${reason}. ${remedy}`);
}

function newKeyRemedy(userIds: readonly string[]): string {
  // Without --yes, gpg balks at a second key with the same user id.
  return `Make a new key: gpg --yes --quick-generate-key ${addressOf(userIds)} future-default default never`;
}

/** A user id is anyone's text, so only a plain address goes into a command. */
function addressOf(userIds: readonly string[]): string {
  return userIds.map(addressIn).find((address) => /^\w[\w.+-]*@[\w.-]+$/.test(address ?? "")) ?? "ADDRESS";
}

/** gpg renews a primary key and its subkeys apart, and its `*` leaves out those that have expired. */
function renewalOf(fingerprint: string, primaryHasExpired: boolean, subkeys: readonly SubkeyState[]): string {
  const command = `gpg --quick-set-expire ${fingerprint} 2y`;
  const expired = new Set([expiredSubkey(subkeys, "encrypt"), expiredSubkey(subkeys, "sign")].filter(Boolean));
  const commands = [primaryHasExpired && command, expired.size > 0 && [command, ...expired].join(" ")].filter(Boolean);
  return `Renew it: ${commands.join(" && ")}`;
}

/** The newest expired subkey, unless another has taken its place. Older ones were retired on purpose. */
function expiredSubkey(subkeys: readonly SubkeyState[], usage: Usage): string | undefined {
  const meant = subkeys.filter(({ flags, unsupportedType }) => flags & USAGES[usage].flags && !unsupportedType);
  if (meant.some(({ state }) => state === "valid")) return undefined;
  return meant.findLast(({ state }) => state === "expired")?.fingerprint;
}

/** Oldest first. */
async function subkeysOf(key: OpenPgp.Key): Promise<SubkeyState[]> {
  const subkeys = key.subkeys.toSorted((a, b) => Number(a.getCreationTime()) - Number(b.getCreationTime()));
  const states: SubkeyState[] = [];
  for (const subkey of subkeys) {
    const failure = await subkey.verify().then(() => "", messageOf);
    const isRevoked = /revoked/.test(failure);
    const binding = isRevoked ? subkey.bindingSignatures.at(-1) : await subkey.verify(ANY_TIME).catch(() => null);
    states.push({
      fingerprint: subkey.getFingerprint().toUpperCase(),
      flags: binding?.keyFlags?.[0] ?? 0,
      unsupportedType: await unsupportedTypeOf(subkey),
      state: isRevoked ? "revoked" : /expired/.test(failure) ? "expired" : "valid",
    });
  }
  return states;
}

async function unsupportedTypeOf(component: ComponentKey): Promise<string | null> {
  const { config } = await loadOpenPgp();
  const { algorithm, bits = 0, curve } = component.getAlgorithmInfo();
  if (algorithm === "dsa") return "DSA";
  if (algorithm === "elgamal") return "Elgamal";
  if (algorithm.startsWith("rsa") && bits < config.minRSABits) return `${bits}-bit RSA`;
  return curve === "secp256k1" ? curve : null;
}
