import { existsSync } from "node:fs";
import type { ByteSource } from "../support/bytes.js";
import { GitError, messageOf } from "../support/errors.js";
import {
  collectProgram,
  type Environment,
  isSpawnFailure,
  type ProgramExit,
  streamProgram,
} from "../support/process.js";
import { decodeText, splitLines } from "../support/text.js";
import { type ConfigEntry, GitConfig } from "./config.js";
import { noteFullDisk } from "./full-disk.js";

/** How to run one git command. */
export interface GitOptions {
  /** Standard input. Pass ref names here rather than as arguments: they need not be UTF-8. */
  readonly input?: ByteSource | string;
  /** Variables to add, or with `undefined` to remove. */
  readonly env?: Environment;
  readonly signal?: AbortSignal;
  /** Exit codes, other than 0, that are an answer and not a failure. */
  readonly accept?: readonly number[];
  /** Called with standard error as it arrives. */
  readonly onStderr?: (text: string) => void;
}

/** What a git command answered. */
export interface GitResult {
  readonly code: number;
  readonly stdout: string;
  readonly stderr: string;
}

/** Where git runs: a folder and a whole environment. */
export interface GitPlace {
  readonly cwd?: string;
  readonly env: Environment;
}

/** The variables that tie git to one repository: those of `git rev-parse --local-env-vars`, and a few more. */
const REPOSITORY_VARIABLES = [
  "GIT_ALTERNATE_OBJECT_DIRECTORIES",
  "GIT_ATTR_SOURCE",
  "GIT_COMMON_DIR",
  "GIT_CONFIG",
  "GIT_CONFIG_COUNT",
  "GIT_CONFIG_PARAMETERS",
  "GIT_DIR",
  "GIT_GRAFT_FILE",
  "GIT_IMPLICIT_WORK_TREE",
  "GIT_INDEX_FILE",
  "GIT_INTERNAL_SUPER_PREFIX",
  "GIT_NAMESPACE",
  "GIT_NO_REPLACE_OBJECTS",
  "GIT_OBJECT_DIRECTORY",
  "GIT_PREFIX",
  "GIT_QUARANTINE_PATH",
  "GIT_REFERENCE_BACKEND",
  "GIT_REPLACE_REF_BASE",
  "GIT_SHALLOW_FILE",
  "GIT_WORK_TREE",
];

/** `GIT_CONFIG` points `git config` at one file, which no other git command reads. */
export const USUAL_CONFIG: Environment = { GIT_CONFIG: undefined };

/** For a command whose answer must not depend on the user's or the system's settings. */
export const NO_USER_CONFIG: Environment = {
  GIT_CONFIG_COUNT: undefined,
  GIT_CONFIG_GLOBAL: undefined,
  GIT_CONFIG_NOSYSTEM: "1",
  GIT_CONFIG_PARAMETERS: undefined,
  HOME: "/dev/null",
  XDG_CONFIG_HOME: undefined,
};

/** A copy of `env` that names no repository. With `keepSettings`, settings given as with `git -c` stay. */
export function withoutRepository(env: Environment, { keepSettings = false } = {}): Environment {
  const dropped = REPOSITORY_VARIABLES.filter((name) => !(keepSettings && name.startsWith("GIT_CONFIG_")));
  return Object.fromEntries(Object.entries(env).filter(([name]) => !dropped.includes(name)));
}

/** A copy of `env` that gives git more settings. Unlike arguments, other users cannot read them. */
export function withSettings(env: Environment, settings: readonly ConfigEntry[]): Environment {
  const given = Number(env.GIT_CONFIG_COUNT ?? 0);
  const added = settings.flatMap(([key, value], index) => [
    [`GIT_CONFIG_KEY_${given + index}`, key],
    [`GIT_CONFIG_VALUE_${given + index}`, value],
  ]);
  return { ...env, ...Object.fromEntries(added), GIT_CONFIG_COUNT: String(given + settings.length) };
}

/** The arguments that make git run a script in its own shell, which need not be on the PATH. `args` stay text. */
export function shellArgs(script: string, args: readonly string[]): string[] {
  return ["-c", `alias.packhorse-shell=!f() { ${script}\n}; f`, "packhorse-shell", ...args];
}

/** @param cwd the system gives the same answer for a folder that is gone as for a missing program */
export function gitMissing(cause: unknown, cwd?: string): GitError {
  const message =
    cwd !== undefined && !existsSync(cwd)
      ? `git could not be started in ${cwd}, which is gone or closed to you.`
      : messageOf(cause).includes("ENOENT")
        ? "git could not be started. Install git and put it on the PATH."
        : `git could not be started (${messageOf(cause)}). Check that git --version works${cwd ? ` in ${cwd}` : ""}.`;
  return new GitError("GIT_MISSING", message, { cause });
}

export async function* streamGit(
  place: GitPlace,
  args: readonly string[],
  options: GitOptions = {},
): AsyncGenerator<Buffer, ProgramExit> {
  const env = { ...place.env, ...options.env };
  let exit: ProgramExit;
  try {
    exit = yield* streamProgram("git", args, { ...options, cwd: place.cwd, env });
  } catch (error) {
    throw isSpawnFailure(error) ? gitMissing(error, place.cwd) : error;
  }
  if (exit.code === 0 || (exit.code !== null && options.accept?.includes(exit.code))) return exit;
  const command = args.find((arg, index) => !arg.startsWith("-") && args[index - 1] !== "-c");
  const words = splitLines(exit.stderr.replace(/^.*\r/gm, "")).slice(-4).join("; ");
  const reason = words || `it ended with ${exit.code ?? "a signal"}`;
  const disk = await noteFullDisk(words, env.GIT_OBJECT_DIRECTORY ?? env.GIT_DIR, env);
  throw new GitError("GIT_FAILED", `git ${command} failed: ${reason}${disk && `.${disk}`}`);
}

export async function runGit(place: GitPlace, args: readonly string[], options?: GitOptions): Promise<GitResult> {
  const { code, stdout, stderr } = await collectProgram(streamGit(place, args, options));
  return { code: code ?? 0, stdout: decodeText(stdout), stderr };
}

export async function readConfig(place: GitPlace, signal?: AbortSignal): Promise<GitConfig> {
  return new GitConfig((await runGit(place, ["config", "--list", "-z"], { signal, env: USUAL_CONFIG })).stdout);
}

/** Where git finds no repository, whatever folder the process stands in. */
export function outsideRepository(env: Environment): GitPlace {
  return { env: { ...withoutRepository(env, { keepSettings: true }), GIT_DIR: "/dev/null" } };
}

/** The system's and the user's settings, whatever repository the process happens to stand in. */
export function readUserConfig(env: Environment, signal?: AbortSignal): Promise<GitConfig> {
  return readConfig(outsideRepository(env), signal);
}
