// A bundle as one OpenPGP message, as `git bundle create - … | gpg -e` makes it.
import { open, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { Readable } from "node:stream";
import { dearmor } from "../crypto/armor.js";
import { decryptStored } from "../crypto/decrypt-stored.js";
import type { Keyring } from "../crypto/keyring.js";
import { findRecipient } from "../crypto/keys/recipients.js";
import { encryptTo } from "../crypto/messages.js";
import type { Repository } from "../git/repository.js";
import { createTemporaryFolder } from "../git/temporary/folder.js";
import { allFinished } from "../support/async.js";
import type { ByteSource } from "../support/bytes.js";
import { hasCode, isPackhorseError, KeyError, messageOf, UsageError } from "../support/errors.js";
import type { TransportOptions } from "../transport/options.js";
import { listOf } from "../transport/refs/refspec.js";
import { createRemoteContext, environmentOf } from "../transport/remote/context.js";
import { URIish } from "../transport/remote/uri.js";
import { SourceReader } from "./source.js";
import type { BundleWriteOptions } from "./write-options.js";

export async function* encryptBundle(
  repository: Repository,
  bundle: ByteSource,
  { recipients = [], keyring, signal }: BundleWriteOptions,
): AsyncGenerator<Buffer> {
  const queries = listOf(recipients);
  if (queries.length === 0) {
    throw new UsageError(
      "INVALID_ARGUMENT",
      "The list of recipients is empty. Name one, or leave it out for plaintext.",
    );
  }
  const ring = await keyringFor(repository, { keyring });
  const keys = await allFinished(queries.map((query) => findRecipient(ring, query, { signal })));
  const plain = new SourceReader(bundle);
  try {
    // What fails before the first byte should leave the output empty.
    await plain.peek(1);
    yield* encryptTo(keys, plain.rest());
  } finally {
    await plain.close();
  }
}

/**
 * Decrypts a whole message, since its integrity is known only at its end. The plaintext waits in a file that has no
 * name, so not even a crash leaves it behind.
 */
export async function decryptBundle(
  local: Repository | null,
  message: AsyncIterable<Buffer>,
  options: TransportOptions & { readonly armored: boolean },
): Promise<Readable> {
  const keyring = await keyringFor(local, options);
  const folder = await createTemporaryFolder(environmentOf(local, options));
  const file = await open(join(folder.path, "bundle"), "wx+", 0o600).finally(folder[Symbol.asyncDispose]);
  try {
    const { armored, signal, monitor } = options;
    await writeFile(file, decryptStored(keyring, armored ? dearmor(message) : message, { signal, monitor }));
    return file.createReadStream({ start: 0 });
  } catch (cause) {
    await file.close();
    if (!isPackhorseError(cause) || !hasCode(cause, "CANNOT_DECRYPT", "MESSAGE_DAMAGED")) throw cause;
    throw new KeyError(cause.code as KeyError["code"], `The bundle cannot be decrypted. ${messageOf(cause)}`, {
      cause,
    });
  }
}

async function keyringFor(local: Repository | null, options: TransportOptions): Promise<Keyring> {
  return (
    options.keyring ?? (await createRemoteContext(URIish.parse("bundle:///"), local, undefined, options)).getKeyring()
  );
}
