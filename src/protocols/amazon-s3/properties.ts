// Java's properties format, which JGit's settings file is written in.
import { UsageError } from "../../support/errors.js";
import { decodeSavedText } from "../../support/text.js";

const ESCAPES: Readonly<Record<string, string>> = { t: "\t", n: "\n", r: "\r", f: "\f" };
const ENTRY = /^((?:\\.|[^\\=: \t\f])*)[ \t\f]*[=:]?[ \t\f]*(.*)$/s;

/** The values of one file. They are never shown in a message: any of them may be a secret in the wrong place. */
export class Properties {
  readonly #values: Map<string, string>;
  readonly #source: string;

  /**
   * @param values by keys in lower case
   * @param source what to call their origin in messages
   */
  constructor(values: Readonly<Record<string, string>>, source: string) {
    this.#values = new Map(Object.entries(values));
    this.#source = source;
  }

  static parse(bytes: Buffer, source: string): Properties {
    const properties = new Properties({}, source);
    for (const { line, number } of logicalLines(decode(bytes))) {
      const [, key = "", value = ""] = ENTRY.exec(line) ?? [];
      // Java minds case, but a `Password` that went unnoticed would send plaintext.
      const name = tidy(properties.#unescape(key, number)).toLowerCase();
      properties.#values.set(name, properties.#unescape(value, number));
    }
    return properties;
  }

  /** Without spaces or quotes around it; undefined if it is absent or empty. */
  get(key: string): string | undefined {
    return tidy(this.getExactly(key) ?? "") || undefined;
  }

  /** As Java reads it, closing spaces included. */
  getExactly(key: string): string | undefined {
    return this.#values.get(key.toLowerCase());
  }

  /** The error for a value that is missing or wrong. */
  invalid(key: string, expected: string): UsageError {
    return new UsageError("INVALID_SETTING", `In ${this.#source}, ${key} must be ${expected}.`);
  }

  #unescape(text: string, lineNumber: number): string {
    return text.replace(/\\(u[0-9a-fA-F]{4}|.)/gs, (_, code: string) => {
      if (code === "u")
        throw this.invalid(`the \\u on line ${lineNumber}`, "followed by four hex digits, or written \\\\u");
      return code.length > 1 ? String.fromCharCode(Number.parseInt(code.slice(1), 16)) : (ESCAPES[code] ?? code);
    });
  }
}

/** Also drops the no-break and zero-width spaces of text pasted from a page, as Latin-1 shows their UTF-8. */
function tidy(text: string): string {
  return text
    .replace(/\xc2\xa0|\xe2\x80\x8b|\u200b/g, " ")
    .trim()
    .replace(/^(["'])(.*)\1$/, "$2");
}

/** Java reads every byte as Latin-1, whatever the editor meant, and a password must come out as it does there. */
function decode(bytes: Buffer): string {
  if (bytes.subarray(0, 4).includes(0)) return decodeSavedText(bytes);
  return bytes.toString("latin1").replace(/^(?:\xef\xbb\xbf)+/, "");
}

function* logicalLines(text: string): Generator<{ line: string; number: number }> {
  let line = "";
  const lines = text.split(/\r\n|\r|\n/);
  for (const [index, natural] of lines.entries()) {
    const piece = natural.replace(/^[ \t\f]+/, "");
    if (line === "" && /^(?:[#!]|$)/.test(piece)) continue;
    const continues = (/\\*$/.exec(piece)?.[0].length ?? 0) % 2 === 1;
    line += continues ? piece.slice(0, -1) : piece;
    if (continues && index < lines.length - 1) continue;
    yield { line, number: index + 1 };
    line = "";
  }
}
