// A secret key under a passphrase, as a vault stores it. docs/format.md defines the file.

import { randomBytes, scrypt } from "node:crypto";
import type * as OpenPgp from "openpgp";
import * as z from "zod/mini";
import { MIB } from "../../support/bytes.js";
import { KeyError, messageOf } from "../../support/errors.js";
import { PublicKey } from "../keys/public-key.js";
import { loadOpenPgp } from "../openpgp.js";
import { OpenPgpKeyring } from "../openpgp-keyring.js";
import { armorSignature, verifySignature } from "../signatures.js";

const LABEL = "packhorse locked key 1";
const CONTENT_LABEL = "packhorse secret key 1";
const DAY_MS = 24 * 60 * 60 * 1000;

export const MAX_LOCKED_KEY_BYTES: number = 8 * 1024;
/** scrypt's N. A guess takes that many KiB of memory: 128 MiB. */
export const USUAL_COST: number = 2 ** 17;
const ACCEPTED_COSTS = [USUAL_COST, 2 * USUAL_COST, 4 * USUAL_COST];
/**
 * How the message begins, in hex: one session key packet with AES-256 and an iterated hash, and then protected data.
 * Other packets could name a cost of their own, such as Argon2's.
 */
const MESSAGE_START = /^c32e040903[0-9a-f]{86}d2/;

const hex = (digits: number): z.ZodMiniString => z.string().check(z.regex(new RegExp(`^[0-9a-f]{${digits}}$`)));
const headerSchema = z.object({
  scrypt: z.object({ N: z.number(), r: z.number(), p: z.number(), salt: hex(64) }),
  publicKey: z.string(),
  message: z.string(),
});
const admissionSchema = z.object({ vault: hex(32), roster: hex(64) });

type ScryptParameters = z.infer<typeof headerSchema>["scrypt"];

/** The vault that a key was made for, and the hash of the roster that let it in. */
export interface Admission {
  readonly vault: string;
  readonly roster: string;
}

export interface KeyPair {
  readonly publicKey: PublicKey;
  /** Armored, and unprotected. */
  readonly secretKey: string;
  /** Holds this key alone. */
  readonly keyring: OpenPgpKeyring;
}

/** A file whose signature, by the key that it locks, has been checked. */
export interface LockedKey {
  readonly fingerprint: string;
  /** Of its encryption subkey, as a message names it. */
  readonly keyId: string;
  readonly publicKey: PublicKey;
  readonly scrypt: ScryptParameters;
  readonly message: Buffer;
  readonly bytes: Buffer;
}

export type UnlockedKey = LockedKey & KeyPair & Admission & { readonly passphrase: string };

export async function generateKeyPair(name: string): Promise<KeyPair> {
  const openpgp = await loadOpenPgp();
  const { privateKey } = await openpgp.generateKey({
    type: "ecc",
    curve: "curve25519Legacy",
    userIDs: [{ name }],
    // gpg will not import a key from the future, and clocks differ.
    date: new Date(Date.now() - DAY_MS),
    format: "object",
  });
  await preferCommonHashes(privateKey);
  const secretKey = privateKey.armor();
  return { publicKey: new PublicKey(privateKey), secretKey, keyring: await OpenPgpKeyring.load(secretKey) };
}

/** openpgp has every key prefer SHA-3 too, of which gpg complains at length when it imports one. */
async function preferCommonHashes({ keyPacket, users: [user] }: OpenPgp.PrivateKey): Promise<void> {
  const { config, enums } = await loadOpenPgp();
  const [certification] = user?.selfCertifications ?? [];
  if (!certification?.created) return;
  // The notation is a salt, which signing adds afresh.
  Object.assign(certification, { preferredHashAlgorithms: [enums.hash.sha512, enums.hash.sha256], rawNotations: [] });
  const sign = certification.sign as (...args: unknown[]) => Promise<void>;
  await sign.call(
    certification,
    keyPacket,
    { key: keyPacket, userID: user?.userID },
    certification.created,
    false,
    config,
  );
}

/** Makes the file, and proves that it opens. */
export async function lockKey(pair: KeyPair, { vault, roster }: Admission, passphrase: string): Promise<UnlockedKey> {
  const openpgp = await loadOpenPgp();
  const parameters = { N: USUAL_COST, r: 8, p: 1, salt: randomBytes(32).toString("hex") };
  const password = await derivePassword(passphrase, parameters);
  const content = `${CONTENT_LABEL}\n${JSON.stringify({ vault, roster })}\n${pair.secretKey}`;
  const message = await openpgp.encrypt({
    message: await openpgp.createMessage({ binary: Buffer.from(content) }),
    passwords: [password],
    format: "binary",
    // scrypt has done the stretching.
    config: { s2kIterationCountByte: 0 },
  });
  const header = { scrypt: parameters, publicKey: base64Of(pair.publicKey.toBytes()), message: base64Of(message) };
  const signed = Buffer.from(`${LABEL}\n${JSON.stringify(header)}\n`);
  const { fingerprint } = pair.publicKey;
  const signature = await armorSignature(await pair.keyring.sign(signed, fingerprint));
  const locked = await parseLockedKey(Buffer.concat([signed, Buffer.from(signature)]), fingerprint);
  const opened = typeof locked === "string" ? null : await openWithPassword(locked, password, passphrase);
  if (opened) return opened;
  throw new KeyError("KEY_UNUSABLE", "The new key does not open again, so it was not stored. Reinstall git-packhorse.");
}

/** Checks all that can be checked without the passphrase. For a file that fails, it gives the reason. */
export async function parseLockedKey(bytes: Buffer, fingerprint: string): Promise<LockedKey | string> {
  const { label, json, rest: signature } = splitText(bytes.toString("latin1"));
  if (label !== LABEL) return /^packhorse locked key \d+$/.test(label) ? "needs a later release" : "is damaged";
  const header = headerSchema.safeParse(json).data;
  if (!header) return "is damaged";
  const { N, r, p } = header.scrypt;
  if (!ACCEPTED_COSTS.includes(N) || r !== 8 || p !== 1) return "names a cost for scrypt that is not accepted";
  const message = Buffer.from(header.message, "base64");
  if (!MESSAGE_START.test(message.toString("hex"))) return "is damaged";
  await loadOpenPgp();
  const publicKey = await PublicKey.parse(Buffer.from(header.publicKey, "base64")).catch(() => null);
  const [subkey, ...others] = publicKey?.key.subkeys ?? [];
  // A huge RSA key would take long to check.
  if (!publicKey || !subkey || others.length > 0 || !isOnCurve25519(publicKey)) return "is damaged";
  if (publicKey.fingerprint !== fingerprint) return "holds another key than it is named after";
  const signed = bytes.subarray(0, bytes.length - signature.length);
  if ((await verifySignature(signed, signature, [publicKey])).kind !== "good") return "does not match its signature";
  const keyId = subkey.getKeyID().toHex().toUpperCase();
  return { fingerprint, keyId, publicKey, scrypt: header.scrypt, message, bytes };
}

/** Null if the passphrase, which must be normalized, is not this key's. */
export async function unlockKey(locked: LockedKey, passphrase: string): Promise<UnlockedKey | null> {
  return openWithPassword(locked, await derivePassword(passphrase, locked.scrypt), passphrase);
}

/** The secret key as gpg would export it: armored, and under the passphrase by OpenPGP's own means. */
export async function exportSecretKey({ secretKey, passphrase }: UnlockedKey): Promise<string> {
  const openpgp = await loadOpenPgp();
  const privateKey = await openpgp.readPrivateKey({ armoredKey: secretKey });
  return (await openpgp.encryptKey({ privateKey, passphrase, config: { s2kIterationCountByte: 255 } })).armor();
}

async function openWithPassword(locked: LockedKey, password: string, passphrase: string): Promise<UnlockedKey | null> {
  const content = await decrypt(locked.message, password).catch(() => null);
  if (content === null) return null;
  const { label, json, rest: secretKey } = splitText(content);
  const admission = admissionSchema.safeParse(json).data;
  const keyring = await OpenPgpKeyring.load(secretKey).catch(() => null);
  const [own, ...others] = (await keyring?.findSecretKeys()) ?? [];
  const isSound = label === CONTENT_LABEL && own?.fingerprint === locked.fingerprint && others.length === 0;
  if (isSound && admission && keyring) return { ...locked, ...admission, secretKey, keyring, passphrase };
  throw new KeyError(
    "BAD_KEY_FILE",
    `The passphrase opens the locked key ${locked.fingerprint}, but that key is not inside. Use another member.`,
  );
}

async function decrypt(binaryMessage: Buffer, password: string): Promise<string> {
  const openpgp = await loadOpenPgp();
  const config = { maxDecompressedMessageSize: MAX_LOCKED_KEY_BYTES };
  const message = await openpgp.readMessage({ binaryMessage, config });
  if (message.packets.length !== 2) throw new Error("The message has other packets too");
  const { data } = await openpgp.decrypt({ message, passwords: [password], format: "binary", config });
  return Buffer.from(data).toString();
}

/** scrypt's output in hex. OpenPGP's own Argon2 would shut gpg out. */
async function derivePassword(passphrase: string, { N, r, p, salt }: ScryptParameters): Promise<string> {
  const bytes = 128 * N * r;
  const derived = new Promise<Buffer>((resolve, reject) =>
    scrypt(passphrase, Buffer.from(salt, "hex"), 32, { N, r, p, maxmem: bytes + MIB }, (error, key) =>
      error ? reject(error) : resolve(key),
    ),
  );
  return derived.then(
    (key) => key.toString("hex"),
    (cause: unknown) => {
      const message = `scrypt failed (${messageOf(cause)}). A passphrase needs ${bytes / MIB} MiB of free memory.`;
      throw new KeyError("KEY_UNUSABLE", message, { cause });
    },
  );
}

/** The file and its content have one shape: a label, a line of JSON, and an armored block. */
function splitText(text: string): { label: string; json: unknown; rest: string } {
  const [, label = "", line = "", rest = ""] = /^([^\n]*)\n([^\n]*)\n(.*)$/s.exec(text) ?? [];
  try {
    return { label, json: JSON.parse(line), rest };
  } catch {
    return { label, json: null, rest };
  }
}

function isOnCurve25519({ key }: PublicKey): boolean {
  return key.getKeys().every((component) => component.getAlgorithmInfo().curve?.endsWith("25519Legacy"));
}

function base64Of(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("base64");
}
