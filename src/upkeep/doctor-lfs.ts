import { requireLocal } from "../git/repository.js";
import type { StoreContext } from "../layouts/shared/context.js";
import { findBypass } from "../layouts/vault/files/lfs/clone.js";
import { isAgentRegistered, planSetUp } from "../lfs/set-up.js";
import { AGENT_PROGRAM, describeBypass, hasAwslabsSettings } from "../lfs/settings.js";
import { printable, shellWord } from "../support/text.js";
import { type Finding, isOnPath, skipped } from "./checklist.js";

/** Whether git-lfs would move this remote's files through the vault. */
export async function checkLfs(context: StoreContext): Promise<Finding> {
  const { config, env, remoteName: name } = context;
  const local = requireLocal(context.local);
  const { code, stdout } = await local.run(["lfs", "version"], { accept: [1] });
  const version = printable(stdout.split(" ")[0] ?? "");
  if (code !== 0)
    return warning(
      "There are Git LFS files, but git-lfs is not installed, so a checkout has only pointers. Install it.",
    );
  if (config.get("filter.lfs.smudge") === undefined && config.get("filter.lfs.process") === undefined)
    return warning(`git does not use ${version}, so a checkout has only pointers. Run: git lfs install`);
  const program = config.get("lfs.customtransfer.packhorse.path") ?? AGENT_PROGRAM;
  if (program === AGENT_PROGRAM && !(await isOnPath(program, env)))
    return {
      status: "failed",
      message: `git-lfs cannot find ${program}. Put the folder that npm installs commands to on the PATH.`,
    };
  const bypass = await findBypass(context);
  if (bypass) return warning(describeBypass(bypass));
  if (name === undefined) return skipped("git lfs push, fetch and pull need a named remote; git push takes a URL too");
  const { set, unset, usesAgent } = await planSetUp({ local, config, name, isVault: true }, true);
  if (set === null && unset.length === 0 && (!usesAgent || isAgentRegistered(config)))
    return `${version} keeps its files in the vault; locking is not supported`;
  const remedy = `Before any git lfs command, run: git ls-remote ${shellWord(name)}`;
  return hasAwslabsSettings(config)
    ? {
        status: "failed",
        message: `git lfs push would have git-lfs-s3 put unencrypted files beside the vault. ${remedy}`,
      }
    : warning(`git-lfs is not yet set up for this remote, which any fetch or push does. ${remedy}`);
}

function warning(message: string): Finding {
  return { status: "warning", message };
}
