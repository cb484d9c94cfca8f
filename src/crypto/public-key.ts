import type * as OpenPgp from "openpgp";
import { messageOf } from "../support/errors.js";
import { printable } from "../support/text.js";
import { keyMatches } from "./key-query.js";
import { KeyError } from "./keyring.js";
import { ANY_TIME, loadOpenPgp } from "./openpgp.js";

/** A key made on a machine whose clock is ahead must be usable at once. */
const nowAndTomorrow = (): Date[] => [new Date(), new Date(Date.now() + 24 * 60 * 60 * 1000)];

/** Someone's public key, and all that is done with one. */
export class PublicKey {
  readonly fingerprint: string;
  readonly key: OpenPgp.PublicKey;

  /** Drops other people's certifications and photographs: they are of no use here, and can be huge. */
  constructor(key: OpenPgp.Key) {
    this.key = key.toPublic();
    this.key.users = this.key.users.filter((user) => user.userID !== null);
    for (const user of this.key.users) user.otherCertifications = [];
    this.fingerprint = key.getFingerprint().toUpperCase();
  }

  static async parse(bytes: Uint8Array): Promise<PublicKey> {
    const openpgp = await loadOpenPgp();
    try {
      return new PublicKey(await openpgp.readKey({ binaryKey: bytes }));
    } catch (cause) {
      throw new KeyError(
        "KEY_UNUSABLE",
        `A public key cannot be read (${messageOf(cause)}). Use an RSA or Curve25519 key.`,
        { cause },
      );
    }
  }

  toBytes(): Uint8Array {
    return this.key.write();
  }

  getUserIds(): string[] {
    return this.key.getUserIDs().map(printable);
  }

  matches(query: string): boolean {
    return keyMatches(this.key, query);
  }

  /** For messages: the fingerprint and the first user id. */
  toString(): string {
    return [
      this.fingerprint,
      ...this.getUserIds()
        .slice(0, 1)
        .map((name) => `(${name})`),
    ].join(" ");
  }

  /** This key with all that another copy of it adds: subkeys, later expiry, revocations. */
  async mergedWith(other: PublicKey): Promise<PublicKey> {
    return new PublicKey(await this.key.update(other.key, ANY_TIME));
  }

  /** Why the key should not be encrypted to today; null if it is fine. */
  async findProblem(): Promise<string | null> {
    if ((await this.#currentEncryptionKeys()).length > 0) return null;
    return this.key.getEncryptionKey().then(
      () => null,
      (error: unknown) => {
        const reason = messageOf(error);
        if (/revoked/i.test(reason)) return "it is revoked";
        if (/expired/i.test(reason)) return "it has expired";
        return `it cannot be encrypted to: ${reason.split(": ").at(-1)}`;
      },
    );
  }

  async canSign(): Promise<boolean> {
    const tries = await Promise.allSettled(nowAndTomorrow().map((date) => this.key.getSigningKey(undefined, date)));
    return tries.some((result) => result.status === "fulfilled");
  }

  /** Every encryption subkey in force, since the owner's machines may each hold another; failing that, the last one. */
  async getEncryptionKeyIds(): Promise<OpenPgp.KeyID[]> {
    const current = await this.#currentEncryptionKeys();
    if (current.length > 0) return current;
    try {
      return [(await this.key.getEncryptionKey(undefined, ANY_TIME)).getKeyID()];
    } catch (cause) {
      throw new KeyError("KEY_UNUSABLE", `The key ${this} cannot be encrypted to (${messageOf(cause)}).`, { cause });
    }
  }

  /** Whether this key, or one of its subkeys, is the one that a signature names. */
  isIssuerOf(signature: OpenPgp.SignaturePacket): boolean {
    return this.key.getKeyIDs().some((id) => id.equals(signature.issuerKeyID));
  }

  /** Checks a signature, and the subkey's binding, against this copy of the key. Clocks and expiry play no part. */
  async hasSigned(data: Uint8Array, signature: OpenPgp.SignaturePacket): Promise<boolean> {
    const openpgp = await loadOpenPgp();
    try {
      const { keyPacket } = await this.key.getSigningKey(signature.issuerKeyID, ANY_TIME);
      const [literal] = (await openpgp.createMessage({ binary: data })).packets;
      await signature.verify(keyPacket, openpgp.enums.signature.binary, literal as object, ANY_TIME, true);
      return true;
    } catch {
      return false;
    }
  }

  async #currentEncryptionKeys(): Promise<OpenPgp.KeyID[]> {
    for (const date of nowAndTomorrow()) {
      const tries = await Promise.allSettled(this.key.getKeyIDs().map((id) => this.key.getEncryptionKey(id, date)));
      const found = tries.flatMap((result) => (result.status === "fulfilled" ? [result.value.getKeyID()] : []));
      if (found.length > 0) return found;
    }
    return [];
  }
}
