// Has git run the user's git-remote-gcrypt in a scratch repository. Nothing here knows gcrypt's format.
import { findTerminal } from "../crypto/gpg/terminal.js";
import type { ConfigEntry, GitConfig } from "../git/config.js";
import { noteFullDisk } from "../git/full-disk.js";
import type { Ref } from "../git/refs/refs.js";
import type { Repository } from "../git/repository.js";
import { readConfig, withoutRepository, withSettings } from "../git/run.js";
import { isTransportKey, settingsBeyond } from "../git/transport-settings.js";
import { explainFailure } from "../protocols/native/failure.js";
import { RefList } from "../protocols/native/listing.js";
import { StderrReader } from "../protocols/native/stderr.js";
import {
  ContinuityError,
  GitError,
  hasCode,
  KeyError,
  NotSupportedError,
  type PackhorseError,
  PolicyError,
  TransportError,
} from "../support/errors.js";
import type { Environment } from "../support/process.js";
import { runTree } from "../support/process-tree.js";
import { whilePrompting } from "../support/progress.js";
import { decodeText, joinLines, printable, shellWord, splitLines } from "../support/text.js";
import type { OperationOptions } from "../transport/options.js";
import { GCRYPT_PREFIX, type GcryptRemote, readGcryptSetting, withoutSecrets } from "./migrate-gcrypt-remote.js";

const REMOTE = "packhorse-source";
const ID_KEY = `remote.${REMOTE}.gcrypt-id`;
/** Without an id, gcrypt takes any failure to reach the remote for an empty one, and keeps the reason to itself. */
const UNKNOWN_ID = "unknown";
/** What gcrypt and the git that it runs need of the user's repository. */
const isCarriedOver = (key: string): boolean =>
  isTransportKey(key) || /^(?:gcrypt|gpg|url)\.|^remote\..+\.(?:url|proxy|proxyauthmethod|uploadpack)$/.test(key);
/** Lines that say nothing of a failure, or that only {@link UNKNOWN_ID} has caused. */
const NOISE =
  /^gcrypt: (?:Decrypting manifest|\.\.but repository ID|WARNING:(?:$| Remote ID| from | to | rclone support| Early adopt))|^(?:fatal: Could not read from remote|Please make sure you have|and the repository exists)/;

export class GcryptHelper {
  readonly #remote: GcryptRemote;
  readonly #scratch: Repository;
  readonly #env: Environment;
  readonly #options: OperationOptions;
  #id: string | undefined;

  private constructor(remote: GcryptRemote, scratch: Repository, env: Environment, options: OperationOptions) {
    this.#remote = remote;
    this.#scratch = scratch;
    this.#env = env;
    this.#options = options;
  }

  /** @param config that of the user's repository, which the helper never sees: it would write to it */
  static async open(
    remote: GcryptRemote,
    scratch: Repository,
    { config, env: given, ...options }: OperationOptions & { config: GitConfig; env: Environment },
  ): Promise<GcryptHelper> {
    const env = {
      ...withoutRepository(given, { keepSettings: true }),
      GIT_DIR: scratch.gitDir,
      // So its files go with the scratch repository, even if it is killed.
      TMPDIR: scratch.gitDir,
      GPG_TTY: findTerminal(given),
      LANGUAGE: "en",
    };
    // git rewrites a URL once. Ours is rewritten already, so that one time is spent on an alias.
    const alias = `${REMOTE}:alias`;
    const settings: ConfigEntry[] = [
      ...settingsBeyond(await readConfig({ env }, options.signal), config, isCarriedOver),
      [`remote.${REMOTE}.url`, alias],
      [`url.${GCRYPT_PREFIX}${remote.address}.insteadOf`, alias],
      [`remote.${REMOTE}.gcrypt-participants`, readGcryptSetting(config, remote, "participants") ?? "simple"],
      // No ref holds what is fetched, and nothing may still be running when the folder is removed.
      ["maintenance.auto", "false"],
      ["gc.auto", "0"],
    ];
    const helper = new GcryptHelper(remote, scratch, withSettings(env, settings), options);
    if (remote.name !== undefined) helper.#id = config.get(`remote.${remote.name}.gcrypt-id`) || undefined;
    await scratch.run(["config", "--", ID_KEY, helper.#id ?? UNKNOWN_ID]);
    return helper;
  }

  /** Without HEAD, which gcrypt does not store. */
  async listRefs(): Promise<Ref[]> {
    const list = new RefList();
    for (const line of splitLines(await whilePrompting(this.#options.monitor, () => this.#git(["ls-remote"])))) {
      const [id = "", name = ""] = line.split("\t");
      if (name !== "HEAD") list.add(name, id);
    }
    return list.toRefs();
  }

  /** By id, since gcrypt keeps a ref of its own here, and a file system may not tell all names apart. */
  async fetch(refs: readonly Ref[]): Promise<void> {
    const ids = joinLines(new Set(refs.map(({ objectId }) => objectId)));
    await this.#git(["fetch", "--quiet", "--no-tags", "--no-recurse-submodules", "--stdin"], ids);
  }

  async #git(args: readonly string[], input?: string): Promise<string> {
    const { address, cwd } = this.#remote;
    const { monitor, signal } = this.#options;
    const reader = new StderrReader(monitor, (line) => (NOISE.test(line) ? "" : withoutSecrets(line, address)));
    const onStderr = (text: string): void => reader.write(text);
    const { code, stdout } = await runTree("git", [...args, REMOTE], { cwd, env: this.#env, input, signal, onStderr });
    if (code !== 0) throw await this.#explain(code, splitLines(reader.end().all));
    await this.#requireSameId();
    return decodeText(stdout);
  }

  /** gcrypt only warns of another id, and then remembers that one. */
  async #requireSameId(): Promise<void> {
    const id = (await this.#scratch.run(["config", "--local", "--", ID_KEY])).stdout.trim();
    this.#id ??= id;
    if (id === this.#id) return;
    const { uri, name } = this.#remote;
    const accept = name === undefined ? "" : ` run git config --unset ${shellWord(`remote.${name}.gcrypt-id`)} and`;
    throw new ContinuityError(
      "DIFFERENT_VAULT",
      `${uri} is not the repository that was there before: its gcrypt id has changed from ${printable(this.#id)} to ` +
        `${printable(id)}. If you know that it was replaced,${accept} try again.`,
    );
  }

  async #explain(code: number | null, lines: readonly string[]): Promise<PackhorseError> {
    const { uri } = this.#remote;
    const words = lines.slice(-8).join("; ").replace(/\s+/g, " ") || `it ended with ${code ?? "a signal"}`;
    const say = (what: string, next: string): string => `${uri} ${what} (${words}). ${next}`;
    if (/'remote-gcrypt' is not a git command|find remote helper for 'gcrypt'/.test(words)) {
      const message = say("needs git-remote-gcrypt", "Install it, and put it on the PATH.");
      return new NotSupportedError("UNSUPPORTED_PROTOCOL", message);
    }
    const [, program] = /\b(curl|rsync|rclone): (?:command )?not found/.exec(words) ?? [];
    if (program)
      return new NotSupportedError("NOT_SUPPORTED", say(`needs ${program}`, "Install it for gcrypt to run."));
    const fullDisk = await noteFullDisk(words, this.#scratch.gitDir, this.#scratch.getEnvironment());
    if (fullDisk) return new GitError("GIT_FAILED", say("could not be read", fullDisk.trim()));
    if (/Failed to verify manifest signature|Can't check signature/.test(words)) {
      const next = "Import the key of whoever pushed last, and list it in gcrypt.participants if that is set.";
      return new PolicyError("UNTRUSTED", say("is not signed by a key that gcrypt accepts", next));
    }
    if (words.includes("Failed to decrypt manifest")) {
      const next = "Import the secret key of one of its participants, and check that gpg can ask for the passphrase.";
      return new KeyError("CANNOT_DECRYPT", say("cannot be decrypted", next));
    }
    if (/error reading key|not configured any keys/.test(words)) {
      const next = "Import the public key of each participant, or correct gcrypt's participants setting.";
      return new KeyError("KEY_NOT_FOUND", say("has a participant whose key is missing", next));
    }
    // gcrypt says "Repository not found" whatever the cause.
    const cause = explainFailure(uri, { code, stderr: joinLines(lines.filter((line) => !line.startsWith("gcrypt:"))) });
    if (hasCode(cause, "ACCESS_DENIED", "UNREACHABLE", "NOT_SUPPORTED")) return cause;
    if (words.includes("Repository not found")) {
      const next = "Check the URL, and any #BRANCH at its end.";
      return new TransportError("NO_REMOTE_REPOSITORY", say("holds no gcrypt repository", next));
    }
    const next = "Check that git clone works with that URL, or migrate from a clone that has every branch.";
    return new TransportError("REMOTE_FAILED", say("could not be read", next));
  }
}
