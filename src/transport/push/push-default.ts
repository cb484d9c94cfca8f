import { readCurrentBranch } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";
import { UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { RefSpec } from "../refs/refspec.js";

const MODES = ["simple", "current", "upstream", "tracking", "matching", "nothing"];

/** What `push.default` has git push, when neither the caller nor the remote's config names anything. */
export async function defaultPushSpec(local: Repository, remoteName: string | undefined): Promise<RefSpec> {
  const config = await local.getConfig();
  const mode = config.get("push.default") ?? "simple";
  if (!MODES.includes(mode)) {
    throw new UsageError("INVALID_SETTING", `git config push.default must be one of ${MODES.join(", ")}.`);
  }
  if (mode === "matching") return RefSpec.parse(":");
  if (mode === "nothing") throw nothingToPush("push.default is nothing");
  const branch = await readCurrentBranch(local);
  if (branch === null) throw nothingToPush("HEAD is detached");

  const name = branch.replace("refs/heads/", "");
  const remotes = new Set(config.keys().flatMap((key) => /^remote\.(.+)\.[^.]+$/s.exec(key)?.[1] ?? []));
  const upstreamRemote = config.get(`branch.${name}.remote`);
  const isHome = remoteName === (upstreamRemote ?? (remotes.size === 1 ? [...remotes][0] : "origin"));
  if (mode === "current" || (mode === "simple" && !isHome)) return RefSpec.parse(`${branch}:${branch}`);
  if (!isHome) throw nothingToPush(`${name} has no upstream on this remote`);

  const merges = config.getAll(`branch.${name}.merge`);
  if (merges.length === 0 && config.getBoolean("push.autoSetupRemote")) return RefSpec.parse(`${branch}:${branch}`);
  if (merges.length !== 1 || upstreamRemote === undefined) throw nothingToPush(`${name} has no single upstream`);
  if (mode === "simple" && merges[0] !== branch) throw nothingToPush(`the upstream of ${name} has another name`);
  return RefSpec.parse(`${branch}:${merges[0]}`);
}

function nothingToPush(reason: string): UsageError {
  return new UsageError(
    "INVALID_REFSPEC",
    `Nothing to push: ${printable(reason)}. Name a ref, as in push(["main"]), or set remote.NAME.push.`,
  );
}
