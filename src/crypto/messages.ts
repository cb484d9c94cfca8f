// The one format that everything is encrypted in, whatever the keys prefer: SEIPD version 1 with AES-256. Every gpg reads it.
import { randomBytes } from "node:crypto";
import type * as OpenPgp from "openpgp";
import { type ByteSource, chunksOf, collect, collectInto, cutInto, MIB } from "../support/bytes.js";
import type { PublicKey } from "./keys/public-key.js";
import { ANY_TIME, loadOpenPgp, toWebStream } from "./openpgp.js";
import { StallGuard } from "./stall-guard.js";

/** openpgp's types leave this method out. Its `encrypt` function compresses only if every key asks for it. */
type Compressible = OpenPgp.Message<Uint8Array> & { compress(algorithm: number): OpenPgp.Message<Uint8Array> };

/** openpgp copies what it is given several times over. Small copies reuse memory; large ones each take fresh pages. */
export const SLICE_BYTES: number = 512 * 1024;
/** Far more than a message adds to its content. */
const FRAMING_BYTES = 4096;

/** A random AES-256 key in hex. */
export function createSessionKey(): string {
  return randomBytes(32).toString("hex");
}

function sessionKeyOf(hex: string): OpenPgp.SessionKey {
  return { algorithm: "aes256", data: Buffer.from(hex, "hex") };
}

/** Encrypts to public keys, as a message that `gpg -d` opens. A stream goes through in bounded memory. */
export async function* encryptTo(
  recipients: readonly PublicKey[],
  content: ByteSource,
  { compress = false }: { compress?: boolean } = {},
): AsyncGenerator<Buffer> {
  const openpgp = await loadOpenPgp();
  const targets = (
    await Promise.all(recipients.map(async (owner) => (await owner.getEncryptionKeyIds()).map((id) => ({ owner, id }))))
  ).flat();
  const plain = await openpgp.createMessage({ binary: content instanceof Uint8Array ? content : toWebStream(content) });
  const message = compress ? (plain as Compressible).compress(openpgp.enums.compression.zlib) : plain;
  const encrypted = await openpgp.encrypt({
    message,
    encryptionKeys: targets.map(({ owner }) => owner.key),
    encryptionKeyIDs: targets.map(({ id }) => id),
    sessionKey: sessionKeyOf(createSessionKey()),
    date: ANY_TIME,
    format: "binary",
  });
  yield* chunksOf(encrypted as ByteSource);
}

export const TEST_PLAINTEXT: Buffer = Buffer.from("packhorse");

/** A message that is known to be valid, to find out whether a keyring can decrypt with a key. */
export function createTestMessage(key: PublicKey): Promise<Buffer> {
  return collect(encryptTo([key], TEST_PLAINTEXT, { compress: true }));
}

/** The same for `gpg --override-session-key`, which needs no secret key and asks for nothing. */
export async function createKeylessTestMessage(key: string): Promise<Uint8Array> {
  const openpgp = await loadOpenPgp();
  const message = await openpgp.createMessage({ binary: TEST_PLAINTEXT });
  // The password's packet makes gpg log, as it does of a real message. With armor, losing the first line always fails.
  return Buffer.from(await openpgp.encrypt({ message, sessionKey: sessionKeyOf(key), passwords: [key] }));
}

/**
 * Encrypts each `partBytes` of a stream, as they come, to a message of their own. The messages are under a session key
 * alone, and uncompressed: `gpg --override-session-key` opens them.
 * @param partBytes a multiple of {@link SLICE_BYTES}
 */
export async function* encryptInParts(key: string, content: ByteSource, partBytes: number): AsyncGenerator<Buffer> {
  const slices = cutInto(content, SLICE_BYTES);
  let failure: { error: unknown } | undefined;
  async function* partFrom(first: Buffer): AsyncGenerator<Buffer> {
    yield first;
    for (let size = first.length; size < partBytes; size += SLICE_BYTES) {
      // A source's failure goes round openpgp, so that nothing there can turn it into a clean end.
      const next = await slices.next().catch((error: unknown): undefined => {
        failure = { error };
      });
      if (!next || next.done) return;
      yield next.value;
    }
  }
  for await (const first of slices) {
    const openpgp = await loadOpenPgp();
    const isAll = first.length < SLICE_BYTES;
    const message = await openpgp.createMessage({ binary: isAll ? first : toWebStream(partFrom(first)) });
    const encrypted = await openpgp.encrypt({ message, sessionKey: sessionKeyOf(key), format: "binary" });
    const stored = await collectInto(
      Buffer.alloc((isAll ? first.length : partBytes) + FRAMING_BYTES),
      encrypted as ByteSource,
    );
    if (failure) throw failure.error;
    yield stored;
  }
}

/** Yields content before the message's own integrity check, so the caller must have authenticated `stored`. */
export async function* decryptWithKey(key: string, stored: Uint8Array): AsyncGenerator<Buffer> {
  const openpgp = await loadOpenPgp();
  const config = { maxDecompressedMessageSize: stored.length, allowUnauthenticatedStream: true };
  async function* content(): AsyncGenerator<Buffer> {
    const message = await openpgp.readMessage({ binaryMessage: inSlices(stored), config });
    const { data } = await openpgp.decrypt({ message, sessionKeys: sessionKeyOf(key), format: "binary", config });
    yield* chunksOf(data as ByteSource);
  }
  yield* new StallGuard().output(content());
}

function inSlices(bytes: Uint8Array): OpenPgp.MaybeStream<Uint8Array> {
  async function* slices(): AsyncGenerator<Uint8Array> {
    for (let at = 0; at < bytes.length; at += SLICE_BYTES) yield bytes.subarray(at, at + SLICE_BYTES);
  }
  return bytes.length > SLICE_BYTES ? toWebStream(slices()) : bytes;
}

/**
 * Whether bytes begin as a message to public keys: session keys, then protected data. gpg would act on anything else
 * too, for instance by asking the user for a passphrase that the sender chose.
 */
export function isPublicKeyMessage(bytes: Buffer): boolean {
  const end = skipSessionKeys(bytes);
  return end > 0 && end + 3 <= bytes.length && (bytes[end] === 0xd2 || bytes[end] === 0xd4);
}

/** The ids of the keys that such a message is encrypted to. A hostile one may name millions, so only the first count. */
export function recipientsOf(bytes: Buffer): Set<string> {
  const ids = new Set<string>();
  // The id follows the packet's version.
  const note = (body: number): unknown => ids.add(bytes.toString("hex", body + 1, body + 9).toUpperCase());
  skipSessionKeys(bytes.subarray(0, MIB), note);
  return ids;
}

/** Where the session key packets end. `visit` hears where the body of each begins. */
function skipSessionKeys(bytes: Buffer, visit?: (body: number) => void): number {
  for (let at = 0; ; ) {
    if (at + 3 > bytes.length) return at;
    const [first = 0, second = 0, third = 0] = bytes.subarray(at, at + 3);
    // Tag 1, a session key, in the old and the new header form (RFC 9580, section 4.2).
    const isShort = first === 0x84 || (first === 0xc1 && second < 192);
    if (!isShort && first !== 0x85 && !(first === 0xc1 && second < 224)) return at;
    at += isShort ? 2 : 3;
    visit?.(at);
    at += isShort ? second : first === 0x85 ? (second << 8) + third : ((second - 192) << 8) + third + 192;
  }
}
