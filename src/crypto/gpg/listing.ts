import type { KeyInfo } from "../keyring.js";
import { addressIn, hexIn } from "../keys/query.js";

// Columns of `gpg --with-colons`, as GnuPG's doc/DETAILS numbers them, less one.
const VALIDITY = 1;
const BITS = 2;
const ALGORITHM = 3;
const KEY_ID = 4;
const CREATED = 5;
const TEXT = 9;
const CAPABILITIES = 11;
const TOKEN = 14;
const CURVE = 16;

const RSA_ALGORITHMS = ["1", "2", "3"];
const MIN_RSA_BITS = 2047;

/** A primary key or a subkey. */
interface ListedComponent {
  readonly keyId: string;
  readonly fingerprint: string;
  readonly created: number;
  /** `s` for signing and `e` for encryption, among other letters. */
  readonly usage: string;
  /** Neither expired, revoked nor invalid. */
  readonly isValid: boolean;
  /** Whether openpgp works with its type. */
  readonly isSupported: boolean;
  /** In a list of secret keys: the secret is kept elsewhere, and not on a card that gpg knows. */
  readonly isStub: boolean;
}

export interface ListedKey {
  readonly fingerprint: string;
  readonly vouched: boolean;
  readonly isDisabled: boolean;
  /** The primary key first. */
  readonly components: readonly ListedComponent[];
}

/** Reads a key listing. With an address, only keys that carry it count, and only its own validity. */
export function parseKeyListing(listing: string, address: string | null): ListedKey[] {
  const blocks = listing.split(/^(?=(?:pub|sec):)/m).filter((block) => /^(?:pub|sec):/.test(block));
  return blocks.flatMap((block) => {
    const records = block.split(/\r?\n/).map((line) => line.split(":"));
    const primary = records[0] ?? [];
    const components = records.flatMap((record, index) =>
      ["pub", "sec", "sub", "ssb"].includes(record[0] ?? "") ? [parseComponent(record, records.slice(index))] : [],
    );
    const fingerprint = components[0]?.fingerprint;
    // A revoked key has only revoked user ids, and is kept so that its owner can be told.
    const isCurrent = (record: string[]): boolean => record[VALIDITY] !== "r" || primary[VALIDITY] === "r";
    const named = records.filter(
      (record) => record[0] === "uid" && isCurrent(record) && addressIn(record[TEXT] ?? "") === address,
    );
    const judged = address === null ? [primary] : named;
    if (!fingerprint || judged.length === 0) return [];
    const vouched = judged.some((record) => record[VALIDITY] === "f" || record[VALIDITY] === "u");
    return [{ fingerprint, vouched, isDisabled: (primary[CAPABILITIES] ?? "").includes("D"), components }];
  });
}

function parseComponent(record: string[], following: string[][]): ListedComponent {
  const fingerprint = following.find(([type]) => type === "fpr")?.[TEXT] ?? "";
  const isSupportedType = RSA_ALGORITHMS.includes(record[ALGORITHM] ?? "")
    ? Number(record[BITS]) >= MIN_RSA_BITS
    : /^(?:ed25519|cv25519|nistp|brainpool)/.test(record[CURVE] ?? "");
  return {
    keyId: record[KEY_ID] ?? "",
    fingerprint,
    created: Number(record[CREATED]),
    usage: record[CAPABILITIES] ?? "",
    isValid: !/^[eri]/.test(record[VALIDITY] ?? ""),
    // gpg's longer fingerprints are those of version 5 keys.
    isSupported: isSupportedType && fingerprint.length === 40,
    isStub: record[TOKEN] === "#",
  };
}

/** What a key can do for a vault. A query that ends in gpg's `!` allows only that component of it to sign. */
export function describeListedKey({ fingerprint, vouched, isDisabled, components }: ListedKey, query = ""): KeyInfo {
  const [primary, ...subkeys] = components;
  const isUsable = Boolean(primary?.isValid && primary.isSupported) && !isDisabled;
  const validFor = (letter: string, among = components): ListedComponent[] =>
    among.filter((component) => component.isValid && component.usage.includes(letter));
  const only = query.endsWith("!") ? hexIn(query) : null;
  // As gpg prefers them: the newest subkey first, and the primary key last.
  const preferred = [...subkeys.toSorted((a, b) => b.created - a.created), ...components.slice(0, 1)];
  const signers = validFor("s", preferred).filter(
    (component) => only === null || component.fingerprint.endsWith(only) || component.keyId.endsWith(only),
  );
  const available = signers.filter((component) => !component.isStub);
  const signer = available.find((component) => component.isSupported);
  return {
    fingerprint,
    vouched,
    canEncrypt: isUsable && validFor("e").some((component) => component.isSupported),
    canSign: isUsable && signer !== undefined,
    ...(primary?.isStub && { isPrimaryOffline: true }),
    ...(isDisabled && { isDisabled }),
    ...(signer && available.some((component) => !component.isSupported) && { signWith: `${signer.fingerprint}!` }),
  };
}
