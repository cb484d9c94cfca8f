// What gpg's status lines mean (GnuPG's doc/DETAILS). They arrive on standard error, among its words for people.
import { MIB } from "../../support/bytes.js";
import type { Environment, ProgramExit } from "../../support/process.js";
import { printable, splitLines } from "../../support/text.js";
import { damagedMessage } from "../keyring.js";
import { findTerminal } from "./terminal.js";

const MALFORMED = ["BADMDC", "NODATA", "UNEXPECTED", "ERROR proc_pkt"];
const GRACE_SECONDS = 5;
const MAX_QUOTED_LINES = 4;

// libgpg-error's numbers. An error's low 16 bits are its code, and its top byte tells where it arose.
const FROM_CARD = 6;
const NO_SECRET_KEY = 17;
const NO_PINENTRY = 85;
/** No public key, no secret key, not found, a malformed name, the end of the keyring. */
const NOT_FOUND = [9, NO_SECRET_KEY, 27, 37, 16383];
/** A session key that does not decode: bad algorithms, checksum, key, object, value or data. */
const WRONG_CIPHERTEXT = [4, 10, 12, 18, 30, 41, 55, 65, 79, 89];

type Output = Pick<ProgramExit, "stderr">;

export function hasStatus({ stderr }: Output, keyword: string): boolean {
  return `\n${stderr}`.includes(`\n[GNUPG:] ${keyword}`);
}

/** The first argument of each status line that begins with `keyword`, which is a pattern. */
function statusValues({ stderr }: Output, keyword: string): string[] {
  return Array.from(stderr.matchAll(new RegExp(`^\\[GNUPG:\\] ${keyword} (\\w+)`, "gm")), ([, value = ""]) => value);
}

function errorsOf(exit: Output, keyword: string): { code: number; source: number }[] {
  return statusValues(exit, keyword)
    .map((text) => Number.parseInt(text, 10))
    .map((error) => ({ code: error & 0xffff, source: error >>> 24 }));
}

/** gpg's own account of a failure. What follows its first error is left out: 2.2 ends all with "No secret key". */
export function errorSummary(exit: ProgramExit): string {
  const [beforeError = ""] = exit.stderr.split(/^\[GNUPG:\] ERROR /m);
  // gpg.conf can have gpg show session keys. The lines about each recipient are no news.
  const lines = splitLines(beforeError).filter(
    (text) => !/^\[GNUPG:\]|^\s|session key: '|DBG:|encrypted with/.test(text),
  );
  const words = new Set(lines.slice(-MAX_QUOTED_LINES).map((text) => printable(text.replace(/^gpg: /, "").trim())));
  if (words.size > 0) return [...words].join("; ");
  const [error] = errorsOf(exit, "(?:ERROR|FAILURE) \\S+");
  return error ? `gpg's error ${error.code}` : exit.code === null ? "it was killed" : `exit code ${exit.code}`;
}

/** Whether a listing failed only because nothing matches. */
export function foundNothing(exit: Output): boolean {
  const errors = errorsOf(exit, "ERROR keylist\\.getkey");
  if (errors.length > 0) return errors.every(({ code }) => NOT_FOUND.includes(code));
  return /No (?:public|secret) key/.test(exit.stderr);
}

/** The ids of the keys that a message is encrypted to. A hidden recipient's is all zeros. */
export function recipientsOf(exit: Output): string[] {
  return statusValues(exit, "ENC_TO");
}

/**
 * Judges a decryption by its status lines, since gpg also exits with 2 when one key failed before another worked.
 * Damage needs a sign of its own. The last two answers may be the fault of the message, the key or gpg's settings.
 */
export function judgeDecryption(
  exit: ProgramExit,
): "decrypted" | "damaged" | "gpg failed" | "key failed" | "undecodable" | "no key used" {
  const has = (keyword: string): boolean => hasStatus(exit, keyword);
  const isMalformed = MALFORMED.some(has);
  if (exit.code === null || !has("") || has("FAILURE option-parser")) return "gpg failed";
  if (has("DECRYPTION_OKAY") && has("GOODMDC") && !has("DECRYPTION_FAILED") && !isMalformed) return "decrypted";
  if (has("BADMDC")) return "damaged";
  if (has("DECRYPTION_KEY")) return isMalformed ? "damaged" : "undecodable";
  const errors = errorsOf(exit, "ERROR (?:pkdecrypt_failed|set_pinentry_mode)").filter(
    ({ code }) => code !== NO_SECRET_KEY,
  );
  if (errors.some(({ code, source }) => source === FROM_CARD || !WRONG_CIPHERTEXT.includes(code))) return "key failed";
  if (errors.length > 0) return "undecodable";
  if (has("NEED_PASSPHRASE") || has("PINENTRY_LAUNCHED")) return "key failed";
  if (isMalformed) return "damaged";
  if (has("BEGIN_DECRYPTION")) return recipientsOf(exit).length > 0 ? "no key used" : "damaged";
  // It ends before its encrypted data, or never had any.
  return has("ENC_TO") ? "undecodable" : has("PLAINTEXT") || has("FAILURE") ? "damaged" : "gpg failed";
}

/** A sentence on how to let gpg ask for a passphrase, if that is why it failed. */
export function promptingAdvice(exit: Output, env: Environment): string | null {
  const errors = errorsOf(exit, "(?:ERROR|FAILURE) \\S+");
  if (errors.some(({ code }) => code === NO_PINENTRY) && !hasStatus(exit, "ERROR set_pinentry_mode")) {
    return "Install a pinentry, or correct pinentry-program in gpg-agent.conf or pinentry-mode in gpg.conf.";
  }
  // A pinentry for terminals has failed, or gpg was to ask by itself. What they report varies.
  const couldNotAsk =
    /^\[GNUPG:\] PINENTRY_LAUNCHED \d+ \S*(?:tty|curses) /m.test(exit.stderr) ||
    (errors.length === 0 && hasStatus(exit, "NEED_PASSPHRASE"));
  return couldNotAsk && !findTerminal(env)
    ? "There is no terminal on which to ask for the passphrase. Run this in one, or give the key in PACKHORSE_KEY " +
        "and PACKHORSE_PASSPHRASE."
    : null;
}

/**
 * Nested compression can keep gpg busy for years without a byte of output, which no limit on size would notice. Once
 * the key is unlocked, this allows a few seconds, and one more for each MiB that comes out.
 */
export class DecompressionGuard implements Disposable {
  readonly #stop = new AbortController();
  readonly signal: AbortSignal = this.#stop.signal;
  #seconds = GRACE_SECONDS;
  #stderr = "";
  #timer: NodeJS.Timeout | undefined;

  readonly onStderr = (text: string): void => {
    this.#stderr = this.#stderr.slice(-64) + text;
    if (!hasStatus({ stderr: this.#stderr }, "DECRYPTION_INFO")) return;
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
