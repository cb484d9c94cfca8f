// JGit's three ways to encrypt a file with a password. The parameters travel as the object's metadata.
import { once } from "../../support/async.js";
import {
  type CipherInit,
  type JavaCipher,
  keyedCipher,
  keyMaker,
  type PasswordCipher,
  passwordCipher,
} from "./ciphers.js";
import type { Properties } from "./properties.js";

/** An object's metadata, without `x-amz-meta-`. */
type Metadata = Readonly<Record<string, string | undefined>>;

export interface Scheme {
  /** The cipher parameters and metadata of a new file. */
  seal(): Promise<{ params: CipherInit; metadata: Record<string, string> }>;
  /** The cipher parameters of a stored file; null if its metadata is of another scheme. */
  open(metadata: Metadata): Promise<CipherInit | null>;
}

const DEFAULT_ALGORITHM = "PBEWithMD5AndDES";
const DEFAULT_SALT = "a40bc834d695f313";
const DEFAULT_ITERATIONS = 5000;
const DEFAULT_KEY_BITS = 32;
const PASSWORD_CIPHERS = `${DEFAULT_ALGORITHM}, or a name like PBEWithHmacSHA256AndAES_256`;

/** The settings that a file was encrypted under, as a properties file would say them; null if it is not encrypted. */
export function describeEncryption(metadata: Metadata): string | null {
  const isFirst = metadata["jets3t-crypto-ver"] || metadata["jets3t-crypto-alg"];
  const version = isFirst ? "0" : metadata["jgit-crypto-version"];
  const algorithm = metadata[isFirst ? "jets3t-crypto-alg" : "jgit-crypto-profile"];
  return version || algorithm ? `crypto.version = ${version}, crypto.algorithm = ${algorithm}` : null;
}

/** The scheme that the properties ask for; null without a password. */
export function schemeOf(properties: Properties): Scheme | null {
  const password = properties.getExactly("password");
  if (password === undefined) return null;
  const version = properties.get("crypto.version") ?? "0";
  const algorithm = properties.get("crypto.algorithm") ?? DEFAULT_ALGORITHM;
  if (version === "0") return fixedScheme(algorithm, requirePasswordCipher(properties, "crypto.algorithm", password));
  if (version === "1")
    return contextScheme("1", algorithm, requirePasswordCipher(properties, "crypto.algorithm", password));
  if (version !== "2") throw properties.invalid("crypto.version", "0, 1 or 2");
  if (!properties.get("crypto.algorithm")) throw properties.invalid("crypto.algorithm", "set to a profile's name");
  return contextScheme("2", algorithm, profileCipher(properties, algorithm, password));
}

function requirePasswordCipher(properties: Properties, key: string, password: string): PasswordCipher {
  const cipher = passwordCipher(properties.get(key) ?? DEFAULT_ALGORITHM, password);
  if (!cipher) throw properties.invalid(key, PASSWORD_CIPHERS);
  if (/[^ -~]/.test(password)) throw properties.invalid("password", "printable ASCII, as Java needs for this cipher");
  return cipher;
}

function profileCipher(properties: Properties, profile: string, password: string): JavaCipher {
  const name = properties.get(`${profile}.algo`);
  if (!name?.includes("/")) return requirePasswordCipher(properties, `${profile}.algo`, password);
  const count = (key: string, fallback: number): number => {
    const text = properties.get(`${profile}.${key}`) ?? String(fallback);
    if (!/^[1-9]\d{0,8}$/.test(text)) throw properties.invalid(`${profile}.${key}`, "a whole number above 0");
    return Number(text);
  };
  const salt = (properties.get(`${profile}.key.salt`) ?? DEFAULT_SALT).replace(/\s+/g, "");
  if (!/^(?:[0-9a-f]{2})+$/i.test(salt)) throw properties.invalid(`${profile}.key.salt`, "pairs of hex digits");
  const spec = {
    algorithm: properties.get(`${profile}.key.algo`) ?? DEFAULT_ALGORITHM,
    bits: count("key.size", DEFAULT_KEY_BITS),
    iterations: count("key.iter", DEFAULT_ITERATIONS),
    salt: Buffer.from(salt, "hex"),
  };
  const key = keyMaker(spec, password);
  if (!key) throw properties.invalid(`${profile}.key.algo`, "a name like PBKDF2WithHmacSHA256");
  const cipher = keyedCipher(name, key.make);
  if (!cipher) throw properties.invalid(`${profile}.algo`, "AES/CBC/PKCS5Padding, or AES in ECB, CTR, CFB or OFB mode");
  if ([16, 24, 32].includes(key.bytes)) return cipher;
  throw properties.invalid(`${profile}.key.size`, `128, 192 or 256, with a PBKDF2 name in ${profile}.key.algo`);
}

/** Version 0, from JetS3t: one key and one IV for every file. */
function fixedScheme(algorithm: string, cipher: PasswordCipher): Scheme {
  const params = once(() => cipher.derive(Buffer.from(DEFAULT_SALT, "hex"), DEFAULT_ITERATIONS));
  return {
    seal: async (): ReturnType<Scheme["seal"]> => ({
      params: await params(),
      metadata: { "jets3t-crypto-ver": "2", "jets3t-crypto-alg": algorithm },
    }),
    async open(metadata: Metadata): Promise<CipherInit | null> {
      const isSame = metadata["jets3t-crypto-alg"]?.toLowerCase() === algorithm.toLowerCase();
      return metadata["jets3t-crypto-ver"] === "2" && isSame ? params() : null;
    },
  };
}

/** Versions 1 and 2: each file carries parameters of its own. */
function contextScheme(version: string, profile: string, cipher: JavaCipher): Scheme {
  return {
    async seal(): ReturnType<Scheme["seal"]> {
      const context = cipher.createContext();
      const metadata = {
        "jgit-crypto-profile": profile,
        "jgit-crypto-version": version,
        "jgit-crypto-context": context.toString("base64"),
      };
      return { params: (await cipher.keyFor(context)) as CipherInit, metadata };
    },
    async open(metadata: Metadata): Promise<CipherInit | null> {
      if (metadata["jgit-crypto-version"] !== version || metadata["jgit-crypto-profile"] !== profile) return null;
      return cipher.keyFor(Buffer.from(metadata["jgit-crypto-context"] ?? "", "base64"));
    },
  };
}
