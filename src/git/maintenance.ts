import { runTree } from "../support/process-tree.js";
import type { GitConfig } from "./config.js";
import type { Repository } from "./repository.js";

/** Repacks if that is due, as git does after a fetch, but in the foreground: no process may outlive the call. */
export async function runMaintenance(repository: Repository, config: GitConfig, signal?: AbortSignal): Promise<void> {
  if (config.getBoolean("maintenance.auto") === false) return;
  const args = ["-c", "gc.autoDetach=false", "-c", "maintenance.autoDetach=false", "maintenance", "run", "--auto"];
  const place = { cwd: repository.workTree ?? repository.gitDir, env: repository.getEnvironment() };
  // The fetch is complete, and stays so whatever happens here.
  await runTree("git", [...args, "--quiet"], { ...place, signal }).catch(() => {});
}
