import { access, constants, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import { runTree } from "../support/process-tree.js";
import { encodeText } from "../support/text.js";
import type { Repository } from "./repository.js";
import { shellArgs } from "./run.js";
import { createTemporaryFolder } from "./temporary/folder.js";
import { isAtLeast, requireSupportedGit } from "./version.js";

interface HookResult {
  readonly passed: boolean;
  readonly output: string;
}

/** Runs the hooks that git would run for an event: the one in the hooks folder, and those that git config defines. */
export async function runHook(
  repository: Repository,
  event: string,
  args: readonly string[],
  input: string,
  signal?: AbortSignal,
): Promise<HookResult> {
  const { gitDir, workTree } = repository;
  const cwd = workTree ?? gitDir;
  // As under git, a hook is told where its repository is only if the folder does not show that.
  const unpinned = { GIT_WORK_TREE: undefined, GIT_DIR: workTree ? undefined : "." };
  const env = { ...repository.getEnvironment(), ...((!workTree || gitDir === join(workTree, ".git")) && unpinned) };
  const run = async (command: readonly string[]): Promise<HookResult> => {
    let output = "";
    const onStderr = (text: string): unknown => (output += text);
    const { code } = await runTree("git", command, { cwd, env, input, signal, onStderr });
    return { passed: code === 0, output };
  };

  if (isAtLeast(await requireSupportedGit(env), "2.40")) {
    await using folder = await createTemporaryFolder(env).catch(() => createTemporaryFolder(env, gitDir));
    const file = join(folder.path, "input");
    await writeFile(file, encodeText(input));
    return await run(["hook", "run", "--ignore-missing", `--to-stdin=${file}`, event, "--", ...args]);
  }
  // An older git cannot pass input to a hook for us, and knows only the hooks folder. A hook needs no #! line.
  const hook = await findHookFile(repository, event);
  if (hook === null) return { passed: true, output: "" };
  return run(shellArgs('exec "$@" >&2', [hook, ...args]));
}

/** Whether git may run a hook for an event. */
export async function hasHook(repository: Repository, event: string): Promise<boolean> {
  const config = await repository.getConfig();
  const isConfigured = config.keys().some((key) => key.startsWith("hook.") && config.getAll(key).includes(event));
  return isConfigured || (await findHookFile(repository, event)) !== null;
}

async function findHookFile(repository: Repository, event: string): Promise<string | null> {
  const { stdout } = await repository.run(["rev-parse", "--git-path", `hooks/${event}`]);
  const hook = resolve(repository.workTree ?? repository.gitDir, stdout.slice(0, -1));
  return access(hook, constants.X_OK).then(
    () => hook,
    () => null,
  );
}
