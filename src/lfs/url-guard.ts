// Under `git push URL`, git-lfs's hook would send the files to origin's server, in the clear. So for as long as the push
// lasts, the URL gets an `lfsurl` of its own. Each push adds its own value, so that none ends another's guard.
import { hostname } from "node:os";
import type { GitConfig } from "../git/config.js";
import { appendToConfig } from "../git/config-file.js";
import type { Repository } from "../git/repository.js";
import { quoteConfig } from "../git/temporary/git-dir-files.js";
import { UsageError } from "../support/errors.js";
import { isRunning } from "../support/process-list.js";
import { HELPER_PREFIX } from "../transport/remote/helper-url.js";
import { type NamedRemote, registerAgent, unsetValue } from "./set-up.js";
import { hasOwnDestination } from "./settings.js";

const guardOf = (pid: number): string => `${HELPER_PREFIX}vault (for the push of process ${pid} on ${hostname()})`;

/** @param remote named by its URL, as that was typed */
export async function guardUrl(remote: NamedRemote): Promise<AsyncDisposable | undefined> {
  const { local, config, name: url } = remote;
  if (hasOwnDestination(remote)) return undefined;
  // git-lfs cuts each line of the config at its first equals sign, and trims the names of remotes.
  if (/[=\r\n]|\s$/.test(url))
    throw new UsageError("INVALID_URI", "git-lfs cannot read a setting for a URL with an equals sign or a line end.");
  const value = guardOf(process.pid);
  await registerAgent(local, config);
  await appendToConfig(local, `[remote ${quoteConfig(url)}]\n\tlfsurl = ${quoteConfig(value)}`);
  // A guard that stays does no harm, and the next helper removes it.
  return { [Symbol.asyncDispose]: () => unsetValue(local, `remote.${url}.lfsurl`, value).catch(() => {}) };
}

/** Removes what killed pushes have left, which git would list as remotes. */
export async function removeStaleGuards(local: Repository, config: GitConfig): Promise<void> {
  for (const key of config.keys().filter((name) => name.endsWith(".lfsurl"))) {
    for (const value of config.getAll(key)) {
      const pid = Number(/process (\d+)/.exec(value)?.[1]);
      if (value === guardOf(pid) && !isRunning(pid)) await unsetValue(local, key, value);
    }
  }
}
