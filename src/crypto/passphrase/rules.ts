// What a vault's passphrase may be.
import { randomInt } from "node:crypto";
import { KeyError } from "../../support/errors.js";

export const MIN_CHARACTERS = 15;
/** openssl, which recover.sh uses, reads no more than 1,023 bytes of one. */
const MAX_BYTES = 1000;
/** Without i, l, o and u, which are easily misread. */
const ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz";

/** The same text however it was typed or saved: systems compose accents differently, and files add a mark and a line end. */
export function normalizePassphrase(passphrase: string): string {
  return passphrase.normalize("NFC").trim();
}

/** Gives it normalized, if it is fit to lock a key. */
export function checkNewPassphrase(given: string): string {
  const passphrase = normalizePassphrase(given);
  const fault = findFault(passphrase);
  if (fault) throw new KeyError("BAD_PASSPHRASE", `The new passphrase ${fault} Nothing was changed.`);
  return passphrase;
}

function findFault(passphrase: string): string | null {
  if ([...passphrase].length < MIN_CHARACTERS)
    return `is too short: whoever reads the store could guess it. Choose one of at least ${MIN_CHARACTERS} characters.`;
  if (Buffer.byteLength(passphrase) > MAX_BYTES) return `is too long. Choose one of at most ${MAX_BYTES} bytes.`;
  if (/[\p{Cc}\p{Cs}\ufffd]/u.test(passphrase))
    return "has a control character, or is not UTF-8, so it could not be typed again. Give one line of plain text.";
  return null;
}

/** 125 random bits, in five groups of five characters. */
export function generatePassphrase(): string {
  const group = (): string => Array.from({ length: 5 }, () => ALPHABET[randomInt(ALPHABET.length)]).join("");
  return Array.from({ length: 5 }, group).join("-");
}
