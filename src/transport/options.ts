import type { Keyring } from "../crypto/keyring.js";
import type { Environment } from "../support/process.js";
import type { ProgressMonitor } from "./progress.js";
import type { ProtocolRegistry } from "./registry.js";
import type { Settings } from "./settings.js";

/** What every operation takes. */
export interface OperationOptions {
  /** Ends the operation with `ABORTED`, leaving no process, socket or temporary file. */
  readonly signal?: AbortSignal;
  readonly monitor?: ProgressMonitor;
}

/** Options of `Transport.open`. They hold for all that the transport does, and its settings override git config. */
export interface TransportOptions extends OperationOptions, Settings {
  /** Where to look for the protocol, in place of the default registry. */
  readonly registry?: ProtocolRegistry;
  /** The keys to use, in place of gpg, `keyFile` and `PACKHORSE_KEY`. */
  readonly keyring?: Keyring;
  /** The environment for git, gpg and settings, in place of the repository's or `process.env`. */
  readonly env?: Environment;
}
