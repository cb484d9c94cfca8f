import { GitError } from "../support/errors.js";
import type { Environment } from "../support/process.js";
import { runGit } from "./run.js";

/** The first that takes settings from the environment (`GIT_CONFIG_COUNT`). */
const OLDEST_GIT = "2.31";

/** A flag that came with {@link OLDEST_GIT}. An older `git rev-parse` prints it back, which shows its age for free. */
export const FLAG_OF_OLDEST_GIT = "--path-format=absolute";

/** Gives git's version, such as `2.39.5`, or throws if it is too old. */
export async function requireSupportedGit(env: Environment): Promise<string> {
  const version = (await runGit({ env }, ["version"])).stdout.replace("git version", "").trim();
  if (isAtLeast(version, OLDEST_GIT)) return version;
  throw new GitError(
    "GIT_MISSING",
    `git ${version} is too old. Install git ${OLDEST_GIT} or later, and put it first on the PATH.`,
  );
}

export function isAtLeast(version: string, oldest: string): boolean {
  return version.localeCompare(oldest, "en", { numeric: true }) >= 0;
}
