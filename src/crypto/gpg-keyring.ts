import { anySignal } from "../support/async.js";
import type { ByteSource } from "../support/bytes.js";
import {
  collectProgram,
  type Environment,
  isSpawnFailure,
  type ProgramExit,
  type ProgramOptions,
  streamProgram,
} from "../support/process.js";
import { parseKeyListing } from "./gpg-listing.js";
import { ExpansionWatch, hasStatus, lastWords, requireDecrypted } from "./gpg-status.js";
import { addressIn } from "./key-query.js";
import { type DecryptOptions, KeyError, type KeyInfo, type Keyring, type KeyringOptions } from "./keyring.js";

/** Options of {@link GpgKeyring}. */
export interface GpgKeyringOptions {
  /** Default: `gpg`. */
  readonly program?: string;
  /** gpg's environment, in place of `process.env`; `GNUPGHOME` there selects the keyring. */
  readonly env?: Environment;
}

// The user's gpg.conf is read, for it may say where keys are and how to ask for a passphrase. These undo its say over
// formats and destinations, keep gpg off the network, and let it use a key from a machine whose clock is ahead.
// Never add --logger-fd: after a "logger-fd 1" there, gpg closes its output and writes listings into its trust database.
const FIXED_FLAGS = [
  "--status-fd=2",
  "--ignore-time-conflict",
  "--ignore-valid-from",
  "--exit-on-status-write-error",
  "--no-armor",
  "--no-textmode",
  "--no-use-embedded-filename",
  "--no-auto-key-locate",
  "--no-auto-key-retrieve",
  "--output=-",
];
const NO_SUCH_KEY = /^\[GNUPG:\] ERROR keylist\.getkey|No (?:public|secret) key/m;

/** Keys held by gpg, so that its agent, passphrases and smartcards work. */
export class GpgKeyring implements Keyring {
  readonly #program: string;
  readonly #env: Environment;

  constructor(options: GpgKeyringOptions = {}) {
    this.#program = options.program ?? "gpg";
    this.#env = options.env ?? process.env;
  }

  async findPublicKeys(query: string, options: KeyringOptions = {}): Promise<KeyInfo[]> {
    const [found, own] = await Promise.all([
      this.#list("--list-keys", query, options),
      this.findSecretKeys(query, options),
    ]);
    return found.map((key) => ({
      ...key,
      vouched: key.vouched || own.some((mine) => mine.fingerprint === key.fingerprint),
    }));
  }

  async findSecretKeys(query?: string, options: KeyringOptions = {}): Promise<KeyInfo[]> {
    return (await this.#list("--list-secret-keys", query, options)).map((key) => ({ ...key, vouched: true }));
  }

  async exportPublicKey(fingerprint: string, options: KeyringOptions = {}): Promise<Uint8Array> {
    // Cleaning would drop revoked subkeys, and with them the news that they are revoked.
    const whole = "--export-options=no-export-attributes,no-export-minimal,no-export-clean";
    const { stdout, ...exit } = await this.#run(["--batch", whole, "--export", "--", fingerprint], options);
    if (stdout.length > 0) return stdout;
    if (exit.code !== 0) throw this.#failure(exit);
    throw new KeyError("KEY_NOT_FOUND", `gpg has no key ${fingerprint}. Import it with: gpg --import FILE`);
  }

  async sign(data: Uint8Array, key: string, options: KeyringOptions = {}): Promise<Uint8Array> {
    const args = [
      "--digest-algo=SHA512",
      "--no-ask-sig-expire",
      "--default-sig-expire=0",
      `--local-user=${key}`,
      "--detach-sign",
    ];
    const { stdout, ...exit } = await this.#run(args, options, data);
    if (exit.code === 0 && hasStatus(exit, "SIG_CREATED")) return stdout;
    throw new KeyError(
      "CANNOT_SIGN",
      `gpg could not sign with ${key} (${lastWords(exit)}). ` +
        `Check that this works: echo test | gpg --local-user ${key} --clearsign`,
    );
  }

  async *decrypt(message: ByteSource, { signal, bounded }: DecryptOptions = {}): AsyncGenerator<Uint8Array> {
    using watch = bounded ? new ExpansionWatch() : undefined;
    const options = { signal: anySignal(signal, watch?.signal), onStderr: watch?.hear };
    const running = this.#stream(["--skip-verify", "--decrypt"], options, message);
    let exit: ProgramExit = { code: null, stderr: "" };
    async function* output(): AsyncGenerator<Buffer> {
      exit = yield* running;
    }
    for await (const chunk of output()) {
      watch?.count(chunk.length);
      yield chunk;
    }
    if (!hasStatus(exit, "") || exit.code === null) throw this.#failure(exit);
    requireDecrypted(exit);
  }

  async #list(command: string, query: string | undefined, options: KeyringOptions): Promise<KeyInfo[]> {
    const address = query === undefined ? null : addressIn(query);
    // Without the brackets gpg matches substrings, so ann@ would find joann@.
    const search = query === undefined ? [] : [address === null ? query : `<${address}>`];
    const { stdout, ...exit } = await this.#run(["--batch", "--with-colons", command, "--", ...search], options);
    if (exit.code !== 0 && stdout.length === 0 && !NO_SUCH_KEY.test(exit.stderr)) throw this.#failure(exit);
    return parseKeyListing(stdout.toString(), address);
  }

  async #run(args: string[], options: KeyringOptions, input?: ByteSource): Promise<ProgramExit & { stdout: Buffer }> {
    return collectProgram(this.#stream(args, options, input));
  }

  async *#stream(
    args: string[],
    { signal, onStderr }: Pick<ProgramOptions, "signal" | "onStderr">,
    input?: ByteSource,
  ): AsyncGenerator<Buffer, ProgramExit> {
    try {
      return yield* streamProgram(this.#program, [...FIXED_FLAGS, ...args], {
        env: this.#env,
        signal,
        input,
        onStderr,
      });
    } catch (cause) {
      if (!isSpawnFailure(cause)) throw cause;
      const message =
        `The program ${this.#program} could not be started. Install GnuPG, correct git config gpg.program, ` +
        "or give a key in PACKHORSE_KEY or packhorse.keyFile.";
      throw new KeyError("GPG_MISSING", message, { cause });
    }
  }

  #failure(exit: ProgramExit): KeyError {
    return new KeyError(
      "GPG_FAILED",
      `${this.#program} failed (${lastWords(exit)}). Check that this works: gpg --list-secret-keys`,
    );
  }
}
