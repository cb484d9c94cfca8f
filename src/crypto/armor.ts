import { KeyError } from "../support/errors.js";

const OPENING = "-----BEGIN PGP MESSAGE-----";
const MAX_HEADER_LENGTH = 64 * 1024;
/** The packets that an encrypted message can begin with: a session key for a key or a password, or a marker. */
const FIRST_PACKET_TAGS = [1, 3, 10];

/** Which form of encrypted OpenPGP message begins with these bytes, if any. */
export function messageFormOf(start: Buffer): "binary" | "armored" | null {
  if (start.toString("utf8", 0, 64).trimStart().startsWith(OPENING)) return "armored";
  const first = start[0] ?? 0;
  const tag = first & 0x40 ? first & 0x3f : (first & 0x3c) >> 2;
  return first & 0x80 && FIRST_PACKET_TAGS.includes(tag) ? "binary" : null;
}

/** Decodes an armored message in bounded memory. Its checksum is not read: decryption has a real one. */
export async function* dearmor(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let state: "header" | "body" | "end" = "header";
  let text = "";
  for await (const chunk of chunks) {
    if (state === "end") continue;
    text += chunk.toString("latin1");
    if (state === "header") {
      const gap = /-----[^\n]*\n(?:[^\n]*:[^\n]*\n)*[ \t\r]*\n/.exec(text.slice(0, MAX_HEADER_LENGTH));
      if (!gap && text.length > MAX_HEADER_LENGTH) break;
      if (!gap) continue;
      text = text.slice(gap.index + gap[0].length);
      state = "body";
    }
    // Padding, the checksum and the closing line all begin with one of these.
    const end = text.search(/[=-]/);
    const digits = (end < 0 ? text : text.slice(0, end)).replace(/\s+/g, "");
    if (/[^A-Za-z0-9+/]/.test(digits)) break;
    if (end >= 0) state = "end";
    const whole = end < 0 ? digits.length - (digits.length % 4) : digits.length;
    text = digits.slice(whole);
    if (whole > 0) yield Buffer.from(digits.slice(0, whole), "base64");
  }
  if (state !== "end") throw new KeyError("MESSAGE_DAMAGED", "Its armor is cut short or malformed.");
}
