// `env` is the developer's own environment, since npm needs their registry settings and cache.
import { existsSync } from "node:fs";
import { cp, symlink } from "node:fs/promises";
import { join } from "node:path";
import { ROOT } from "../../scripts/root.mjs";
import { output } from "./process.mjs";

/** Runs npm, but not as part of the script that started us. */
export function runNpm(env, cwd, ...args) {
  const ofOuterScript = /^npm_(package_|lifecycle_|command$|config_(local_|global_)?prefix$)/;
  const own = Object.entries(env).filter(([name]) => !ofOuterScript.test(name));
  return output("npm", ["--prefer-offline", "--no-audit", "--no-fund", ...args], { cwd, env: Object.fromEntries(own) });
}

/** Copies this checkout as it stands, without what git ignores. */
export async function copyCheckoutTo(env, dir) {
  const listing = ["ls-files", "-z", "--cached", "--others", "--exclude-standard"];
  for (const file of (await output("git", listing, { cwd: ROOT, env })).split("\0")) {
    if (file && existsSync(join(ROOT, file))) await cp(join(ROOT, file), join(dir, file));
  }
  return dir;
}

/** Gives the tarball's path. */
export async function npmPack(env, dir) {
  return join(dir, (await runNpm(env, dir, "pack")).split("\n").at(-1));
}

/** Builds and packs a copy in `dir`, which leaves this checkout's own dist/ alone. */
export async function packCheckout(env, dir) {
  await copyCheckoutTo(env, dir);
  await symlink(join(ROOT, "node_modules"), join(dir, "node_modules"));
  return npmPack(env, dir);
}
