import { mkdir } from "node:fs/promises";
import { inject } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { packFolder } from "./install.js";
import { output } from "./process.mjs";

/** The release that introduced format version 1. */
export const FIRST_RELEASE = "3e36f05";

/** Builds a release out of this project's own history, and gives the tarball's path. */
export async function packRelease(box, commit) {
  const [dir, archive] = [box.path("release"), box.path("release.tar")];
  await mkdir(dir);
  await output("git", ["archive", `--output=${archive}`, commit], { cwd: ROOT, env: inject("outerEnv") });
  await output("tar", ["-xf", archive], { cwd: dir });
  return packFolder(dir);
}
