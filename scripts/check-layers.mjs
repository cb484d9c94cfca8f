// Fails if an import in src/ points up the layers or runs in a circle, or if anything but protocols/ knows S3.
// Imports of types and lazy imports count like any other.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join, sep } from "node:path";
import { ROOT } from "./root.mjs";

/** From the top down. A layer may import from those after it; the names on one row may not import from each other. */
const LAYERS = [
  ["cli", "testing"],
  ["index"],
  ["upkeep"],
  ["protocols"],
  ["layouts"],
  ["bundle", "lfs"],
  ["transport"],
  ["git", "crypto"],
  ["support"],
];
const BEHIND_THE_API = ["upkeep", "layouts"];
const SPECIFIER = /(?:\bfrom|\bimport)\s*\(?\s*"([^"\n]+)"/g;

const source = process.argv[2] ?? join(ROOT, "src");
const layerOf = (path) => path.split(sep)[0].replace(/\.[jt]s$/, "");
const depthOf = (layer) => LAYERS.findIndex((row) => row.includes(layer));

const files = readdirSync(source, { recursive: true }).filter((name) => name.endsWith(".ts"));

/** Each file's packages, and the paths of the source files that it imports. */
const imports = new Map(
  files.map((file) => {
    const code = readFileSync(join(source, file), "utf8").replace(/^\s*(\/\/|\/?\*).*$/gm, "");
    const specifiers = Array.from(code.matchAll(SPECIFIER), ([, specifier]) => specifier);
    const packages = specifiers.filter((specifier) => !specifier.startsWith("."));
    const own = specifiers.filter((specifier) => specifier.startsWith(".") && specifier.endsWith(".js"));
    return [file, { packages, targets: own.map((path) => join(dirname(file), path).replace(/js$/, "ts")) }];
  }),
);

function* problemsOf(file) {
  const layer = layerOf(file);
  if (depthOf(layer) < 0) return yield `is in no known layer; add "${layer}" to scripts/check-layers.mjs`;
  const { packages, targets } = imports.get(file);
  for (const name of packages.filter((name) => /^@(aws-sdk|smithy)\//.test(name) && layer !== "protocols")) {
    yield `imports ${name}; only protocols/ knows S3`;
  }
  for (const target of targets) {
    const other = layerOf(target);
    if (layer === "cli" && BEHIND_THE_API.includes(other)) yield `imports ${target}; the commands use the public API`;
    if (other !== layer && depthOf(other) <= depthOf(layer)) yield `imports ${target}; ${other} is not below ${layer}`;
  }
}

const visited = new Set();
function* circlesFrom(file, path = []) {
  if (path.includes(file)) return yield [...path.slice(path.indexOf(file)), file];
  if (visited.has(file)) return;
  visited.add(file);
  for (const target of imports.get(file)?.targets ?? []) yield* circlesFrom(target, [...path, file]);
}

const problems = files.flatMap((file) => [
  ...Array.from(problemsOf(file), (problem) => `src/${file} ${problem}`),
  ...Array.from(circlesFrom(file), (circle) => `These imports run in a circle: ${circle.join(" -> ")}`),
]);
for (const problem of problems) console.error(problem);
if (problems.length > 0) process.exitCode = 1;
