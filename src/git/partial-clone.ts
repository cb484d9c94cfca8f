import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { unlessMissing } from "../support/errors.js";
import type { GitConfig } from "./config.js";
import type { Repository } from "./repository.js";

/** Whether a server has left objects out, on the promise to send them later. A filter that was ignored leaves none. */
export async function hasPromisedObjects(repository: Repository, config: GitConfig): Promise<boolean> {
  const setting = /^(?:extensions\.partialclone|remote\..*\.(?:promisor|partialclonefilter))$/;
  if (!config.keys().some((key) => setting.test(key))) return false;
  const files = await unlessMissing(readdir(join(repository.commonDir, "objects", "pack")));
  return files?.some((file) => file.endsWith(".promisor")) ?? false;
}
