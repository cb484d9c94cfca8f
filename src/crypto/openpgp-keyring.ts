import type * as OpenPgp from "openpgp";
import { type ByteSource, chunksOf, MIB } from "../support/bytes.js";
import { isPackhorseError, KeyError, messageOf, throwIfAborted } from "../support/errors.js";
import { compressionWithBackpressure } from "./inflate.js";
import { type DecryptOptions, damagedMessage, heldKeyFailed, type KeyInfo, type Keyring } from "./keyring.js";
import { readKeyFile } from "./keys/key-file.js";
import type { ComponentKey, UnreadableKey } from "./keys/packets.js";
import { PublicKey } from "./keys/public-key.js";
import { hexIn, keyMatches } from "./keys/query.js";
import { secretOf, unlock, withSecrets } from "./keys/secret-keys.js";
import { ANY_TIME, loadOpenPgp, toWebStream } from "./openpgp.js";
import { StallGuard } from "./stall-guard.js";

const MAX_OVERHEAD_BYTES = 2 * MIB;
const HIDDEN_RECIPIENT = "0".repeat(16);

/** All the copies of one key, merged. */
interface HeldKey {
  readonly publicKey: PublicKey;
  readonly secretKey: OpenPgp.PrivateKey | null;
}

/** Options of {@link OpenPgpKeyring.load}. */
export interface OpenPgpKeyringOptions {
  /** Unlocks the secret keys. */
  readonly passphrase?: string;
  /** What to call the keys' origin in messages. */
  readonly source?: string;
}

/** Keys held in this process, for CI and servers: no gpg is needed. Every key that it is given counts as vouched for. */
export class OpenPgpKeyring implements Keyring {
  readonly #keys: readonly HeldKey[];
  readonly #secret: OpenPgp.PrivateKey[];
  readonly #unsupportedTypes: readonly string[];

  private constructor(keys: readonly HeldKey[], unreadable: readonly UnreadableKey[]) {
    this.#keys = [...keys.filter((key) => key.secretKey), ...keys.filter((key) => !key.secretKey)];
    this.#secret = keys.flatMap((key) => key.secretKey ?? []);
    const types = [...unreadable.map(({ type }) => type), ...keys.flatMap((key) => key.publicKey.skippedTypes)];
    this.#unsupportedTypes = [...new Set(types)];
  }

  /** @param keys secret and public keys: armored text with any number of blocks, or a binary export */
  static async load(keys: string | Uint8Array, options: OpenPgpKeyringOptions = {}): Promise<OpenPgpKeyring> {
    const { passphrase, source = "The key text" } = options;
    const read = await readKeyFile(keys, source);
    await Promise.all(read.keys.map(({ key }) => unlock(key, passphrase, source)));
    const merged = new Map<string, PublicKey>();
    for (const copy of read.keys.map(({ key, skippedTypes }) => new PublicKey(key, skippedTypes))) {
      merged.set(copy.fingerprint, (await merged.get(copy.fingerprint)?.mergedWith(copy)) ?? copy);
    }
    const secretKeys = read.keys.map(({ key }) => key).filter((key) => key.isPrivate());
    const held = [...merged.values()].map(async (publicKey): Promise<HeldKey> => {
      const copies = secretKeys.filter((key) => key.getFingerprint() === publicKey.key.getFingerprint());
      return { publicKey, secretKey: copies.length > 0 ? await withSecrets(publicKey.key, copies) : null };
    });
    return new OpenPgpKeyring(await Promise.all(held), read.unreadable);
  }

  findPublicKeys(query: string): Promise<KeyInfo[]> {
    const found = this.#keys.filter(({ publicKey }) => publicKey.matches(query));
    return Promise.all(found.map(({ publicKey }) => describe(publicKey, publicKey.key.getKeys())));
  }

  findSecretKeys(query?: string): Promise<KeyInfo[]> {
    const found = this.#keys.filter(({ publicKey }) => query === undefined || publicKey.matches(query));
    return Promise.all(
      found.flatMap(({ publicKey, secretKey }) =>
        secretKey ? [describe(publicKey, availableComponents(secretKey, query))] : [],
      ),
    );
  }

  async exportPublicKey(fingerprint: string): Promise<Uint8Array> {
    const key = this.#keys.find(({ publicKey }) => publicKey.matches(fingerprint));
    if (!key) throw new KeyError("KEY_NOT_FOUND", `The keyring has no key ${fingerprint}. Add its public key.`);
    return key.publicKey.toBytes();
  }

  async sign(data: Uint8Array, query: string): Promise<Uint8Array> {
    const openpgp = await loadOpenPgp();
    const key = this.#secret.find((candidate) => keyMatches(candidate, query));
    let failure: unknown = "it has no secret part that signs";
    for (const component of key ? availableComponents(key, query) : []) {
      const message = await openpgp.createMessage({ binary: data });
      const date = new Date(Math.max(Date.now(), component.getCreationTime().getTime()));
      try {
        return await openpgp.sign({
          message,
          signingKeys: key ?? [],
          signingKeyIDs: component.getKeyID(),
          date,
          detached: true,
          format: "binary",
        });
      } catch (error) {
        failure = error;
      }
    }
    throw new KeyError(
      "CANNOT_SIGN",
      `The key ${query} cannot sign (${messageOf(failure)}). Export a current secret key.`,
    );
  }

  async *decrypt(source: ByteSource, options: DecryptOptions = {}): AsyncGenerator<Uint8Array> {
    const openpgp = await loadOpenPgp();
    const guard = new StallGuard();
    const recipients: string[] = [];
    try {
      yield* guard.output(this.#decrypt(openpgp, guard.input(source), options, recipients));
    } catch (cause) {
      if (guard.inputFailure) throw guard.inputFailure.error;
      if (isPackhorseError(cause)) throw cause;
      throw (await this.#findKeyFailure(recipients)) ?? damagedMessage(cause);
    }
  }

  /** @param recipients receives the key ids that the message names, by which to explain a failure */
  async *#decrypt(
    openpgp: typeof OpenPgp,
    source: ByteSource,
    options: DecryptOptions,
    recipients: string[],
  ): AsyncGenerator<Buffer> {
    let yielded = 0;
    // openpgp compares with this at each chunk, so the limit moves on with the content and falls on all else.
    const allowance: unknown = { valueOf: (): number => yielded + MAX_OVERHEAD_BYTES };
    const config = {
      // Holding everything back until the end would take unbounded memory; the interface has callers wait instead.
      allowUnauthenticatedStream: true,
      additionalAllowedPackets: options.bounded ? [] : compressionWithBackpressure(openpgp),
      maxDecompressedMessageSize: options.bounded ? (allowance as number) : Number.POSITIVE_INFINITY,
    };
    const message = await openpgp.readMessage({ binaryMessage: toWebStream(source), config });
    const ids = recipientsOf(openpgp, message);
    const isHeld = this.#componentsAmong(ids).length > 0;
    if (ids.length === 0 && message.packets.findPacket(openpgp.enums.packet.symEncryptedSessionKey)) {
      throw new KeyError("CANNOT_DECRYPT", "It is encrypted with a passphrase, which only gpg can ask for.");
    }
    if (ids.length > 0 && !isHeld && !ids.includes(HIDDEN_RECIPIENT)) throw this.#noKeyAmong(ids);
    for (const id of ids) recipients.push(id);
    const sessionKeys = await openpgp
      .decryptSessionKeys({ message, decryptionKeys: this.#secret, config })
      .catch((error) => {
        throw isHeld || ids.length === 0 ? error : this.#noKeyAmong(ids);
      });
    const { data } = await openpgp.decrypt({
      message,
      sessionKeys: sessionKeys as OpenPgp.SessionKey[],
      format: "binary",
      config,
    });
    for await (const chunk of chunksOf(data as ByteSource)) {
      throwIfAborted(options.signal);
      yielded += chunk.length;
      yield chunk;
    }
  }

  #componentsAmong(ids: readonly string[]): { key: OpenPgp.PrivateKey; component: ComponentKey }[] {
    const components = this.#secret.flatMap((key) => availableComponents(key).map((component) => ({ key, component })));
    return components.filter(({ component }) => ids.includes(component.getKeyID().toHex().toUpperCase()));
  }

  #noKeyAmong(ids: readonly string[]): KeyError {
    const finding =
      this.#secret.length === 0 && this.#unsupportedTypes.length === 0
        ? "The given keys are all public. Export with: gpg --export-secret-keys KEY"
        : `The given keys hold no secret key for it (it is encrypted to ${ids.join(", ")}).`;
    const skipped = this.#unsupportedTypes.join(" and ");
    return new KeyError("CANNOT_DECRYPT", skipped ? `${finding} Their ${skipped} keys are not supported.` : finding);
  }

  /** After a decryption has failed: why none of the keys that the message names could have worked. Null if one could. */
  async #findKeyFailure(ids: readonly string[]): Promise<KeyError | null> {
    let failure: KeyError | null = null;
    for (const { key, component } of this.#componentsAmong(ids)) {
      try {
        await key.getDecryptionKeys(component.getKeyID(), ANY_TIME);
        await secretOf(component)?.validate();
        return null;
      } catch (cause) {
        const publicKey = new PublicKey(key);
        const problem = await publicKey.findProblem();
        const finding = problem ? `: ${problem.reason}. ${problem.remedy}` : ` (${messageOf(cause)}).`;
        failure = heldKeyFailed(`Your key ${publicKey} cannot be used${finding}`, cause);
      }
    }
    return failure;
  }
}

/** Newest first. An export may hold only stubs of some components, and gpg's closing `!` asks for one alone. */
function availableComponents(key: OpenPgp.PrivateKey, query = ""): ComponentKey[] {
  const only = query.endsWith("!") ? (hexIn(query) ?? "") : "";
  return key
    .getKeys()
    .toReversed()
    .filter((component) => secretOf(component) && component.getFingerprint().toUpperCase().endsWith(only));
}

/** The ids of the keys that a message is encrypted to, even with algorithms that openpgp does not know. */
function recipientsOf(openpgp: typeof OpenPgp, message: OpenPgp.Message<OpenPgp.MaybeStream<Uint8Array>>): string[] {
  const unknown = [...message.packets]
    .filter((packet) => packet instanceof openpgp.UnparseablePacket)
    .filter((packet) => packet.tag === openpgp.enums.packet.publicKeyEncryptedSessionKey)
    .map((packet) => Buffer.from(packet.write()))
    .filter((bytes) => bytes[0] === 3)
    .map((bytes) => bytes.toString("hex", 1, 9));
  return [...message.getEncryptionKeyIDs().map((id) => id.toHex()), ...unknown].map((id) => id.toUpperCase());
}

async function describe(publicKey: PublicKey, signers: ComponentKey[]): Promise<KeyInfo> {
  const problem = await publicKey.findProblem();
  const canSign = (await Promise.all(signers.map((signer) => publicKey.canSign(signer.getKeyID())))).includes(true);
  const { fingerprint, skippedTypes } = publicKey;
  return {
    fingerprint,
    vouched: true,
    canEncrypt: problem === null,
    canSign,
    ...(skippedTypes.length > 0 && { skippedTypes }),
  };
}
