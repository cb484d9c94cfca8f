import { join } from "node:path";
import { inject } from "vitest";
import { copyCheckoutTo, npmPack, packCheckout, runNpm } from "./npm.mjs";
import { Shell } from "./shell.mjs";

/** Runs npm with the developer's own registry settings and cache. */
export function npm(cwd, ...args) {
  return runNpm(inject("outerEnv"), cwd, ...args);
}

/** A new ES module project in which `specs` are installed. Its commands are in `bin`. */
export async function projectWith(box, ...specs) {
  const project = new Shell(box.path("project"), process.env);
  await project.write("package.json", JSON.stringify({ name: "project", private: true, type: "module" }));
  await npm(project.dir, "install", ...specs);
  return { dir: project.dir, bin: join(project.dir, "node_modules/.bin") };
}

/** A copy of this checkout as it stands, without what git ignores. */
export function copyCheckout(box) {
  return copyCheckoutTo(inject("outerEnv"), box.path("checkout"));
}

/** The path of this checkout's tarball. The files of test/package share one. */
export async function pack(box) {
  return inject("tarball") ?? packCheckout(inject("outerEnv"), box.path("checkout"));
}

export function packFolder(dir) {
  return npmPack(inject("outerEnv"), dir);
}
