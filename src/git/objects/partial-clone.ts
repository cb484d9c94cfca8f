import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { unlessMissing } from "../../support/errors.js";
import type { GitConfig } from "../config.js";
import { appendToConfig } from "../config-file.js";
import type { Repository } from "../repository.js";
import { USUAL_CONFIG } from "../run.js";
import { quoteConfig } from "../temporary/git-dir-files.js";
import { inspectObjects, isConnected, LOCAL_ONLY, revisionInput } from "./objects.js";

/** The remotes that git may ask for the objects that a partial clone lacks. */
export function listPromisors(config: GitConfig): string[] {
  return [
    ...config.getAll("extensions.partialClone"),
    ...config.keys().flatMap((key) => /^remote\.(.*)\.(?:promisor|partialclonefilter)$/.exec(key)?.[1] ?? []),
  ];
}

/** Whether git may ask this remote for missing objects. `remote` is absent for a bare URL. */
export function isPromisor(config: GitConfig, remote: string | undefined): boolean {
  return listPromisors(config).some((name) =>
    remote === undefined ? !config.get(`remote.${name}.url`) : name === remote,
  );
}

/** Whether a server has left objects out, on the promise to send them later. A filter that was ignored leaves none. */
export async function hasPromisedObjects(repository: Repository): Promise<boolean> {
  const files = await unlessMissing(readdir(join(repository.commonDir, "objects", "pack")));
  return files?.some((file) => file.endsWith(".promisor")) ?? false;
}

/**
 * Whether `ids` are here, and all that they reach is here or promised. It never starts a lazy fetch.
 * @param whole ids whose history need not be walked
 */
export async function isFetched(
  repository: Repository,
  ids: readonly string[],
  whole: readonly string[] = [],
): Promise<boolean> {
  if (ids.length === 0 || (await isConnected(repository, [...ids, ...whole.map((id) => `^${id}`)]))) return true;
  if (!(await hasPromisedObjects(repository))) return false;
  if ((await inspectObjects(repository, ids)).size < new Set(ids).size) return false;
  const args = ["rev-list", "--exclude-promisor-objects", "--objects", "--quiet", "--stdin", "--not", "--all"];
  const input = revisionInput(ids, whole);
  return (await repository.run(args, { input, env: LOCAL_ONLY, accept: [1, 128] })).code === 0;
}

/** The extensions that version 0 of the repository format knows. In version 1, an unknown one would lock git out. */
const OLD_EXTENSION = /^extensions\.(?:noop|preciousobjects|partialclone|worktreeconfig)$/;

/** Makes a remote's name or URL the source of missing objects, as `git fetch --filter` does. Its first filter stays. */
export async function registerPromisor(repository: Repository, remote: string, filter: string): Promise<void> {
  const config = await repository.getConfig();
  if (config.get(`remote.${remote}.partialclonefilter`) !== undefined) return;
  const set = (key: string, value: string): Promise<unknown> =>
    repository.run(["config", "--", key, value], { env: USUAL_CONFIG });
  const hasOnlyOld = config.keys().every((key) => !key.startsWith("extensions.") || OLD_EXTENSION.test(key));
  if (hasOnlyOld && config.get("core.repositoryformatversion") !== "1") await set("core.repositoryformatversion", "1");
  if (/^https?:\/\/[^/]*@/.test(remote)) {
    // As an argument of git config, the login would be shown by ps.
    const section = `[remote ${quoteConfig(remote)}]\n\tpromisor = true\n\tpartialclonefilter = ${quoteConfig(filter)}`;
    return appendToConfig(repository, section);
  }
  await set(`remote.${remote}.promisor`, "true");
  await set(`remote.${remote}.partialclonefilter`, filter);
}
