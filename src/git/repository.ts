import { mkdir, realpath, stat } from "node:fs/promises";
import { resolve } from "node:path";
import { anySignal } from "../support/async.js";
import { GitError, hasCode, messageOf, unlessMissing } from "../support/errors.js";
import { isCurrentFolder } from "../support/paths.js";
import type { Environment } from "../support/process.js";
import type { GitConfig } from "./config.js";
import { initRepository } from "./init.js";
import type { ObjectFormat } from "./names.js";
import type { ObjectInfo } from "./objects/object-info.js";
import {
  type GitOptions,
  type GitPlace,
  type GitResult,
  readConfig,
  runGit,
  streamGit,
  withoutRepository,
} from "./run.js";
import { FLAG_OF_OLDEST_GIT, requireSupportedGit } from "./version.js";

/** Options of {@link Repository.open}. */
export interface RepositoryOptions {
  /** The environment for git and gpg, in place of `process.env`. */
  readonly env?: Environment;
}

/** Options of {@link Repository.init}. */
export interface InitOptions extends RepositoryOptions {
  readonly bare?: boolean;
  readonly objectFormat?: ObjectFormat;
  readonly initialBranch?: string;
}

interface Facts {
  readonly gitDir: string;
  readonly commonDir: string;
  readonly objectDir: string;
  readonly workTree: string | null;
  readonly objectFormat: ObjectFormat;
  readonly openedFrom: string;
}

/** A local git repository. It holds nothing open. */
export class Repository {
  /** The git directory; in a linked work tree, that work tree's own. */
  readonly gitDir: string;
  /** The git directory that all work trees share. */
  readonly commonDir: string;
  /** Where objects are written. */
  readonly objectDir: string;
  /** Null for a bare repository. */
  readonly workTree: string | null;
  readonly objectFormat: ObjectFormat;
  /** @internal The folder from which git found it. In a bare repository, relative paths in settings start there. */
  readonly openedFrom: string;
  /** @internal Objects by id, if answers are kept. Starting git costs more than most of its answers. */
  knownObjects: Map<string, ObjectInfo> | undefined;
  // Private fields, so that logging a repository shows no credentials from the environment.
  readonly #env: Environment;
  readonly #signal: AbortSignal | undefined;
  #config: GitConfig | undefined;

  private constructor(facts: Facts, env: Environment, signal?: AbortSignal) {
    this.gitDir = facts.gitDir;
    this.commonDir = facts.commonDir;
    this.objectDir = env.GIT_OBJECT_DIRECTORY ?? facts.objectDir;
    this.workTree = facts.workTree;
    this.objectFormat = facts.objectFormat;
    this.openedFrom = facts.openedFrom;
    this.#env = env;
    this.#signal = signal;
  }

  /** Opens the repository that holds `folder`. `GIT_DIR` and its like in the environment are ignored. */
  static async open(folder: string, options: RepositoryOptions = {}): Promise<Repository> {
    const cwd = resolve(folder);
    if (!(await unlessMissing(stat(cwd)))?.isDirectory()) {
      throw new GitError("NO_LOCAL_REPOSITORY", `${cwd} is not a folder. Check the path, or use Repository.init.`);
    }
    return Repository.#discover(cwd, withoutRepository(options.env ?? process.env, { keepSettings: true }));
  }

  /** Opens the repository that git itself would use here, `GIT_DIR` included: for hooks and remote helpers. */
  static fromEnvironment(options: RepositoryOptions = {}): Promise<Repository> {
    return Repository.#discover(process.cwd(), options.env ?? process.env);
  }

  /** Creates a repository, and its folder if need be. An existing repository is left as it is. */
  static async init(folder: string, options: InitOptions = {}): Promise<Repository> {
    await mkdir(folder, { recursive: true });
    const flags = [
      ...(options.bare ? ["--bare"] : []),
      ...(options.objectFormat ? [`--object-format=${options.objectFormat}`] : []),
      ...(options.initialBranch ? [`--initial-branch=${options.initialBranch}`] : []),
    ];
    await initRepository(resolve(folder), flags, withoutRepository(options.env ?? process.env));
    return options.bare ? Repository.openBare(folder, options) : Repository.open(folder, options);
  }

  /** @internal For a bare repository of our own making. git is told where it is, as `safe.bareRepository` may demand. */
  static openBare(folder: string, options: RepositoryOptions = {}): Promise<Repository> {
    const GIT_DIR = resolve(folder);
    const env = withoutRepository(options.env ?? process.env, { keepSettings: true });
    return Repository.#discover(GIT_DIR, { ...env, GIT_DIR });
  }

  static async #discover(cwd: string, env: Environment): Promise<Repository> {
    const questions = ["--show-object-format", "--is-inside-work-tree", "--absolute-git-dir", "--git-common-dir"];
    const args = ["rev-parse", ...questions, "--git-path", "objects", "--show-cdup", FLAG_OF_OLDEST_GIT];
    const { stdout } = await runGit({ cwd, env }, args).catch((cause: unknown) => {
      if (!hasCode(cause, "GIT_FAILED")) throw cause;
      const message = `No git repository can be opened at ${cwd} (${messageOf(cause)}). Check the path, or run git init.`;
      throw new GitError("NO_LOCAL_REPOSITORY", message, { cause });
    });
    if (stdout.endsWith(`${FLAG_OF_OLDEST_GIT}\n`)) await requireSupportedGit(env);
    const [format, inside, gitDir = "", commonDir = "", objectDir = "", toTop = ""] = stdout.split("\n");
    // git answers relative to the real folder, not to a symbolic link that leads to it.
    const base = isCurrentFolder(cwd) ? cwd : await realpath(cwd);
    const facts: Facts = {
      gitDir,
      commonDir: resolve(base, commonDir),
      objectDir: resolve(base, objectDir),
      workTree: inside === "true" ? resolve(base, toTop) : null,
      objectFormat: format === "sha256" ? "sha256" : "sha1",
      openedFrom: base,
    };
    const pinned = {
      GIT_DIR: gitDir,
      GIT_WORK_TREE: facts.workTree ?? undefined,
      GIT_COMMON_DIR: env.GIT_COMMON_DIR && facts.commonDir,
      GIT_OBJECT_DIRECTORY: env.GIT_OBJECT_DIRECTORY && facts.objectDir,
    };
    return new Repository(facts, { ...env, ...pinned });
  }

  /** The environment that this repository's git commands get. */
  getEnvironment(): Environment {
    return this.#env;
  }

  /** The same repository, with more variables or a signal for every command. */
  with(options: Pick<GitOptions, "env" | "signal">): Repository {
    const view = new Repository(this, { ...this.#env, ...options.env }, anySignal(this.#signal, options.signal));
    // Other variables may show other objects.
    if (!options.env) view.knownObjects = this.knownObjects;
    return view;
  }

  /** @internal For a short-lived command: keeps this configuration, and what git has said of objects. */
  keepAnswers(config: GitConfig): void {
    this.#config = config;
    this.knownObjects = new Map();
  }

  /** Reads the configuration as it is now. */
  async getConfig(): Promise<GitConfig> {
    return this.#config ?? readConfig(this.#place(), this.#signal);
  }

  /** Runs git here, without a shell. An exit code that is neither 0 nor accepted throws `GIT_FAILED`. */
  run(args: readonly string[], options: GitOptions = {}): Promise<GitResult> {
    return runGit(this.#place(), args, this.#bind(options));
  }

  /** Like {@link run}, for output that is large or binary. Leaving the loop ends git. */
  stream(args: readonly string[], options: GitOptions = {}): AsyncIterable<Buffer> {
    return streamGit(this.#place(), args, this.#bind(options));
  }

  #place(): GitPlace {
    return { cwd: this.workTree ?? this.gitDir, env: this.#env };
  }

  #bind(options: GitOptions): GitOptions {
    return { ...options, signal: options.signal ? anySignal(this.#signal, options.signal) : this.#signal };
  }
}

/** For work that cannot be done without a local repository. */
export function requireLocal(local: Repository | null): Repository {
  if (local) return local;
  throw new GitError(
    "NO_LOCAL_REPOSITORY",
    "This needs a local repository. Run it inside one, or pass one to Transport.open.",
  );
}
