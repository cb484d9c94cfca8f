// What gpg's status lines mean (GnuPG's doc/DETAILS). They arrive on standard error, among its words for people.
import { MIB } from "../support/bytes.js";
import type { ProgramExit } from "../support/process.js";
import { printable, splitLines } from "../support/text.js";
import { damagedMessage, KeyError } from "./keyring.js";

const DAMAGE = ["BADMDC", "DECRYPTION_FAILED", "NODATA", "UNEXPECTED", "ERROR proc_pkt"];
/** libgpg-error's codes for a session key that does not decode: bad algorithms, checksum, key, object, value or data. */
const WRONG_CIPHERTEXT = [4, 10, 12, 18, 30, 41, 55, 65, 79, 89];
const GRACE_SECONDS = 5;

export function hasStatus({ stderr }: Pick<ProgramExit, "stderr">, keyword: string): boolean {
  return `\n${stderr}`.includes(`\n[GNUPG:] ${keyword}`);
}

export function lastWords(exit: ProgramExit): string {
  // gpg.conf can have gpg show session keys.
  const line = splitLines(exit.stderr).findLast((text) => !/^\[GNUPG:\]|session key: '/.test(text));
  return printable(line?.replace(/^gpg: /, "") ?? `exit code ${exit.code}`);
}

/** Judges a decryption by its status lines, since gpg also exits with 2 when one key failed before another worked. */
export function requireDecrypted(exit: ProgramExit): void {
  const has = (keyword: string): boolean => hasStatus(exit, keyword);
  if (has("DECRYPTION_OKAY") && has("GOODMDC") && !DAMAGE.some(has)) return;
  if (has("DECRYPTION_KEY")) throw damagedMessage();
  const keyProblem = /^\[GNUPG:\] ERROR pkdecrypt_failed (\d+)/m.exec(exit.stderr)?.[1];
  if (keyProblem !== undefined) {
    if (WRONG_CIPHERTEXT.includes(Number(keyProblem) & 0xffff)) throw damagedMessage();
    const reason = /decryption failed: (.*)/.exec(exit.stderr)?.[1];
    throw new KeyError(
      "CANNOT_DECRYPT",
      `gpg could not use your secret key (${reason === undefined ? lastWords(exit) : printable(reason)}). ` +
        "Unlock it, or insert its card; in a terminal, run: export GPG_TTY=$(tty)",
    );
  }
  if (!has("NO_SECKEY") || !has("BEGIN_DECRYPTION")) throw damagedMessage();
  const recipients = [...exit.stderr.matchAll(/^\[GNUPG:\] ENC_TO (\w+)/gm)].map((match) => match[1]);
  throw new KeyError("CANNOT_DECRYPT", `gpg has no secret key for it (it is encrypted to ${recipients.join(", ")}).`);
}

/**
 * Nested compression can keep gpg busy for years without a byte of output, which no limit on size would notice. Once
 * the key is unlocked, this allows a few seconds, and one more for each MiB that comes out.
 */
export class ExpansionWatch implements Disposable {
  readonly #stop = new AbortController();
  readonly signal: AbortSignal = this.#stop.signal;
  #seconds = GRACE_SECONDS;
  #heard = "";
  #timer: NodeJS.Timeout | undefined;

  readonly hear = (text: string): void => {
    this.#heard = this.#heard.slice(-64) + text;
    if (!hasStatus({ stderr: this.#heard }, "DECRYPTION_INFO")) return;
    // Ticks rather than the clock: time spent suspended or starved must not count.
    this.#timer ??= setInterval(() => {
      this.#seconds -= 0.1;
      if (this.#seconds < 0) this.#stop.abort(damagedMessage());
    }, 100);
  };

  count(outputBytes: number): void {
    this.#seconds += outputBytes / MIB;
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
  }
}
