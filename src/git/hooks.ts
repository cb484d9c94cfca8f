import { access, constants } from "node:fs/promises";
import { resolve } from "node:path";
import { runTree } from "../support/process-tree.js";
import type { Repository } from "./repository.js";

/** Runs one of the repository's hooks, if it has that one. `git hook run` cannot pass input before git 2.40. */
export async function runHook(
  repository: Repository,
  name: string,
  args: readonly string[],
  input: string,
  signal?: AbortSignal,
): Promise<{ passed: boolean; output: string }> {
  const cwd = repository.workTree ?? repository.gitDir;
  const hook = resolve(cwd, (await repository.run(["rev-parse", "--git-path", `hooks/${name}`])).stdout.slice(0, -1));
  if (await access(hook, constants.X_OK).catch(() => true)) return { passed: true, output: "" };
  // As under git, a hook finds its repository from its folder, and needs no #! line.
  const env = {
    ...repository.getEnvironment(),
    GIT_WORK_TREE: undefined,
    GIT_DIR: repository.workTree ? undefined : ".",
  };
  const { code, stdout } = await runTree("sh", ["-c", 'exec "$@" 2>&1', name, hook, ...args], {
    cwd,
    env,
    input,
    signal,
  });
  return { passed: code === 0, output: stdout.toString() };
}
