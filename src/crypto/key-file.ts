import { decodeSavedText } from "../support/text.js";
import { type ParsedKeys, parseKeys } from "./key-packets.js";
import { refuseUnreadable } from "./key-problems.js";
import { KeyError } from "./keyring.js";
import { loadOpenPgp } from "./openpgp.js";

const ARMORED_KEY = /-----BEGIN\sPGP\s(PUBLIC|PRIVATE)\sKEY\sBLOCK-----(.*?)-----END\sPGP\s\1\sKEY\sBLOCK-----/gs;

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
  if (blocks.length === 0 && typeof content !== "string") blocks.push(content);
  const parsed = await Promise.all(blocks.map(parseKeys)).catch(() => []);
  const [keys, unreadable] = [parsed.flatMap((block) => block.keys), parsed.flatMap((block) => block.unreadable)];
  if (keys.length > 0) return { keys, unreadable };
  refuseUnreadable(unreadable);
  throw new KeyError(
    "BAD_KEY_FILE",
    `${source} holds no whole OpenPGP key. Write one with: gpg --armor --export KEY (or --export-secret-keys KEY)`,
  );
}

/** CI systems turn line ends into `\n` or spaces, which openpgp's own armor reader refuses. */
function dearmor(body: string): Uint8Array {
  const text = body.replace(/\\[nr]/g, "\n");
  // Flattened headers have no line end, but the data always starts with a word too long for any header.
  const start = /(?<=^|\s)[A-Za-z0-9+/]{60,}(?=\s)/.exec(
    text.replace(/^\s*[\w-]+: .*\n/gm, (line) => " ".repeat(line.length)),
  );
  return Buffer.from(
    text
      .slice(start?.index ?? 0)
      .replace(/\s/g, "")
      .replace(/=.*/, ""),
    "base64",
  );
}
