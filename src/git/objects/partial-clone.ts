import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { unlessMissing } from "../../support/errors.js";
import type { GitConfig } from "../config.js";
import type { Repository } from "../repository.js";

/** Whether git may ask this remote for the objects that a partial clone lacks. `remote` is absent for a bare URL. */
export function isPromisor(config: GitConfig, remote: string | undefined): boolean {
  const promisors = [
    ...config.getAll("extensions.partialClone"),
    ...config.keys().flatMap((key) => /^remote\.(.*)\.(?:promisor|partialclonefilter)$/.exec(key)?.[1] ?? []),
  ];
  return promisors.some((name) => (remote === undefined ? !config.get(`remote.${name}.url`) : name === remote));
}

/** Whether a server has left objects out, on the promise to send them later. A filter that was ignored leaves none. */
export async function hasPromisedObjects(repository: Repository): Promise<boolean> {
  const files = await unlessMissing(readdir(join(repository.commonDir, "objects", "pack")));
  return files?.some((file) => file.endsWith(".promisor")) ?? false;
}
