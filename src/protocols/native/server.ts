import { gitMissing, withoutRepository } from "../../git/run.js";
import { requireSupportedGit } from "../../git/version.js";
import { anySignal } from "../../support/async.js";
import type { ByteSource } from "../../support/bytes.js";
import type { PackhorseError } from "../../support/errors.js";
import { Watchdog } from "../../support/interruption.js";
import { type Environment, isSpawnFailure, type ProgramExit } from "../../support/process.js";
import { runTree, type TreeResult } from "../../support/process-tree.js";
import type { OperationOptions } from "../../transport/options.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { baseFolderOf } from "../../transport/remote/context.js";
import { explainFailure } from "./failure.js";
import { StderrReader } from "./stderr.js";

export type Service = "uploadPack" | "receivePack";

/** How git reaches a server. */
export interface Address {
  readonly kind: "local" | "ssh" | "http" | "git";
  /** Without a password. A local one is an absolute path. */
  readonly url: string;
  /** Asked before each connection. It may throw, or name the program that serves it. */
  readonly admit?: (service: Service) => Promise<string | undefined>;
}

export interface CommandOptions extends OperationOptions {
  /** The whole environment. */
  readonly env: Environment;
  readonly input?: ByteSource | string;
  readonly onOutput?: (chunk: Buffer) => void;
}

/** The remote that git is told to use. Its config lives in the environment of each command. */
export const REMOTE = "packhorse-server";

const CREDENTIAL_HELPER =
  '!f() { test "$1" != get || printf "username=%s\\npassword=%s\\n" "$PACKHORSE_URL_USER" "$PACKHORSE_URL_PASSWORD"; }; f';

/** One service of one git server, for one connection: runs the commands that talk to it, and gathers what it says. */
export class Server {
  readonly context: RemoteContext;
  readonly address: Address;
  /** In place of git's own upload-pack or receive-pack. */
  readonly program: string | undefined;
  readonly #timeout: number | undefined;
  #messages = "";

  constructor(context: RemoteContext, address: Address, program: string | undefined, timeout: number | undefined) {
    this.context = context;
    this.address = address;
    this.program = address.kind === "local" || address.kind === "ssh" ? program : undefined;
    this.#timeout = timeout;
  }

  getMessages(): string {
    return this.#messages;
  }

  /** The caller's environment, with the local repository if there is one, and never with any other. */
  getEnvironment(): Environment {
    const { local, env } = this.context;
    const here = local?.getEnvironment() ?? { GIT_DIR: "/dev/null" };
    const { GIT_DIR, GIT_WORK_TREE, GIT_COMMON_DIR } = here;
    return { ...withoutRepository(env, { keepSettings: true }), GIT_DIR, GIT_WORK_TREE, GIT_COMMON_DIR };
  }

  /** Runs git with {@link REMOTE} leading to this server. */
  async git(args: readonly string[], options: CommandOptions): Promise<TreeResult> {
    const result = await this.run("git", args, { ...options, env: this.#withRemote(options.env) });
    // An old git does not find that remote. Opening a local repository would have shown its age already.
    if (result.code !== 0 && !this.context.local) await requireSupportedGit(options.env);
    return result;
  }

  async run(program: string, args: readonly string[], options: CommandOptions): Promise<TreeResult> {
    const { uri, local } = this.context;
    const watchdog = new Watchdog(String(uri), this.#timeout);
    const stderrReader = new StderrReader(options.monitor);
    const command = {
      cwd: baseFolderOf(local),
      // git's words are read here, so they must be the English ones.
      env: { ...options.env, LANGUAGE: "en" },
      input: options.input,
      signal: anySignal(options.signal, watchdog.signal),
      onStdout(chunk: Buffer): void {
        watchdog.feed();
        options.onOutput?.(chunk);
      },
      onStderr(text: string): void {
        watchdog.feed();
        stderrReader.write(text);
      },
    };
    try {
      const result = await watchdog.watch(() => runTree(program, args, command));
      return { ...result, stderr: stderrReader.end().all };
    } catch (error) {
      throw isSpawnFailure(error) ? gitMissing(error) : error;
    } finally {
      this.#messages += stderrReader.end().remote;
    }
  }

  failure(exit: ProgramExit): PackhorseError {
    return explainFailure(this.context.uri, exit);
  }

  #withRemote(env: Environment): Environment {
    const { uri, config, remoteName } = this.context;
    const { url, kind } = this.address;
    // git rewrites a URL once. Ours is rewritten already, so that one time is spent on an alias.
    const alias = `${REMOTE}:alias`;
    const settings = [
      [`remote.${REMOTE}.url`, alias],
      [`url.${url}.insteadOf`, alias],
    ];
    for (const key of ["proxy", "proxyAuthMethod"]) {
      const value = remoteName === undefined ? undefined : config.get(`remote.${remoteName}.${key}`);
      if (value !== undefined) settings.push([`remote.${REMOTE}.${key}`, value]);
    }
    const added: Record<string, string> = {};
    if (kind === "http" && uri.pass !== null) {
      // For this host alone, so that a redirect does not take the password elsewhere.
      const key = `credential.${uri.with({ user: null, path: "" })}.helper`;
      settings.push([key, ""], [key, CREDENTIAL_HELPER]);
      Object.assign(added, { PACKHORSE_URL_USER: uri.user ?? "", PACKHORSE_URL_PASSWORD: uri.pass });
    }
    let count = Number(env.GIT_CONFIG_COUNT ?? 0);
    for (const [key = "", value = ""] of settings) {
      Object.assign(added, { [`GIT_CONFIG_KEY_${count}`]: key, [`GIT_CONFIG_VALUE_${count++}`]: value });
    }
    return { ...env, ...added, GIT_CONFIG_COUNT: String(count) };
  }
}
