import type * as OpenPgp from "openpgp";
import { type ByteSource, chunksOf, MIB } from "../support/bytes.js";
import { isPackhorseError, messageOf, throwIfAborted } from "../support/errors.js";
import { pacedCompression } from "./inflate.js";
import { readKeyFile } from "./key-file.js";
import { hexIn, keyMatches } from "./key-query.js";
import { type DecryptOptions, damagedMessage, KeyError, type KeyInfo, type Keyring } from "./keyring.js";
import { loadOpenPgp, toWebStream } from "./openpgp.js";
import { PublicKey } from "./public-key.js";
import { StallGuard } from "./stall-guard.js";

const MAX_OVERHEAD_BYTES = 2 * MIB;

/** Options of {@link OpenPgpKeyring.load}. */
export interface OpenPgpKeyringOptions {
  /** Unlocks the secret keys. */
  readonly passphrase?: string;
  /** What to call the keys' origin in messages. */
  readonly source?: string;
}

/** Keys held in this process, for CI and servers: no gpg is needed. Every key that it is given counts as vouched for. */
export class OpenPgpKeyring implements Keyring {
  readonly #keys: readonly OpenPgp.Key[];
  readonly #secret: OpenPgp.PrivateKey[];

  private constructor(keys: readonly OpenPgp.Key[]) {
    this.#secret = keys.filter((key) => key.isPrivate());
    const secretFirst = [...this.#secret, ...keys];
    this.#keys = secretFirst.filter(
      (key, index) => secretFirst.findIndex((other) => other.getFingerprint() === key.getFingerprint()) === index,
    );
  }

  /** @param keys secret and public keys: armored text with any number of blocks, or a binary export */
  static async load(keys: string | Uint8Array, options: OpenPgpKeyringOptions = {}): Promise<OpenPgpKeyring> {
    const { passphrase, source = "The key text" } = options;
    const read = await readKeyFile(keys, source);
    return new OpenPgpKeyring(
      await Promise.all(read.map((key) => (key.isPrivate() ? unlock(key, passphrase, source) : key))),
    );
  }

  findPublicKeys(query: string): Promise<KeyInfo[]> {
    return Promise.all(this.#keys.filter((key) => keyMatches(key, query)).map(describe));
  }

  findSecretKeys(query?: string): Promise<KeyInfo[]> {
    return Promise.all(this.#secret.filter((key) => query === undefined || keyMatches(key, query)).map(describe));
  }

  async exportPublicKey(fingerprint: string): Promise<Uint8Array> {
    const key = this.#keys.find((candidate) => keyMatches(candidate, fingerprint));
    if (!key) throw new KeyError("KEY_NOT_FOUND", `The keyring has no key ${fingerprint}. Add its public key.`);
    return key.toPublic().write();
  }

  async sign(data: Uint8Array, query: string): Promise<Uint8Array> {
    const openpgp = await loadOpenPgp();
    const key = this.#secret.find((candidate) => keyMatches(candidate, query));
    let failure: unknown = "it has no secret part that signs";
    // Newest first; an export may hold only a stub of some, such as a primary key that is kept offline.
    const parts = key?.getKeys().toReversed().filter(hasSecret) ?? [];
    const only = query.endsWith("!") ? (hexIn(query) ?? "") : "";
    for (const part of parts.filter((candidate) => candidate.getFingerprint().toUpperCase().endsWith(only))) {
      const message = await openpgp.createMessage({ binary: data });
      const date = new Date(Math.max(Date.now(), part.getCreationTime().getTime()));
      try {
        return await openpgp.sign({
          message,
          signingKeys: key ?? [],
          signingKeyIDs: part.getKeyID(),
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
    try {
      yield* guard.output(this.#decrypt(openpgp, guard.input(source), options));
    } catch (cause) {
      if (isPackhorseError(cause)) throw cause;
      throw damagedMessage(cause);
    }
  }

  async *#decrypt(openpgp: typeof OpenPgp, source: ByteSource, options: DecryptOptions): AsyncGenerator<Buffer> {
    let yielded = 0;
    // openpgp compares with this at each chunk, so the limit moves on with the content and falls on all else.
    const allowance: unknown = { valueOf: (): number => yielded + MAX_OVERHEAD_BYTES };
    const config = {
      // Holding everything back until the end would take unbounded memory; the interface has callers wait instead.
      allowUnauthenticatedStream: true,
      additionalAllowedPackets: options.bounded ? [] : pacedCompression(openpgp),
      maxDecompressedMessageSize: options.bounded ? (allowance as number) : Number.POSITIVE_INFINITY,
    };
    const message = await openpgp.readMessage({ binaryMessage: toWebStream(source), config });
    this.#requireKeyAmong(message.getEncryptionKeyIDs());
    const { data } = await openpgp.decrypt({ message, decryptionKeys: this.#secret, format: "binary", config });
    for await (const chunk of chunksOf(data as ByteSource)) {
      throwIfAborted(options.signal);
      yielded += chunk.length;
      yield chunk;
    }
  }

  #requireKeyAmong(recipients: OpenPgp.KeyID[]): void {
    if (recipients.length === 0) return;
    if (recipients.some((id) => this.#secret.some((key) => key.getKeys(id).some(hasSecret)))) return;
    if (this.#secret.length === 0)
      throw new KeyError("CANNOT_DECRYPT", "The given keys are all public. Export with: gpg --export-secret-keys KEY");
    const ids = recipients.map((id) => id.toHex().toUpperCase()).join(", ");
    throw new KeyError("CANNOT_DECRYPT", `The given keys hold no secret key for it (it is encrypted to ${ids}).`);
  }
}

function hasSecret(part: OpenPgp.Key | OpenPgp.Subkey): boolean {
  return "isDummy" in part.keyPacket && !part.keyPacket.isDummy();
}

async function unlock(
  privateKey: OpenPgp.PrivateKey,
  passphrase: string | undefined,
  source: string,
): Promise<OpenPgp.PrivateKey> {
  if (
    privateKey
      .getKeys()
      .filter(hasSecret)
      .every((part) => part.keyPacket.isDecrypted())
  )
    return privateKey;
  if (!passphrase)
    throw new KeyError("BAD_PASSPHRASE", `${source} is protected by a passphrase. Set PACKHORSE_PASSPHRASE.`);
  const openpgp = await loadOpenPgp();
  // A secret that was stored from a file often keeps that file's line end.
  const tries = [...new Set([passphrase, passphrase.replace(/[\r\n]+$/, "")])];
  return openpgp.decryptKey({ privateKey, passphrase: tries }).catch((cause: unknown) => {
    throw new KeyError("BAD_PASSPHRASE", `${source} does not open with the passphrase. Correct PACKHORSE_PASSPHRASE.`, {
      cause,
    });
  });
}

async function describe(key: OpenPgp.Key): Promise<KeyInfo> {
  const publicKey = new PublicKey(key);
  const [problem, canSign] = await Promise.all([publicKey.findProblem(), publicKey.canSign()]);
  return { fingerprint: publicKey.fingerprint, vouched: true, canEncrypt: problem === null, canSign };
}
