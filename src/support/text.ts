import { isUtf8 } from "node:buffer";
import { asBuffer } from "./bytes.js";

// Ref names are bytes. A byte that is not part of valid UTF-8 travels in a string as the lone surrogate 0xDC00 + byte.
const ESCAPE_BASE = 0xdc00;
const ESCAPED_BYTE = /([\udc80-\udcff])/u;

/** Decodes UTF-8 so that {@link encodeText} gives back the same bytes, valid or not. */
export function decodeText(bytes: Uint8Array): string {
  const buffer = asBuffer(bytes);
  if (isUtf8(buffer)) return buffer.toString();
  const pieces: string[] = [];
  for (let at = 0; at < buffer.length; ) {
    const lead = buffer.readUInt8(at);
    const sequence = buffer.subarray(at, at + (lead < 0x80 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4));
    const valid = isUtf8(sequence);
    pieces.push(valid ? sequence.toString() : String.fromCharCode(ESCAPE_BASE + lead));
    at += valid ? sequence.length : 1;
  }
  return pieces.join("");
}

export function encodeText(text: string): Buffer {
  if (!ESCAPED_BYTE.test(text)) return Buffer.from(text);
  const pieces = text.split(ESCAPED_BYTE);
  return Buffer.concat(
    pieces.map((piece, index) => (index % 2 ? Buffer.of(piece.charCodeAt(0) - ESCAPE_BASE) : Buffer.from(piece))),
  );
}

/** Decodes a file that a person saved: UTF-8 or UTF-16, with or without a byte-order mark, any line ending. */
export function decodeSavedText(bytes: Uint8Array): string {
  const [first, second] = bytes;
  const little = (first === 0xff && second === 0xfe) || (first !== 0 && second === 0);
  const big = (first === 0xfe && second === 0xff) || (first === 0 && second !== 0);
  return new TextDecoder(little ? "utf-16le" : big ? "utf-16be" : "utf-8").decode(bytes).replace(/\r+\n?/g, "\n");
}

/** The non-empty lines of a program's output. */
export function splitLines(text: string): string[] {
  return text.split("\n").filter((line) => line !== "");
}

export function joinLines(lines: Iterable<string>): string {
  return Array.from(lines, (line) => `${line}\n`).join("");
}

/** Makes text from a remote safe to show: no control characters reach the terminal. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cs}]/gu, "?");
}

/** For instance `1 part`, `2 parts`. */
export function count(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? "" : "s"}`;
}

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power === 0 ? count(bytes, "byte") : `${(bytes / 1024 ** power).toFixed(2)} ${"KMGT"[power - 1]}iB`;
}

/** A word as it must be typed in a shell, for commands that we suggest. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
