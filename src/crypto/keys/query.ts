import type * as OpenPgp from "openpgp";

/** The address in `ann@example.org` or `Ann <ann@example.org>`, in lower case; null if there is none. */
export function addressIn(text: string): string | null {
  const [, bracketed, bare] = /<([^<>\s]+@[^<>\s]+)>|^([^<>\s]+@[^<>\s]+)$/.exec(text.trim()) ?? [];
  return (bracketed ?? bare)?.toLowerCase() ?? null;
}

/** A fingerprint or key id in upper case, without `0x` or gpg's closing `!`; null for anything else. */
export function hexIn(text: string): string | null {
  return /^(?:0x)?([0-9a-f]{8,64})!?$/i.exec(text.replaceAll(" ", ""))?.[1]?.toUpperCase() ?? null;
}

/** Only a full fingerprint is safe from a made-up key with the same id. */
export function isFingerprint(text: string): boolean {
  return [40, 64].includes(hexIn(text)?.length ?? 0);
}

/** Whether a fingerprint, key id, address or part of a name stands for this key. */
export function keyMatches(key: OpenPgp.Key, query: string): boolean {
  const hex = hexIn(query);
  if (hex !== null) return key.getKeys().some((component) => component.getFingerprint().toUpperCase().endsWith(hex));
  const address = addressIn(query);
  return key.getUserIDs().some((name) => (address === null ? name.includes(query) : addressIn(name) === address));
}
