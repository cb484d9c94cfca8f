import type { ConfigEntry } from "../../git/config.js";
import { gitMissing, withoutRepository, withSettings } from "../../git/run.js";
import { requireSupportedGit } from "../../git/version.js";
import { anySignal } from "../../support/async.js";
import type { ByteSource } from "../../support/bytes.js";
import type { PackhorseError } from "../../support/errors.js";
import { Watchdog } from "../../support/interruption.js";
import { type Environment, isSpawnFailure, type ProgramExit } from "../../support/process.js";
import { runTree, type TreeResult } from "../../support/process-tree.js";
import type { OperationOptions } from "../../transport/options.js";
import { baseFolderOf, type RemoteContext } from "../../transport/remote/context.js";
import { explainFailure } from "./failure.js";
import { type Login, withoutLogin } from "./login.js";
import { StderrReader } from "./stderr.js";

export type Service = "uploadPack" | "receivePack";

/** How git reaches a server. */
export interface Address {
  readonly kind: "local" | "ssh" | "http" | "git";
  /** Without a password. A local one is an absolute path. */
  readonly url: string;
  /** Each is tried if the server refuses the one before. */
  readonly logins?: readonly Login[];
  /** Asked before each connection. It may throw, or name the program that serves it. */
  readonly admit?: (service: Service) => Promise<string | undefined>;
}

interface CommandOptions extends OperationOptions {
  /** The whole environment. */
  readonly env: Environment;
  readonly input?: ByteSource | string;
  readonly onOutput?: (chunk: Buffer) => void;
  /** If git fails with these words, it runs again in another environment. */
  readonly retry?: { readonly after: RegExp; readonly env: Environment };
}

/** The remote that git is told to use. Its config lives in the environment of each command. */
export const REMOTE = "packhorse-server";

/** One service of one git server, for one connection: runs the commands that talk to it, and gathers what it says. */
export class Server {
  readonly context: RemoteContext;
  readonly address: Address;
  /** In place of git's own upload-pack or receive-pack. */
  readonly program: string | undefined;
  readonly #timeout: number | undefined;
  #messages = "";
  #logins: readonly Login[];

  constructor(context: RemoteContext, address: Address, program: string | undefined, timeout: number | undefined) {
    this.context = context;
    this.address = address;
    this.program = address.kind === "local" || address.kind === "ssh" ? program : undefined;
    this.#timeout = timeout;
    this.#logins = address.logins ?? [];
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
    const said = this.#messages;
    const result = await this.run(args, { ...options, env: this.#withRemote(options.env) });
    if (result.code !== 0 && this.#logins.length > 1 && result.stderr.includes("Authentication failed")) {
      [this.#logins, this.#messages] = [this.#logins.slice(1), said];
      return this.git(args, options);
    }
    if (result.code !== 0 && options.retry?.after.test(result.stderr)) {
      this.#messages = said;
      return this.git(args, { ...options, env: options.retry.env, retry: undefined });
    }
    // An old git does not find that remote. Opening a local repository would have shown its age already.
    if (result.code !== 0 && !this.context.local) await requireSupportedGit(options.env);
    return result;
  }

  /** Runs git as it is. */
  async run(args: readonly string[], options: CommandOptions): Promise<TreeResult> {
    const { uri, local } = this.context;
    const watchdog = new Watchdog(String(uri), this.#timeout);
    const stderrReader = new StderrReader(options.monitor, (line) =>
      this.address.kind === "http" ? withoutLogin(line, uri) : line,
    );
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
      const result = await watchdog.watch(() => runTree("git", args, command));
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
    const { config, remoteName } = this.context;
    const [{ url }, [login]] = [this.address, this.#logins];
    // git rewrites a URL once. Ours is rewritten already, so that one time is spent on an alias.
    const alias = `${REMOTE}:alias`;
    const settings: ConfigEntry[] = [
      [`remote.${REMOTE}.url`, alias],
      [`url.${url}.insteadOf`, alias],
      ...(login?.settings ?? []),
    ];
    for (const key of ["proxy", "proxyAuthMethod"]) {
      const value = remoteName === undefined ? undefined : config.get(`remote.${remoteName}.${key}`);
      if (value !== undefined) settings.push([`remote.${REMOTE}.${key}`, value]);
    }
    return withSettings({ ...env, ...login?.env }, settings);
  }
}
