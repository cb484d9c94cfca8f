// Bundles the commands, so that each starts by reading a few files in place of hundreds.
import { existsSync } from "node:fs";
import { readFile, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { fileURLToPath } from "node:url";
import { build } from "esbuild";

export const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** Writes the commands into `outdir`, and gives their paths. */
export async function bundleCommands(outdir) {
  const { bin } = JSON.parse(await readFile(join(ROOT, "package.json"), "utf8"));
  const entryPoints = Object.keys(bin)
    .map((name) => join(ROOT, `src/cli/bin/${name}.ts`))
    .filter(existsSync);
  if (entryPoints.length === 0) return [];
  await build({
    absWorkingDir: ROOT,
    entryPoints,
    outdir,
    bundle: true,
    splitting: true,
    format: "esm",
    platform: "node",
    target: "node20",
    mainFields: ["module", "main"],
    external: ["openpgp"],
    minifyWhitespace: true,
    minifySyntax: true,
    chunkNames: "chunks/[name]-[hash]",
    banner: {
      js: '#!/usr/bin/env node\nimport{createRequire as __cr}from"node:module";const require=__cr(import.meta.url);',
    },
  });
  await writeFile(join(outdir, "package.json"), '{"type":"module"}\n');
  return entryPoints.map((entry) => join(outdir, `${basename(entry, ".ts")}.js`));
}
