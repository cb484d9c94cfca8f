// Fails if an import in src/ points up the layers, or if anything but protocols/ knows S3.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, relative, sep } from "node:path";
import { ROOT } from "./root.mjs";

/** From the top down. A layer may import from those after it; the names on one row may not import from each other. */
const LAYERS = [
  ["cli", "testing"],
  ["index"],
  ["protocols"],
  ["layouts"],
  ["bundle"],
  ["transport"],
  ["git", "crypto"],
  ["support"],
];
const SPECIFIER = /(?:\bfrom|\bimport)\s*\(?\s*"([^"\n]+)"/g;

const source = process.argv[2] ?? join(ROOT, "src");
const layerOf = (path) => path.split(sep)[0].replace(/\.[jt]s$/, "");
const depthOf = (layer) => LAYERS.findIndex((row) => row.includes(layer));

function* problemsOf(file) {
  const layer = layerOf(file);
  if (depthOf(layer) < 0) return yield `is in no known layer; add "${layer}" to scripts/check-layers.mjs`;
  const code = readFileSync(join(source, file), "utf8").replace(/^\s*(\/\/|\/?\*).*$/gm, "");
  for (const [, specifier] of code.matchAll(SPECIFIER)) {
    if (/^@(aws-sdk|smithy)\//.test(specifier) && layer !== "protocols") {
      yield `imports ${specifier}; only protocols/ knows S3`;
    }
    if (!specifier.startsWith(".") || specifier.endsWith("/package.json")) continue;
    const target = layerOf(relative(source, join(source, dirname(file), specifier)));
    if (target !== layer && depthOf(target) <= depthOf(layer))
      yield `imports ${specifier}; ${target} is not below ${layer}`;
  }
}

for (const file of readdirSync(source, { recursive: true }).filter((name) => name.endsWith(".ts"))) {
  for (const problem of problemsOf(file)) {
    console.error(`src/${file} ${problem}`);
    process.exitCode = 1;
  }
}
