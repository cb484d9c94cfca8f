// A vault's passphrase, through git's credential helpers and git's prompt (git-credential(1)).
// Nothing here rejects a credential: a keychain may hold the only copy.
import { type GitResult, outsideRepository, runGit } from "../../git/run.js";
import type { Environment } from "../../support/process.js";
import { printable, splitLines } from "../../support/text.js";
import type { RemoteContext } from "./context.js";

export interface Asker extends Pick<RemoteContext, "uri" | "local" | "config" | "env"> {
  readonly signal: AbortSignal;
}

export interface Answer {
  readonly passphrase: string | null;
  /** What git and its helpers said. */
  readonly words: readonly string[];
}

type Credential = Readonly<Record<string, string>>;

/** No host is ever offered a password of this protocol. */
const PROTOCOL = "packhorse";
const NO_PROMPT: Environment = { GIT_ASKPASS: "", GIT_TERMINAL_PROMPT: "0" };
const DIED = 128;

/** What the helpers hold for one key. It asks the user nothing. */
export async function recallPassphrase(asker: Asker, fingerprint: string): Promise<Answer> {
  if (!hasHelper(asker)) return { passphrase: null, words: [] };
  const { passphrase, words } = answerOf(
    await run(asker, ["credential", "fill"], entryOf(asker, fingerprint), NO_PROMPT),
  );
  // git's last words are only that it was not allowed to ask.
  return { passphrase, words: passphrase === null ? words.slice(0, -1) : words };
}

/** Offers the helpers a passphrase that has opened this key. Their failure costs only another prompt. */
export async function rememberPassphrase(asker: Asker, fingerprint: string, password: string): Promise<void> {
  if (hasHelper(asker)) await run(asker, ["credential", "approve"], { ...entryOf(asker, fingerprint), password });
}

/**
 * Asks the user, through git's askpass program or on the terminal, and past the helpers.
 * @param username git's prompt has no other room for what is wanted
 */
export async function promptForPassphrase(asker: Asker, username: string): Promise<Answer> {
  const { host, path } = asker.uri;
  const place = { host: printable(host ?? ""), path: printable(path.replace(/^\/+/, "")) };
  const args = ["-c", "credential.helper=", "credential", "fill"];
  return answerOf(await run(asker, args, { protocol: PROTOCOL, username, ...place }));
}

function hasHelper({ config }: Asker): boolean {
  return config.keys().some((key) => /^credential\.(?:.*\.)?helper$/.test(key));
}

/**
 * A key has one passphrase for ever, so an entry under its fingerprint never replaces a good one, and serves every copy
 * of the vault. macOS's helper ignores all but a few protocols; of those, git uses imaps only for a host that the user names.
 */
function entryOf({ config }: Asker, fingerprint: string): Credential {
  const hasOwnHelper = config.keys().some((key) => key.startsWith(`credential.${PROTOCOL}:`));
  const usesKeychain = config.getAll("credential.helper").some((helper) => helper.includes("osxkeychain"));
  const protocol = usesKeychain && !hasOwnHelper ? "imaps" : PROTOCOL;
  return { protocol, host: `${fingerprint.toLowerCase()}.invalid`, username: "packhorse" };
}

function run(asker: Asker, args: string[], credential: Credential, env?: Environment): Promise<GitResult> {
  const { local, signal } = asker;
  const lines = Object.entries(credential).map(([name, value]) => `${name}=${value}\n`);
  const options = { input: lines.join(""), env, signal, accept: [DIED] };
  const place = local ? { cwd: local.workTree ?? local.gitDir, env: { ...asker.env, GIT_DIR: local.gitDir } } : null;
  return runGit(place ?? outsideRepository(asker.env), args, options);
}

function answerOf({ stdout, stderr }: GitResult): Answer {
  const line = splitLines(stdout).find((text) => text.startsWith("password="));
  // git quotes what it cannot parse of a helper's answer, and that may be the bare passphrase.
  const words = splitLines(stderr).map((text) => text.replace(/(invalid credential line).*/, "$1"));
  return {
    passphrase: line?.slice("password=".length) ?? null,
    words: words.map((text) => printable(text.replace(/^fatal: /, ""))),
  };
}
