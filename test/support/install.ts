import { existsSync } from "node:fs";
import { cp, symlink } from "node:fs/promises";
import { join } from "node:path";
import { inject } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { output } from "./process.mjs";
import { Shell } from "./shell.mjs";

/** Runs npm with the developer's own registry settings and cache, but not as part of the script that started us. */
export function npm(cwd, ...args) {
  const ofOuterScript = /^npm_(package_|lifecycle_|command$|config_(local_|global_)?prefix$)/;
  const env = Object.entries(inject("outerEnv")).filter(([name]) => !ofOuterScript.test(name));
  return output("npm", ["--prefer-offline", "--no-audit", "--no-fund", ...args], { cwd, env: Object.fromEntries(env) });
}

/** A new ES module project in which `specs` are installed. Its commands are in `bin`. */
export async function projectWith(box, ...specs) {
  const project = new Shell(box.path("project"), process.env);
  await project.write("package.json", JSON.stringify({ name: "project", private: true, type: "module" }));
  await npm(project.dir, "install", ...specs);
  return { dir: project.dir, bin: join(project.dir, "node_modules/.bin") };
}

/** A copy of this checkout as it stands, without what git ignores. */
export async function copyCheckout(box) {
  const dir = box.path("checkout");
  const listing = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"];
  const files = (await output("git", listing, { cwd: ROOT, env: inject("outerEnv") })).split("\0");
  for (const file of files) {
    if (file && existsSync(join(ROOT, file))) await cp(join(ROOT, file), join(dir, file));
  }
  return dir;
}

/** Builds and packs a copy of this checkout, so that test files may do so at once, and gives the tarball's path. */
export async function pack(box) {
  const dir = await copyCheckout(box);
  await symlink(join(ROOT, "node_modules"), join(dir, "node_modules"));
  return packFolder(dir);
}

export async function packFolder(dir) {
  return join(dir, (await npm(dir, "pack")).split("\n").at(-1));
}
