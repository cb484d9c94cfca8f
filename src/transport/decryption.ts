import { type DecryptOptions, type Keyring, messagesInOutput } from "../crypto/keyring.js";
import { type ByteSource, chunksOf } from "../support/bytes.js";
import type { ProgressMonitor } from "./progress.js";

/** Decrypts a manifest or a bundle. Progress is held back until content comes, since gpg may ask for a passphrase. */
export async function* decryptStored(
  keyring: Keyring,
  message: ByteSource,
  { monitor, ...options }: DecryptOptions & { readonly monitor?: ProgressMonitor },
): AsyncGenerator<Buffer> {
  let isFirst = true;
  monitor?.prompting?.(true);
  try {
    for await (const chunk of chunksOf(keyring.decrypt(message, options))) {
      if (isFirst) {
        // Neither begins so, and the reader would take it for damage.
        if (chunk.toString("latin1", 0, 5) === "gpg: ") throw messagesInOutput();
        monitor?.prompting?.(false);
        isFirst = false;
      }
      yield chunk;
    }
  } finally {
    if (isFirst) monitor?.prompting?.(false);
  }
}
