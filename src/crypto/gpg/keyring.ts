import { dirname, join } from "node:path";
import { unescape as unescapePercents } from "node:querystring";
import { anySignal } from "../../support/async.js";
import type { ByteSource } from "../../support/bytes.js";
import { hasCode, KeyError, messageOf } from "../../support/errors.js";
import {
  collectProgram,
  type Environment,
  isSpawnFailure,
  type ProgramExit,
  type ProgramOptions,
  streamProgram,
} from "../../support/process.js";
import {
  type DecryptOptions,
  damagedMessage,
  heldKeyFailed,
  type KeyInfo,
  type Keyring,
  type KeyringOptions,
} from "../keyring.js";
import { PublicKey } from "../keys/public-key.js";
import { addressIn } from "../keys/query.js";
import { createKeylessTestMessage, createSessionKey, createTestMessage, TEST_PLAINTEXT } from "../messages.js";
import { describeListedKey, type ListedKey, parseKeyListing } from "./listing.js";
import {
  DecompressionGuard,
  errorSummary,
  foundNothing,
  hasStatus,
  judgeDecryption,
  promptingAdvice,
  recipientsOf,
} from "./status.js";
import { findTerminal } from "./terminal.js";

/** Options of {@link GpgKeyring}. */
export interface GpgKeyringOptions {
  /** Default: `gpg`. */
  readonly program?: string;
  /** gpg's environment, in place of `process.env`; `GNUPGHOME` there selects the keyring. */
  readonly env?: Environment;
}

interface RunOptions extends Pick<ProgramOptions, "signal" | "onStderr"> {
  /** Whether gpg may need a passphrase. */
  readonly mayAsk?: boolean;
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
  "--no-verbose",
  "--max-output=0",
  "--output=-",
];
const AES_256 = 9;
const DECRYPT = ["--skip-verify", "--decrypt"];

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
      // Public keys need no agent. Without one, no key counts as the user's own.
      this.#list("--list-secret-keys", query, options).catch((error) =>
        hasCode(error, "GPG_FAILED") ? [] : Promise.reject(error),
      ),
    ]);
    return found.map((key) => ({
      ...describeListedKey(key),
      vouched: key.vouched || own.some((mine) => mine.fingerprint === key.fingerprint),
    }));
  }

  /** Where several that match can sign, gpg's `default-key` comes first. */
  async findSecretKeys(query?: string, options: KeyringOptions = {}): Promise<KeyInfo[]> {
    const listed = await this.#list("--list-secret-keys", query, options);
    const keys = listed.map((key) => ({ ...describeListedKey(key, query), vouched: true }));
    if (query === undefined || keys.filter((key) => key.canSign).length < 2) return keys;
    const preferred = await this.#findDefaultKey(options);
    return keys.toSorted((a, b) => Number(b.fingerprint === preferred) - Number(a.fingerprint === preferred));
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
    const { stdout, ...exit } = await this.#run(args, { ...options, mayAsk: true }, data);
    if (exit.code === 0 && hasStatus(exit, "SIG_CREATED")) return stdout;
    const advice =
      promptingAdvice(exit, this.#env) ?? `Check that this works: echo test | gpg --local-user '${key}' --clearsign`;
    throw new KeyError("CANNOT_SIGN", `gpg could not sign with ${key} (${errorSummary(exit)}). ${advice}`);
  }

  async *decrypt(message: ByteSource, { signal, bounded }: DecryptOptions = {}): AsyncGenerator<Uint8Array> {
    using guard = bounded ? new DecompressionGuard() : undefined;
    const options = { signal: anySignal(signal, guard?.signal), onStderr: guard?.onStderr, mayAsk: true };
    const running = this.#stream(DECRYPT, options, message);
    let exit: ProgramExit = { code: null, stderr: "" };
    async function* output(): AsyncGenerator<Buffer> {
      exit = yield* running;
    }
    for await (const chunk of output()) {
      guard?.count(chunk.length);
      yield chunk;
    }
    if (judgeDecryption(exit) === "decrypted") return;
    const failure = await this.#explainDecryption(exit, { signal });
    // If gpg has lost the start of its input, what is left can look like data under a passphrase.
    const sawNoRecipient =
      recipientsOf(exit).length === 0 &&
      ["BEGIN_DECRYPTION", "NEED_PASSPHRASE_SYM"].some((status) => hasStatus(exit, status));
    if (failure.code === "MESSAGE_DAMAGED" || sawNoRecipient) await this.selfTest({ signal });
    throw failure;
  }

  /** @internal Fails if gpg.conf or a wrapper round gpg spoils even a valid message. */
  async selfTest(options: KeyringOptions): Promise<void> {
    const key = createSessionKey();
    const args = [`--override-session-key=${AES_256}:${key}`, "--armor", ...DECRYPT];
    const { stdout, ...exit } = await this.#run(args, options, await createKeylessTestMessage(key));
    if (stdout.equals(TEST_PLAINTEXT)) return;
    const words = stdout.length > 0 ? "its output has other bytes in it" : errorSummary(exit);
    throw new KeyError(
      "GPG_FAILED",
      `${this.#program} spoils even a sound test message (${words}). Let gpg.conf and gpg.program leave gpg's input and ` +
        "output alone: no passphrase-fd 0, logger-fd 1, unwrap or multifile, and no text of a wrapper's own.",
    );
  }

  /** A message that is called damaged may be written over, so the key and gpg's settings are ruled out first. */
  async #explainDecryption(exit: ProgramExit, options: KeyringOptions): Promise<KeyError> {
    const verdict = judgeDecryption(exit);
    if (verdict === "damaged") return damagedMessage();
    if (verdict === "gpg failed") return this.#failure(exit);
    if (verdict === "key failed") return this.#keyFailure(exit);

    const ids = recipientsOf(exit);
    const visible = ids.filter((id) => /[^0]/.test(id));
    const named = visible.length > 0 ? await this.#list("--list-secret-keys", visible, options) : [];
    const held = named.find((key) => key.components.some(({ keyId, isStub }) => ids.includes(keyId) && !isStub));
    if (!held) {
      if (hasStatus(exit, "DECRYPTION_KEY") || !hasStatus(exit, "BEGIN_DECRYPTION")) return damagedMessage();
      const stub = named[0] ? ` Of your key ${named[0].fingerprint}, the secret of that subkey is not here.` : "";
      return new KeyError(
        "CANNOT_DECRYPT",
        `gpg has no secret key for it (it is encrypted to ${ids.join(", ")}).${stub}`,
      );
    }
    const test = await this.#createTestMessage(held.fingerprint, ids, options);
    if (!test) return verdict === "undecodable" ? damagedMessage() : this.#keyFailure(exit);
    const { stdout, ...tried } = await this.#run(DECRYPT, { ...options, mayAsk: true }, test);
    return judgeDecryption(tried) === "decrypted" && stdout.equals(TEST_PLAINTEXT)
      ? damagedMessage()
      : this.#keyFailure(tried);
  }

  /** A valid message to those subkeys of a key that have these ids. Null if only gpg could make one. */
  async #createTestMessage(fingerprint: string, ids: string[], options: KeyringOptions): Promise<Buffer | null> {
    try {
      const recipient = await PublicKey.parse(await this.exportPublicKey(fingerprint, options));
      const { key } = recipient;
      key.subkeys = key.subkeys.filter((subkey) => ids.includes(subkey.getKeyID().toHex().toUpperCase()));
      return await createTestMessage(recipient);
    } catch (error) {
      if (hasCode(error, "KEY_UNUSABLE")) return null;
      throw error;
    }
  }

  /** The fingerprint that `default-key` stands for, if gpgconf is there to tell. */
  async #findDefaultKey(options: KeyringOptions): Promise<string | undefined> {
    const gpgconf = dirname(this.#program) === "." ? "gpgconf" : join(dirname(this.#program), "gpgconf");
    const listing = streamProgram(gpgconf, ["--list-options", "gpg"], { env: this.#env, signal: options.signal });
    const result = await collectProgram(listing).catch((error) =>
      isSpawnFailure(error) ? null : Promise.reject(error),
    );
    // The tenth field is the value: a quotation mark, then text with percent escapes.
    const value = /^default-key:(?:[^:\n]*:){8}"([^:\r\n]+)/m.exec(result?.stdout.toString() ?? "")?.[1];
    return value && (await this.#list("--list-secret-keys", unescapePercents(value), options))[0]?.fingerprint;
  }

  /** @param query undefined for all keys, or a list of key ids */
  async #list(command: string, query: string | string[] | undefined, options: KeyringOptions): Promise<ListedKey[]> {
    const address = typeof query === "string" ? addressIn(query) : null;
    // Without the brackets gpg matches substrings, so ann@ would find joann@.
    const search = address === null ? [query ?? []].flat() : [`<${address}>`];
    const { stdout, ...exit } = await this.#run(["--batch", "--with-colons", command, "--", ...search], options);
    const listing = stdout.toString();
    if (exit.code !== 0 && !/^(?:pub|sec):/m.test(listing) && !foundNothing(exit)) throw this.#failure(exit);
    return parseKeyListing(listing, address);
  }

  async #run(args: string[], options: RunOptions, input?: ByteSource): Promise<ProgramExit & { stdout: Buffer }> {
    return collectProgram(this.#stream(args, options, input));
  }

  async *#stream(
    args: string[],
    { signal, onStderr, mayAsk }: RunOptions,
    input?: ByteSource,
  ): AsyncGenerator<Buffer, ProgramExit> {
    try {
      return yield* streamProgram(this.#program, [...FIXED_FLAGS, ...args], {
        env: mayAsk ? { ...this.#env, GPG_TTY: findTerminal(this.#env) } : this.#env,
        signal,
        input,
        onStderr,
      });
    } catch (cause) {
      if (!isSpawnFailure(cause)) throw cause;
      const message =
        `The program ${this.#program} could not be started (${messageOf(cause)}). Install GnuPG, correct git config ` +
        "gpg.program, or give a key in PACKHORSE_KEY or packhorse.keyFile.";
      throw new KeyError("GPG_MISSING", message, { cause });
    }
  }

  #keyFailure(exit: ProgramExit): KeyError {
    const advice = promptingAdvice(exit, this.#env);
    return heldKeyFailed(`gpg could not use your secret key (${errorSummary(exit)}).${advice ? ` ${advice}` : ""}`);
  }

  #failure(exit: ProgramExit): KeyError {
    return new KeyError(
      "GPG_FAILED",
      `${this.#program} failed (${errorSummary(exit)}). Check that this works: gpg --list-secret-keys`,
    );
  }
}
