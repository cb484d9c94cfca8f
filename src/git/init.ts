// Occasional commands that always answer in text go through simple-git. Byte streams, exit-code answers and everything
// on a helper's path use run.ts: simple-git takes time to load, and waits 50 ms after a command that prints nothing.
import { GitError, messageOf } from "../support/errors.js";
import type { Environment } from "../support/process.js";
import { gitMissing } from "./run.js";
import { requireSupportedGit } from "./version.js";

const PASSED_VARIABLES = [
  "PATH",
  "HOME",
  "XDG_CONFIG_HOME",
  "GIT_CONFIG_GLOBAL",
  "GIT_CONFIG_NOSYSTEM",
  "GIT_CONFIG_SYSTEM",
  "GIT_DEFAULT_HASH",
  "GIT_EXEC_PATH",
  "GIT_TEMPLATE_DIR",
];

async function query(folder: string, args: string[], env: Environment): Promise<string> {
  const { simpleGit } = await import("simple-git");
  const passed = Object.fromEntries(Object.entries(env).filter(([name]) => PASSED_VARIABLES.includes(name)));
  try {
    return await simpleGit({ baseDir: folder, allowEnvironment: PASSED_VARIABLES }).env(passed).raw(args);
  } catch (cause) {
    if (messageOf(cause).includes("spawn git ENOENT")) throw gitMissing(cause);
    await requireSupportedGit(env);
    throw new GitError("GIT_FAILED", `git ${args[0]} failed: ${messageOf(cause).trim()}`, { cause });
  }
}

export async function initRepository(folder: string, flags: string[], env: Environment): Promise<void> {
  await query(folder, ["init", ...flags], env);
}
