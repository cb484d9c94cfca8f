import { readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { joinLines } from "../../support/text.js";
import { isObjectId } from "../names.js";
import type { Repository } from "../repository.js";
import { packPrefixOf } from "./packs.js";

/**
 * Leaves only whole packs to promote in a quarantine that `git fetch` has filled. From a server without git (plain
 * files over http) it also brings loose objects, and indexes of packs that it then does not need.
 */
export async function packLooseObjects(quarantine: Repository): Promise<void> {
  const files = new Set(await readdir(quarantine.objectDir, { recursive: true }));
  for (const index of [...files].filter((file) => file.endsWith(".idx"))) {
    if (!files.has(index.replace(/idx$/, "pack"))) await rm(join(quarantine.objectDir, index));
  }
  const loose = [...files].map((file) => file.replace("/", "")).filter((name) => isObjectId(name));
  if (loose.length === 0) return;
  await quarantine.run(["pack-objects", "--quiet", packPrefixOf(quarantine)], { input: joinLines(loose) });
}
