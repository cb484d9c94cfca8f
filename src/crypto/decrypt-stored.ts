import { type ByteSource, chunksOf } from "../support/bytes.js";
import type { ProgressMonitor } from "../support/progress.js";
import { type DecryptOptions, type Keyring, selfTestKeyring } from "./keyring.js";

/** How a manifest and a bundle begin. */
const OPENING = /^(?:packhorse manifest |# v\d git bundle)/;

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
        // The reader would take anything else for damage.
        if (!OPENING.test(chunk.toString("latin1", 0, 32))) await selfTestKeyring(keyring, options);
        monitor?.prompting?.(false);
        isFirst = false;
      }
      yield chunk;
    }
    if (isFirst) await selfTestKeyring(keyring, options);
  } finally {
    if (isFirst) monitor?.prompting?.(false);
  }
}
