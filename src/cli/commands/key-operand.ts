import { createReadStream } from "node:fs";
import { readKeyFile } from "../../crypto/keys/key-file.js";
import { refuseUnreadable } from "../../crypto/keys/problems.js";
import { PublicKey } from "../../crypto/keys/public-key.js";
import { addressIn, hexIn } from "../../crypto/keys/query.js";
import { findRecipient } from "../../crypto/keys/recipients.js";
import { type Site, warn } from "../../layouts/shared/context.js";
import { collect, MIB } from "../../support/bytes.js";
import { isPackhorseError, KeyError } from "../../support/errors.js";
import { printable } from "../../support/text.js";

const LOOKS_LIKE_FILE = /\/|\.(?:asc|gpg|pgp|key|pub|txt)$/i;

/**
 * The copies of the one key that an operand stands for: a fingerprint, an address, a file, or `-` for standard input.
 * Its form alone decides which, so that a file in the work tree cannot pass itself off as someone's address.
 */
export async function readKeyOperand(site: Site, operand: string): Promise<PublicKey[]> {
  const query = operand.trim();
  if (hexIn(query) !== null || (addressIn(query) !== null && !LOOKS_LIKE_FILE.test(query))) {
    return [await findRecipient(await site.getKeyring(), hexIn(query) ?? query, site)];
  }
  const source = operand === "-" ? "Standard input" : `The file ${printable(operand)}`;
  const { keys: found, unreadable } = await readKeyFile(await readOperand(operand, source), source);
  refuseUnreadable(unreadable);
  if (found.some(({ key }) => key.isPrivate()))
    warn(site, `${source} holds a secret key. Only its public part is used.`);
  const keys = found.map(({ key, skippedTypes }) => new PublicKey(key, skippedTypes));
  const owners = new Map(keys.map((key) => [key.fingerprint, key]));
  if (owners.size === 1) return keys;
  // Exporting a whole keyring by mistake must not let everyone in it in.
  throw new KeyError(
    "BAD_KEY_FILE",
    `${source} holds ${owners.size} keys: ${[...owners.values()].join(", ")}. Give a file for each member: gpg --armor --export FINGERPRINT`,
  );
}

async function readOperand(operand: string, source: string): Promise<Buffer> {
  const tooLarge = (): Error => new KeyError("BAD_KEY_FILE", `${source} is too large to be a key. Check the name.`);
  try {
    return await collect(operand === "-" ? process.stdin : createReadStream(operand), { maxBytes: 16 * MIB, tooLarge });
  } catch (cause) {
    if (isPackhorseError(cause)) throw cause;
    // People paste the key itself here.
    const shown = operand.length < 256 && !operand.includes("BEGIN PGP") ? source : "The key file";
    const message = `${shown} cannot be read (${(cause as NodeJS.ErrnoException).code}). Give a key file, a fingerprint or an address.`;
    throw new KeyError("BAD_KEY_FILE", message, { cause });
  }
}
