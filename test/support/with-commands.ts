import { join } from "node:path";
import { buildCommands } from "./commands.mjs";
import { Sandbox } from "./sandbox.mjs";

/** Each project loads this file anew, yet one build serves them all: they are set up in turn, and end together. */
const BUILT = Symbol.for("git-packhorse.test.commands");

/** The cache keeps only what its first command had to compile, and a push to S3 compiles the most. */
async function fillCache(bin, cache) {
  const box = await Sandbox.create({ bin, cache });
  try {
    const repo = await (await box.user()).init();
    await repo.commit();
    // If pushing is broken, the tests say so better than a failed set-up would.
    await repo.tryGit("push", (await box.store("s3")).url, "main");
  } finally {
    await box.close();
  }
}

export default async function setup(project) {
  const isFirst = !globalThis[BUILT];
  globalThis[BUILT] ??= await buildCommands();
  const { dir, bin, close } = globalThis[BUILT];
  project.provide("bin", bin);
  project.provide("outerEnv", { ...process.env });
  // The package's tests keep the default, which is a cache in each user's home.
  if (!project.config.provide.ownCodeCaches) {
    const cache = join(dir, "cache");
    if (isFirst) await fillCache(bin, cache);
    project.provide("cache", cache);
  }
  if (isFirst) return close;
}
