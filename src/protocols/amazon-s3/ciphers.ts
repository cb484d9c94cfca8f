// The Java ciphers that JGit's password encryption can name, as node:crypto does them.
import { createHash, pbkdf2, randomBytes } from "node:crypto";
import { promisify } from "node:util";
import { once } from "../../support/async.js";
import { der, readDer } from "./der.js";

/** What `createCipheriv` takes. */
export interface CipherInit {
  readonly cipher: string;
  readonly key: Buffer;
  readonly iv: Buffer | null;
}

/** One cipher under one password. Its context is Java's encoding of the parameters of one file. */
export interface JavaCipher {
  createContext(): Buffer;
  /** Null if the context is not one of this cipher's. */
  keyFor(context: Buffer): Promise<CipherInit | null>;
}

/** A cipher that derives its key from the password itself. */
export interface PasswordCipher extends JavaCipher {
  derive(salt: Buffer, iterations: number): Promise<CipherInit>;
}

const derivePbkdf2 = promisify(pbkdf2);
const AES_BLOCK = 16;
/** Java's own choice for AES. */
const ITERATIONS = 4096;
/** The count comes from the remote, which must not be able to keep us busy for hours. */
const MAX_ITERATIONS = 1_000_000;
const PBKDF2_ID = "2a864886f70d01050c";
const HMAC_IDS: Readonly<Record<string, string>> = { 1: "07", 224: "08", 256: "09", 384: "0a", 512: "0b" };
const AES_CBC_IDS: Readonly<Record<string, string>> = { 128: "608648016503040102", 256: "60864801650304012a" };

function isWithinLimit(iterations: number | undefined): iterations is number {
  return iterations !== undefined && iterations >= 1 && iterations <= MAX_ITERATIONS;
}

/** Null for a name that is not supported. */
export function passwordCipher(name: string, password: string): PasswordCipher | null {
  if (/^PBEWithMD5AndDES$/i.test(name)) return desCipher(Buffer.from(password));
  const [, sha, bits] = /^PBEWithHmacSHA(1|224|256|384|512)AndAES_(128|256)$/i.exec(name) ?? [];
  return sha && bits ? aesCipher(password, sha, bits) : null;
}

function desCipher(password: Buffer): PasswordCipher {
  const derive = async (salt: Buffer, iterations: number): Promise<CipherInit> => {
    let digest: Buffer = Buffer.concat([password, salt]);
    for (let round = 0; round < iterations; round++) digest = createHash("md5").update(digest).digest();
    // OpenSSL 3 no longer offers DES. Triple DES under one key three times is the same cipher.
    return { cipher: "des-ede3-cbc", key: Buffer.alloc(24, digest.subarray(0, 8)), iv: digest.subarray(8) };
  };
  return {
    derive,
    createContext: (): Buffer => der.sequence(der.octets(randomBytes(8)), der.integer(ITERATIONS)),
    async keyFor(context: Buffer): Promise<CipherInit | null> {
      const { octets: [salt] = [], integers: [iterations] = [] } = readDer(context) ?? {};
      return salt && isWithinLimit(iterations) ? derive(salt, iterations) : null;
    },
  };
}

function aesCipher(password: string, sha: string, bits: string): PasswordCipher {
  const keyBytes = Number(bits) / 8;
  const derive = async (salt: Buffer, iterations: number): Promise<CipherInit> => ({
    cipher: `aes-${bits}-cbc`,
    key: await derivePbkdf2(password, salt, iterations, keyBytes, `sha${sha}`),
    iv: Buffer.alloc(AES_BLOCK),
  });
  return {
    derive,
    createContext(): Buffer {
      const hmac = der.sequence(der.objectId(`2a864886f70d02${HMAC_IDS[sha]}`), der.null);
      const derivation = der.sequence(
        der.octets(randomBytes(20)),
        der.integer(ITERATIONS),
        der.integer(keyBytes),
        hmac,
      );
      return der.sequence(
        der.sequence(der.objectId(PBKDF2_ID), derivation),
        der.sequence(der.objectId(AES_CBC_IDS[bits] ?? ""), der.octets(randomBytes(AES_BLOCK))),
      );
    },
    async keyFor(context: Buffer): Promise<CipherInit | null> {
      const { octets: [salt, iv] = [], integers: [iterations] = [] } = readDer(context) ?? {};
      if (!salt || iv?.length !== AES_BLOCK || !isWithinLimit(iterations)) return null;
      return { ...(await derive(salt, iterations)), iv };
    },
  };
}

interface KeySpec {
  /** `PBKDF2WithHmacSHA…`; under a `PBE…` name Java takes the password itself for the key. */
  readonly algorithm: string;
  readonly bits: number;
  readonly iterations: number;
  readonly salt: Buffer;
}

/** How long a spec's key is, and how to make it. Null for an algorithm that is not supported. */
export function keyMaker(spec: KeySpec, password: string): { bytes: number; make(): Promise<Buffer> } | null {
  const { algorithm, bits, iterations, salt } = spec;
  if (/^PBE/i.test(algorithm)) {
    const key = Buffer.from(password);
    return { bytes: key.length, make: async (): Promise<Buffer> => key };
  }
  const sha = /^PBKDF2WithHmacSHA(1|224|256|384|512)$/i.exec(algorithm)?.[1];
  if (!sha) return null;
  return { bytes: bits / 8, make: once(() => derivePbkdf2(password, salt, iterations, bits / 8, `sha${sha}`)) };
}

/** `AES/MODE/PADDING` under a key that is the same for every file. Null for a name that is not supported. */
export function keyedCipher(name: string, makeKey: () => Promise<Buffer>): JavaCipher | null {
  const [, padded, unpadded] = /^AES\/(?:(CBC|ECB)\/PKCS[57]Padding|(CTR|CFB|OFB)\/NoPadding)$/i.exec(name) ?? [];
  const mode = (padded ?? unpadded)?.toLowerCase();
  if (!mode) return null;
  return {
    createContext: (): Buffer => (mode === "ecb" ? Buffer.alloc(0) : der.octets(randomBytes(AES_BLOCK))),
    async keyFor(context: Buffer): Promise<CipherInit | null> {
      const iv = mode === "ecb" ? null : readDer(context)?.octets[0];
      if (iv === undefined || (iv && iv.length !== AES_BLOCK)) return null;
      const key = await makeKey();
      return { cipher: `aes-${key.length * 8}-${mode}`, key, iv };
    },
  };
}
