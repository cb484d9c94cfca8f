import { mkdir, mkdtemp, rm, symlink } from "node:fs/promises";
import { basename, join } from "node:path";
import { bundleCommands, ROOT } from "../../scripts/bundle.mjs";

/** Builds the commands for this run alone, where they can find their dependencies. */
export default async function setup(project) {
  const cache = join(ROOT, "node_modules/.cache");
  await mkdir(cache, { recursive: true });
  const dir = await mkdtemp(join(cache, "commands-"));
  const bin = join(dir, "path");
  await mkdir(bin);
  for (const file of await bundleCommands(join(dir, "bin"))) await symlink(file, join(bin, basename(file, ".js")));
  project.provide("bin", bin);
  project.provide("outerEnv", { ...process.env });
  return () => rm(dir, { recursive: true });
}
