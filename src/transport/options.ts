import type { Keyring } from "../crypto/keyring.js";
import type { Environment } from "../support/process.js";
import type { ProgressMonitor } from "../support/progress.js";
import type { Settings } from "./remote/settings.js";

/** What every operation takes. */
export interface OperationOptions {
  /** Ends the operation with `ABORTED`, leaving no process, socket or temporary file. */
  readonly signal?: AbortSignal;
  /** Hears progress and warnings. */
  readonly monitor?: ProgressMonitor;
}

/** What holds for all that one transport does. Its settings override git config. */
export interface TransportOptions extends OperationOptions, Settings {
  /** The keys to use, in place of gpg, `keyFile` and `PACKHORSE_KEY`. With it, only the option `passphrase` gives a passphrase. */
  readonly keyring?: Keyring;
  /** The passphrase of a vault or a key file, in place of `PACKHORSE_PASSPHRASE` and of asking through `git credential`. */
  readonly passphrase?: string;
  /** The environment for git, gpg and settings, in place of the repository's or `process.env`. */
  readonly env?: Environment;
  /** The program that serves fetches from a path or over ssh, in place of `remote.NAME.uploadpack`. A shell runs it. */
  readonly uploadPack?: string;
  /** The program that takes pushes to a path or over ssh, in place of `remote.NAME.receivepack`. A shell runs it. */
  readonly receivePack?: string;
}

/** Options of `Transport.open` and `Transport.openAll`. */
export interface OpenOptions extends TransportOptions {
  /** Picks a remote's `url` or its `pushurl`. Without it, `open` uses each for its own job, and `openAll` lists `url`. */
  readonly operation?: "FETCH" | "PUSH";
}

/** What `Transport.fetch` and `Transport.push` both take. */
export interface TransferOptions extends OperationOptions {
  /** Ends this call with `TIMEOUT` after so many seconds without any progress, connecting included; 0 never does. */
  readonly timeout?: number;
}
