import type { ByteSource } from "../support/bytes.js";
import { hasCode, isPackhorseError, KeyError } from "../support/errors.js";

/** What a keyring knows of one key. */
export interface KeyInfo {
  /** Of the primary key, in upper-case hex. */
  readonly fingerprint: string;
  /** Whether it is the user's own, or one that the user holds to be genuine. After a search by address: for that address. */
  readonly vouched: boolean;
  /** Whether it is neither expired nor revoked, and has a part that can be encrypted to. */
  readonly canEncrypt: boolean;
  /** Whether it is neither expired nor revoked, and has a part that signs. Of a secret key, that part must be at hand. */
  readonly canSign: boolean;
  /** @internal What to pass to {@link Keyring.sign}, where the fingerprint would choose an unsupported subkey. */
  readonly signWith?: string;
  /** @internal The types of the subkeys that the keyring could not read, and so does not export. */
  readonly skippedTypes?: readonly string[];
  /** @internal Only the primary key can renew a key or add to it. */
  readonly isPrimaryOffline?: boolean;
  /** @internal */
  readonly isDisabled?: boolean;
}

/** What every keyring call takes. */
export interface KeyringOptions {
  readonly signal?: AbortSignal;
}

/** Options of {@link Keyring.decrypt}. */
export interface DecryptOptions extends KeyringOptions {
  /**
   * For a message that is at hand and read at once: gives up with `MESSAGE_DAMAGED` if unpacking it takes far more time
   * or memory than its content explains. The caller limits the content itself.
   */
  readonly bounded?: boolean;
}

/** Finds keys and does the private operations. All public-key work is done outside it, in one fixed format. */
export interface Keyring {
  /** The keys with this fingerprint, key id or address. */
  findPublicKeys(query: string, options?: KeyringOptions): Promise<KeyInfo[]>;
  /** The user's own keys: all of them, or those that match. */
  findSecretKeys(query?: string, options?: KeyringOptions): Promise<KeyInfo[]>;
  /** One public key, in binary form. */
  exportPublicKey(fingerprint: string, options?: KeyringOptions): Promise<Uint8Array>;
  /** A detached binary signature of `data` by a key that {@link findSecretKeys} finds under `key`. */
  sign(data: Uint8Array, key: string, options?: KeyringOptions): Promise<Uint8Array>;
  /**
   * Yields a message's content. It throws `CANNOT_DECRYPT` without the right key, and `MESSAGE_DAMAGED` for bytes that
   * are changed, cut or not encrypted. That may come last: use nothing that it yielded until it has ended.
   */
  decrypt(message: ByteSource, options?: DecryptOptions): AsyncIterable<Uint8Array>;
}

export function damagedMessage(cause?: unknown): KeyError {
  return new KeyError("MESSAGE_DAMAGED", "It is damaged, or is not an encrypted OpenPGP message.", { cause });
}

/** `CANNOT_DECRYPT` although the keyring has the key: it is locked, for instance. */
export function heldKeyFailed(message: string, cause?: unknown): KeyError {
  return Object.assign(new KeyError("CANNOT_DECRYPT", message, { cause }), { isKeyHeld: true });
}

/** Whether decryption failed for want of a key, so that advice on how to get one is in place. */
export function lacksKey(error: unknown): boolean {
  if (!hasCode(error, "CANNOT_DECRYPT") || "isKeyHeld" in (error as Error)) return false;
  const { cause } = error as Error;
  return !hasCode(cause, "CANNOT_DECRYPT") || lacksKey(cause);
}

/** Whether a keyring is to blame, so that another key may do better. A program's keyring may come from another copy of this package. */
export function isKeyError(error: unknown): error is KeyError {
  return isPackhorseError(error) && error.name === KeyError.name;
}

/** Comes before a message is called damaged for what a keyring has made of it. */
export async function selfTestKeyring(keyring: Keyring, options: KeyringOptions): Promise<void> {
  await (keyring as { selfTest?(options: KeyringOptions): Promise<void> }).selfTest?.(options);
}

export function messagesInOutput(): KeyError {
  return new KeyError(
    "GPG_FAILED",
    "gpg's output holds other text too. Take logger-fd out of gpg.conf, and let gpg.program print nothing of its own.",
  );
}
