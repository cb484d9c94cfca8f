import type { Keyring } from "../crypto/keyring.js";
import type { OperationOptions } from "../transport/options.js";

/** Options of {@link BundleWriter.writeBundle}. */
export interface BundleWriteOptions extends OperationOptions {
  /** Encrypts to these fingerprints or addresses, as a message that `gpg -d` opens. It is not signed. */
  readonly recipients?: readonly string[];
  /** Where to find the recipients' keys, in place of gpg, `keyFile` and `PACKHORSE_KEY`. */
  readonly keyring?: Keyring;
}
