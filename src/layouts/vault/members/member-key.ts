import { readKeyFile } from "../../../crypto/keys/key-file.js";
import { refuseUnreadable } from "../../../crypto/keys/problems.js";
import { PublicKey } from "../../../crypto/keys/public-key.js";
import { addressIn, hexIn } from "../../../crypto/keys/query.js";
import { findRecipient } from "../../../crypto/keys/recipients.js";
import { KeyError, UsageError } from "../../../support/errors.js";
import { type StoreContext, warn } from "../../shared/context.js";
import type { MemberKey } from "../upkeep-types.js";
/** The copies of the one key that `given` stands for. */
export async function readMemberKey(context: StoreContext, given: MemberKey): Promise<PublicKey[]> {
  const query = typeof given === "string" && !given.includes("BEGIN PGP") ? given.trim() : "";
  if ((hexIn(query) ?? addressIn(query)) !== null) {
    return [await findRecipient(await context.getKeyring(), hexIn(query) ?? query, context)];
  }
  const isBare = typeof given === "string" || given instanceof Uint8Array;
  const { content, source } = isBare ? { content: given, source: "The given key" } : Object(given);
  if (typeof content !== "string" && !(content instanceof Uint8Array)) {
    throw new UsageError("INVALID_ARGUMENT", "A key must be armored text, bytes, a fingerprint or an address.");
  }
  const { keys: found, unreadable } = await readKeyFile(content, source);
  refuseUnreadable(unreadable);
  if (found.some(({ key }) => key.isPrivate()))
    warn(context, `${source} holds a secret key. Only its public part is used.`);
  const keys = found.map(({ key, skippedTypes }) => new PublicKey(key, skippedTypes));
  const owners = new Map(keys.map((key) => [key.fingerprint, key]));
  if (owners.size === 1) return keys;
  // Exporting a whole keyring by mistake must not let everyone in it in.
  throw new KeyError(
    "BAD_KEY_FILE",
    `${source} holds ${owners.size} keys: ${[...owners.values()].join(", ")}. Give a file for each member: gpg --armor --export FINGERPRINT`,
  );
}
