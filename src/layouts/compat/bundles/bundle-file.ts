// One stored bundle, plain or as gpg encrypted it.
import { createReadStream } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { BundleFetchConnection } from "../../../bundle/connection.js";
import { dearmor, messageFormOf } from "../../../crypto/armor.js";
import { decryptStored } from "../../../crypto/decrypt-stored.js";
import { lacksKey } from "../../../crypto/keyring.js";
import type { Quarantine } from "../../../git/objects/quarantine.js";
import { createTemporaryFolder } from "../../../git/temporary/folder.js";
import type { ByteSource } from "../../../support/bytes.js";
import { hasCode, KeyError, messageOf } from "../../../support/errors.js";
import { meterBytes, metered } from "../../../support/progress.js";
import { damagedFile, showKey } from "../../../transport/storage/files.js";
import type { Store, StoreContext } from "../../shared/context.js";
import { type Peeked, peek } from "../streams.js";
import { type Head, pathOf } from "./catalog.js";

/** Enough for the session keys of several dozen recipients. */
const PEEKED_BYTES = 32 * 1024;

export interface BundleFile extends Peeked {
  readonly head: Head;
  /** Null if it is neither a bundle nor an encrypted message. */
  readonly form: "plain" | "binary" | "armored" | null;
}

/** Null if the file has gone since it was listed. */
export async function openBundle(store: Store, head: Head): Promise<BundleFile | null> {
  const stream = await store.database.open(pathOf(head), { signal: store.signal });
  if (!stream) return null;
  const peeked = await peek(stream, PEEKED_BYTES);
  const isPlain = /^# v\d git bundle\n/.test(peeked.start.toString("latin1", 0, 32));
  return { ...peeked, head, form: isPlain ? "plain" : messageFormOf(peeked.start) };
}

export function isEncrypted({ form }: BundleFile): boolean {
  return form === "binary" || form === "armored";
}

/** Adds a bundle's objects to the quarantine. Whatever is wrong with the file is reported with its key. */
export async function unpackBundle(context: StoreContext, file: BundleFile, into: Quarantine): Promise<void> {
  const { database } = context;
  const path = pathOf(file.head);
  if (file.form === null) throw damagedFile(database, path, "it is neither a git bundle nor an encrypted message");
  const meter = meterBytes(context.monitor, "Receiving bundle", file.head.size);
  const content = metered(file.content, meter);
  try {
    if (file.form === "plain") await unpack(content, into);
    else await decryptAndUnpack(context, file.form === "armored" ? dearmor(content) : content, into);
  } catch (cause) {
    if (hasCode(cause, "CANNOT_DECRYPT")) {
      const advice = lacksKey(cause) ? " Whoever pushes there must list your key in gpgRecipients." : "";
      const message = `${showKey(database, path)} at ${context.uri} cannot be decrypted. ${messageOf(cause)}${advice}`;
      throw new KeyError("CANNOT_DECRYPT", message, { cause });
    }
    if (hasCode(cause, "MESSAGE_DAMAGED")) throw damagedFile(database, path, "it does not decrypt", { cause });
    if (!hasCode(cause, "BAD_BUNDLE", "GIT_FAILED")) throw cause;
    throw damagedFile(database, path, `git cannot unpack it (${messageOf(cause)})`, { cause });
  }
}

/** Decryption knows only at its end that nothing was changed, so git sees none of the content before that. */
async function decryptAndUnpack(context: StoreContext, message: ByteSource, into: Quarantine): Promise<void> {
  // Beside the objects, since the system's temporary folder may be small, or in memory.
  await using folder = await createTemporaryFolder(context.env, into.repository.objectDir);
  const spool = join(folder.path, "bundle");
  const keyring = await context.getKeyring();
  const content = decryptStored(keyring, message, { signal: context.signal, monitor: context.monitor });
  await writeFile(spool, content, { mode: 0o600 });
  await unpack(createReadStream(spool), into);
}

async function unpack(bundle: ByteSource, into: Quarantine): Promise<void> {
  await using connection = await BundleFetchConnection.open(null, bundle);
  await connection.unpackInto(into);
}
