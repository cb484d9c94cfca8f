import { createReadStream } from "node:fs";
import { addressIn, hexIn } from "../../../crypto/keys/query.js";
import type { MemberKey } from "../../../index.js";
import { collect, MIB } from "../../../support/bytes.js";
import { isPackhorseError, KeyError } from "../../../support/errors.js";
import { printable } from "../../../support/text.js";

const LOOKS_LIKE_FILE = /\/|\.(?:asc|gpg|pgp|key|pub|txt)$/i;

/**
 * An operand is a fingerprint, an address, a file, or `-` for standard input. Its form alone decides which, so that a
 * file in the work tree cannot pass itself off as someone's address.
 */
export async function readKeyOperand(operand: string): Promise<MemberKey> {
  const query = operand.trim();
  if (hexIn(query) !== null || (addressIn(query) !== null && !LOOKS_LIKE_FILE.test(query))) return query;
  const source = operand === "-" ? "Standard input" : `The file ${printable(operand)}`;
  return { source, content: await readOperand(operand, source) };
}

async function readOperand(operand: string, source: string): Promise<Buffer> {
  const tooLarge = (): Error => new KeyError("BAD_KEY_FILE", `${source} is too large to be a key. Check the name.`);
  try {
    return await collect(operand === "-" ? process.stdin : createReadStream(operand), { maxBytes: 16 * MIB, tooLarge });
  } catch (cause) {
    if (isPackhorseError(cause)) throw cause;
    // People paste the key itself here.
    const shown = operand.length < 256 && !operand.includes("BEGIN PGP") ? source : "The key file";
    const message = `${shown} cannot be read (${(cause as NodeJS.ErrnoException).code}). Give a key file, a fingerprint or an address, or --passphrase.`;
    throw new KeyError("BAD_KEY_FILE", message, { cause });
  }
}
