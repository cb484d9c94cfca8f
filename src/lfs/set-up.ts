// Points git-lfs at our transfer agent, through the repository's own config. git-lfs reads that after the remote helper
// has listed the refs, so even the first clone or push finds it.
import type { GitConfig } from "../git/config.js";
import { appendToConfig, editConfig } from "../git/config-file.js";
import type { Repository } from "../git/repository.js";
import { quoteConfig } from "../git/temporary/git-dir-files.js";
import { resolveUrls } from "../transport/remote/config.js";
import { HELPER_PREFIX, isHelperUrl } from "../transport/remote/helper-url.js";
import {
  AGENT_COMMAND,
  AGENT_PROGRAM,
  findRivalSetting,
  isAwslabsSetting,
  isOurEndpoint,
  type LfsRemote,
} from "./settings.js";

/**
 * Only its scheme matters, since the agent goes by the remote's name. `git lfs lock` asks no agent, and quotes this
 * in its error, which is the one way to tell the user why it fails.
 */
const ENDPOINT = `${HELPER_PREFIX}vault (locking is not supported)`;

const AGENT_SETTINGS: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  "customtransfer.packhorse": { path: AGENT_PROGRAM, args: AGENT_COMMAND, concurrent: "false" },
  "packhorse://": { standalonetransferagent: "packhorse" },
};

export type NamedRemote = LfsRemote & { readonly name: string };

/** What a remote's config lacks, or should no longer have. */
interface SetUpPlan {
  /** The key that must get our endpoint. */
  readonly set: string | null;
  readonly unset: readonly { readonly key: string; readonly value: string }[];
  /** Whether git-lfs will then ask our agent. */
  readonly usesAgent: boolean;
}

/** @param thorough also finds out whether a value of ours hides one in .lfsconfig, which takes processes */
export async function planSetUp(remote: NamedRemote, thorough: boolean): Promise<SetUpPlan> {
  const { config, name, isVault } = remote;
  const [urlKey, pushKey] = [`remote.${name}.lfsurl`, `remote.${name}.lfspushurl`];
  const { FETCH, PUSH } = resolveUrls(config, name);
  // Of several push URLs, git-lfs takes the last. If that is an ordinary one, it can serve it without us.
  const needed = FETCH.some(isHelperUrl) ? urlKey : isHelperUrl(PUSH.at(-1) ?? "") ? pushKey : null;
  const isSet = needed !== null && isOurEndpoint(config.get(needed));
  const hasRival = needed !== null && (thorough || !isSet) && (await findRivalSetting(remote, needed)) !== null;
  const kept = hasRival ? null : needed;
  const unset = [urlKey, pushKey].flatMap((key) =>
    config
      .getAll(key)
      .filter(
        (value) => (value === ENDPOINT && key !== kept) || (isVault && kept === urlKey && isAwslabsSetting(value)),
      )
      .map((value) => ({ key, value })),
  );
  return { set: isSet ? null : kept, unset, usesAgent: kept !== null };
}

/** Brings a named remote's settings up to date. It changes no value that is the user's. */
export async function setUpRemote(remote: NamedRemote, { thorough = false } = {}): Promise<SetUpPlan> {
  const { local, config } = remote;
  const plan = await planSetUp(remote, thorough);
  if (plan.usesAgent) await registerAgent(local, config);
  if (plan.set !== null)
    await editConfig(local, ["--fixed-value", "--replace-all", "--", plan.set, ENDPOINT, ENDPOINT]);
  for (const { key, value } of plan.unset) await unsetValue(local, key, value);
  return plan;
}

export function isAgentRegistered(config: GitConfig): boolean {
  return missingAgentSections(config).length === 0;
}

export async function registerAgent(local: Repository, config: GitConfig): Promise<void> {
  if (!isAgentRegistered(config)) await appendToConfig(local, missingAgentSections(config).join("\n"));
}

function missingAgentSections(config: GitConfig): string[] {
  return Object.entries(AGENT_SETTINGS).flatMap(([section, settings]) => {
    const missing = Object.entries(settings).filter(([key]) => config.get(`lfs.${section}.${key}`) === undefined);
    const lines = missing.map(([key, value]) => `\n\t${key} = ${value}`);
    return lines.length > 0 ? [`[lfs ${quoteConfig(section)}]${lines.join("")}`] : [];
  });
}

export function unsetValue(local: Repository, key: string, value: string): Promise<void> {
  return editConfig(local, ["--fixed-value", "--unset-all", "--", key, value]);
}
