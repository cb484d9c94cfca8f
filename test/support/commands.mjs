import { mkdir, mkdtemp, rm, symlink } from "node:fs/promises";
import { basename, join } from "node:path";
import { bundleCommands } from "../../scripts/bundle.mjs";
import { ROOT } from "../../scripts/root.mjs";

/** Builds the commands for one run alone, where they can find their dependencies. `bin` is a folder for PATH. */
export async function buildCommands() {
  const cache = join(ROOT, "node_modules/.cache");
  await mkdir(cache, { recursive: true });
  const dir = await mkdtemp(join(cache, "commands-"));
  const bin = join(dir, "path");
  await mkdir(bin);
  for (const file of await bundleCommands(join(dir, "bin"))) await symlink(file, join(bin, basename(file, ".js")));
  return { dir, bin, close: () => rm(dir, { recursive: true }) };
}
