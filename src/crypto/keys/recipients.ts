import { KeyError } from "../../support/errors.js";
import type { KeyInfo, Keyring, KeyringOptions } from "../keyring.js";
import { unusableKey } from "./problems.js";
import { PublicKey } from "./public-key.js";
import { isFingerprint } from "./query.js";

/**
 * Finds the one key that a user means. A full fingerprint speaks for itself; an address or a short id counts only for
 * a key that the user vouches for, since anyone can make a key that carries it.
 */
export async function findRecipient(keyring: Keyring, query: string, options?: KeyringOptions): Promise<PublicKey> {
  const found = await keyring.findPublicKeys(query, options);
  if (found.length === 0) {
    throw new KeyError(
      "KEY_NOT_FOUND",
      `There is no OpenPGP key for ${query}. Import it (gpg --import FILE), or make your own: gpg --quick-generate-key ADDRESS`,
    );
  }
  const fingerprints = (keys: typeof found): string => keys.map((key) => key.fingerprint).join(", ");
  const current = found.some((key) => key.canEncrypt) ? found.filter((key) => key.canEncrypt) : found.slice(0, 1);
  const [chosen, ...others] = current.filter((key) => key.vouched || isFingerprint(query));
  const load = async (key: KeyInfo): Promise<PublicKey> => requireUsable(await loadPublicKey(keyring, key, options));
  if (!chosen) {
    // There is no point in checking a key that is of no use.
    for (const unfit of current.filter((key) => !key.canEncrypt)) await load(unfit);
    const message = `Nothing vouches for the key of ${query}. Check its fingerprint with its owner, and name that: ${fingerprints(current)}`;
    throw new KeyError("KEY_UNUSABLE", message);
  }
  if (others.length > 0) {
    throw new KeyError(
      "KEY_UNUSABLE",
      `Several keys match ${query}. Name one by its fingerprint: ${fingerprints([chosen, ...others])}`,
    );
  }
  return load(chosen);
}

export async function loadPublicKey(
  keyring: Keyring,
  { fingerprint, skippedTypes = [] }: Pick<KeyInfo, "fingerprint" | "skippedTypes">,
  options?: KeyringOptions,
): Promise<PublicKey> {
  const parsed = await PublicKey.parse(await keyring.exportPublicKey(fingerprint, options));
  return new PublicKey(parsed.key, [...parsed.skippedTypes, ...skippedTypes]);
}

/** Refuses a key that is expired, revoked or cannot be encrypted to. */
export async function requireUsable(key: PublicKey): Promise<PublicKey> {
  const problem = await key.findProblem();
  if (problem === null) return key;
  throw unusableKey(`The key ${key}`, problem);
}
