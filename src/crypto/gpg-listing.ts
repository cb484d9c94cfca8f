import { addressIn } from "./key-query.js";
import type { KeyInfo } from "./keyring.js";

// Columns of `gpg --with-colons`, as GnuPG's doc/DETAILS numbers them, less one.
const VALIDITY = 1;
const TEXT = 9;
const CAPABILITIES = 11;

/** Reads a key listing. With an address, only keys that carry it count, and only its own validity. */
export function parseKeyListing(listing: string, address: string | null): KeyInfo[] {
  const blocks = listing.split(/^(?=(?:pub|sec):)/m).filter((block) => /^(?:pub|sec):/.test(block));
  return blocks.flatMap((block) => {
    const records = block.split(/\r?\n/).map((line) => line.split(":"));
    const primary = records[0] ?? [];
    const fingerprint = records.find(([type]) => type === "fpr")?.[TEXT];
    const named = records.filter(
      (record) => record[0] === "uid" && record[VALIDITY] !== "r" && addressIn(record[TEXT] ?? "") === address,
    );
    const judged = address === null ? [primary] : named;
    if (fingerprint === undefined || judged.length === 0) return [];
    // Upper-case letters tell what the key as a whole can still do; D marks it disabled.
    const can = (letter: string): boolean => (primary[CAPABILITIES] ?? "").includes(letter);
    const vouched = judged.some((record) => record[VALIDITY] === "f" || record[VALIDITY] === "u");
    return [{ fingerprint, vouched, canEncrypt: can("E") && !can("D"), canSign: can("S") && !can("D") }];
  });
}
