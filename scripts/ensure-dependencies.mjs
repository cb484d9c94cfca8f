// Installs the locked dependencies unless they are there, so that each npm script works on a fresh clone.
import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./root.mjs";

// From a git URL, npm would link the global package to a temporary clone, and then delete that.
const { _PACOTE_NO_PREPARE_: fromGit, npm_config_global, npm_config_install_links } = process.env;
if (fromGit && npm_config_global === "true" && npm_config_install_links !== "true") {
  console.error("To install git-packhorse globally from a git URL, run: npm install --global --install-links URL");
  process.exit(1);
}

const readJson = (path) => JSON.parse(readFileSync(join(ROOT, path), "utf8"));
const { dependencies, devDependencies } = readJson("package.json");
const { packages } = readJson("package-lock.json");

function isInstalled(name) {
  const manifest = `node_modules/${name}/package.json`;
  return existsSync(join(ROOT, manifest)) && readJson(manifest).version === packages[`node_modules/${name}`]?.version;
}

if (!Object.keys({ ...dependencies, ...devDependencies }).every(isInstalled)) {
  console.error("Installing dependencies from npm");
  // The caller may be `npm install --global` or `npm pack --dry-run`, whose settings a child inherits.
  const flags = ["--include=dev", "--ignore-scripts", "--no-global", "--no-dry-run", "--no-audit", "--no-fund"];
  execFileSync("npm", ["ci", "--prefix", ROOT, ...flags], { cwd: ROOT, stdio: ["ignore", 2, 2] });
}
