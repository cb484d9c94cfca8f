import type * as OpenPgp from "openpgp";
import { KeyError, messageOf } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { ANY_TIME, loadOpenPgp } from "../openpgp.js";
import { type ParsedKey, parseKeys } from "./packets.js";
import { explainKey, type KeyProblem, refuseUnreadable, type Usage } from "./problems.js";
import { keyMatches } from "./query.js";

/** A key made on a machine whose clock is ahead must be usable at once. */
const nowAndTomorrow = (): Date[] => [new Date(), new Date(Date.now() + 24 * 60 * 60 * 1000)];

/** Someone's public key, and all that is done with one. */
export class PublicKey {
  readonly fingerprint: string;
  readonly key: OpenPgp.PublicKey;
  /** The types of the subkeys that openpgp could not read. */
  readonly skippedTypes: readonly string[];

  /** Drops other people's certifications and photographs: they are of no use here, and can be huge. */
  constructor(key: OpenPgp.Key, skippedTypes: readonly string[] = []) {
    this.skippedTypes = skippedTypes;
    this.key = key.toPublic();
    this.key.users = this.key.users.filter((user) => user.userID !== null);
    for (const user of this.key.users) user.otherCertifications = [];
    this.fingerprint = key.getFingerprint().toUpperCase();
  }

  static async parse(bytes: Uint8Array): Promise<PublicKey> {
    await loadOpenPgp();
    const { keys, unreadable } = await parseKeys(bytes).catch((cause: unknown) => {
      throw new KeyError("KEY_UNUSABLE", `A public key cannot be read (${messageOf(cause)}).`, { cause });
    });
    refuseUnreadable(unreadable);
    const [{ key, skippedTypes }] = keys as [ParsedKey];
    return new PublicKey(key, skippedTypes);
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
    const [name] = this.getUserIds();
    return name === undefined ? this.fingerprint : `${this.fingerprint} (${name})`;
  }

  /** This key with all that another copy of it adds: subkeys, later expiry, revocations. */
  async mergedWith(other: PublicKey): Promise<PublicKey> {
    return new PublicKey(await this.key.update(other.key, ANY_TIME), [...this.skippedTypes, ...other.skippedTypes]);
  }

  /** Why the key should not be encrypted to today; null if it is fine. */
  async findProblem(): Promise<KeyProblem | null> {
    return (await this.#currentEncryptionKeys()).length > 0 ? null : this.explain("encrypt");
  }

  /** For a key that has failed at `usage`. Null if its public part shows no cause. */
  explain(usage: Usage): Promise<KeyProblem | null> {
    return explainKey(this, usage);
  }

  /** @param keyId of the primary key or a subkey; by default any */
  async canSign(keyId?: OpenPgp.KeyID): Promise<boolean> {
    const tries = await Promise.allSettled(nowAndTomorrow().map((date) => this.key.getSigningKey(keyId, date)));
    return tries.some((result) => result.status === "fulfilled");
  }

  signsWithBrainpool(): boolean {
    const types = this.key.getKeys().map((component) => component.getAlgorithmInfo());
    return types.some(({ algorithm, curve }) => algorithm === "ecdsa" && curve?.startsWith("brainpool"));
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
    } catch (cause) {
      // openpgp loads a package for brainpool keys. If that is missing here, the signature is not to blame.
      const missing = /Cannot find module '[^']*'/.exec(messageOf(cause));
      if (missing) {
        const message = `The key ${this} cannot be checked here (${missing[0]}). Install git-packhorse again.`;
        throw new KeyError("KEY_UNUSABLE", message, { cause });
      }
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
