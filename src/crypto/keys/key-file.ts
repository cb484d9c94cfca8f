import { KeyError } from "../../support/errors.js";
import { decodeSavedText } from "../../support/text.js";
import { loadOpenPgp } from "../openpgp.js";
import { type ParsedKeys, parseKeys } from "./packets.js";
import { refuseUnreadable } from "./problems.js";

const ARMORED_KEY = /-----BEGIN\sPGP\s(PUBLIC|PRIVATE)\sKEY\sBLOCK-----(.*?)-----END\sPGP\s\1\sKEY\sBLOCK-----/gs;

/** No byte reads as this in Latin-1. */
const SEPARATOR = "\uffff";

/**
 * Reads the keys in a file or variable: binary, or armored blocks however they were saved, indented or flattened.
 * @param source names it in messages, which never quote its content
 */
export async function readKeyFile(content: Uint8Array | string, source: string): Promise<ParsedKeys> {
  await loadOpenPgp();
  const text = typeof content === "string" ? content : decodeSavedText(content);
  // CI secrets are often put in base64, to fit on one line.
  const inner = /^[A-Za-z0-9+/=\s]+$/.test(text) && text.trim() !== "" ? Buffer.from(text, "base64") : null;
  if (inner) return readKeyFile(inner, source);
  const blocks = [...text.matchAll(ARMORED_KEY)].map(([, , body = ""]) => dearmor(body));
  const binary = typeof content === "string" ? [] : await parseOutsideArmor(content);
  const parsed = await Promise.all(blocks.map(parseKeys)).then(
    (armored) => [...binary, ...armored],
    () => [],
  );
  const [keys, unreadable] = [parsed.flatMap((block) => block.keys), parsed.flatMap((block) => block.unreadable)];
  if (keys.length > 0) return { keys, unreadable };
  refuseUnreadable(unreadable);
  throw new KeyError(
    "BAD_KEY_FILE",
    `${source} holds no whole OpenPGP key. Write one with: gpg --armor --export KEY (or --export-secret-keys KEY)`,
  );
}

/** Binary keys, also before or after armored ones. Whatever else stands there is a comment. */
async function parseOutsideArmor(content: Uint8Array): Promise<ParsedKeys[]> {
  const pieces = Buffer.from(content).toString("latin1").replace(ARMORED_KEY, SEPARATOR).split(SEPARATOR);
  const parsed = pieces.map((piece) =>
    parseKeys(Buffer.from(piece.replace(/^[\r\n]+/, ""), "latin1")).catch(() => null),
  );
  return (await Promise.all(parsed)).filter((keys) => keys !== null);
}

/** CI systems turn line ends into `\n` or spaces, which openpgp's own armor reader refuses. */
function dearmor(body: string): Uint8Array {
  const text = body.replace(/\\[nr]/g, "\n");
  // Flattened headers have no line end, but the data always starts with a word too long for any header.
  const withoutHeaders = text.replace(/^\s*[\w-]+: .*\n/gm, (line) => " ".repeat(line.length));
  const start = /(?<=^|\s)[A-Za-z0-9+/]{60,}(?=\s)/.exec(withoutHeaders)?.index ?? 0;
  return Buffer.from(text.slice(start).replace(/\s/g, "").replace(/=.*/, ""), "base64");
}
