import { isAbsolute, relative, resolve } from "node:path";
import { splitLines } from "../../support/text.js";
import type { GitConfig } from "../config.js";
import type { Repository } from "../repository.js";
import { USUAL_CONFIG } from "../run.js";
import type { IndexOptions } from "./packs.js";

const PREFIX = "fetch.fsck.";
const SKIP_LIST = `${PREFIX}skiplist`;

export function checksFetchedObjects(config: GitConfig): boolean {
  return config.getBoolean("fetch.fsckObjects") ?? config.getBoolean("transfer.fsckObjects") ?? false;
}

/** The checks that `git fetch` would make of a pack, by `fetch.fsckObjects`, `transfer.fsckObjects` and `fetch.fsck.*`. */
export async function fsckOptions(
  repository: Repository,
  config: GitConfig,
  onWarning: (text: string) => void,
): Promise<IndexOptions> {
  if (!checksFetchedObjects(config)) return {};
  const keys = config.keys().filter((key) => key.startsWith(PREFIX) && key !== SKIP_LIST);
  const known = keys.length > 0 ? await listMessageIds(repository) : [];
  const settings = config.get(SKIP_LIST) ? (await readSkipLists(repository)).map((path) => `skiplist=${path}`) : [];
  for (const key of keys) {
    const id = key.slice(PREFIX.length);
    if (known.includes(id)) settings.push(`${id}=${config.get(key)}`);
    else onWarning(`Skipping ${key}, which this git does not know.`);
  }
  return { flags: [settings.length > 0 ? `--strict=${settings.join(",")}` : "--strict"], onWarning };
}

/** `git fetch` passes over any other id, but `git index-pack` dies of it. */
async function listMessageIds(repository: Repository): Promise<string[]> {
  const keys = splitLines((await repository.run(["help", "--config"])).stdout.toLowerCase());
  return keys.filter((key) => key.startsWith("fsck.")).map((key) => key.slice("fsck.".length));
}

/** git splits its list at spaces, so a relative path stays relative: the folders above may have some. */
async function readSkipLists(repository: Repository): Promise<string[]> {
  const args = ["config", "--type=path", "-z", "--get-all", SKIP_LIST];
  const { stdout } = await repository.run(args, { accept: [1], env: USUAL_CONFIG });
  const { workTree, gitDir, openedFrom } = repository;
  return stdout
    .split("\0")
    .filter(Boolean)
    .map((path) => (workTree || isAbsolute(path) ? path : relative(gitDir, resolve(openedFrom, path))));
}
