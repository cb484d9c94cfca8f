// Writes docs/api.txt, the snapshot of the public API. With --check it only compares.
// Either way it fails on an export without a doc comment, and on a public signature that names a private type.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ROOT } from "./root.mjs";

const SNAPSHOT = join(ROOT, "docs/api.txt");
const ENTRIES = { "git-packhorse": "index.d.ts", "git-packhorse/testing": "testing.d.ts" };
const COMMENT = /^ *\/\*\*(?:(?!\*\/).)*\*\/\n/gms;

/** The text of each declaration file, by path. */
function emitDeclarations() {
  const folder = mkdtempSync(join(tmpdir(), "packhorse-api-"));
  try {
    const args = ["--emitDeclarationOnly", "--outDir", folder];
    execFileSync(join(ROOT, "node_modules/.bin/tsc"), args, { cwd: ROOT, stdio: "inherit" });
    const files = readdirSync(folder, { recursive: true }).filter((file) => file.endsWith(".d.ts"));
    return new Map(files.map((file) => [file, readFileSync(join(folder, file), "utf8")]));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** A file's top-level declarations. tsc indents all but the first line of each, and its closing bracket. */
function declarationsIn(text) {
  const start = "(?:export )?(?:declare )?(?:abstract )?(?:class|interface|type|function|const|module)";
  const pattern = new RegExp(`(?<=^|\\n)${start} ("[^"]+"|\\w+).*(?:\\n[ }].*)*`, "g");
  return [...text.matchAll(pattern)].map((match) => ({
    name: match[1],
    documented: text.slice(0, match.index).endsWith("*/\n"),
    code: match[0]
      .replace(COMMENT, "")
      .replace(/^ *(?:#private;|private .*)\n/gm, "")
      .replace("declare ", ""),
  }));
}

const files = emitDeclarations();
const exported = Object.entries(ENTRIES).map(([entry, file]) => {
  const found = [...files.get(file).matchAll(/^export (?:type )?\{(.*)\} from "\.\/(.*)\.js";$/gm)].flatMap(
    ([, names, from]) => {
      const declared = declarationsIn(files.get(`${from}.d.ts`));
      const wanted = names
        .match(/\b(?!type\b)\w+/g)
        .map((name) => declared.find((one) => one.name === name) ?? { name, code: "" });
      const additions = declared
        .filter(({ name }) => name.startsWith('"'))
        .map((one) => ({ ...one, documented: true }));
      return [...wanted, ...additions];
    },
  );
  return { entry, declarations: found.sort((left, right) => (left.name < right.name ? -1 : 1)) };
});

const all = exported.flatMap(({ declarations }) => declarations);
const privateNames = new Set([...files.values()].flatMap(declarationsIn).map(({ name }) => name));
for (const { name } of all) privateNames.delete(name);
const problems = all.flatMap(({ name, documented, code }) => [
  ...(documented ? [] : [`${name} has no doc comment.`]),
  ...(code.replace(/"[^"]*"/g, "").match(/\b[A-Z]\w+/g) ?? [])
    .filter((word) => privateNames.has(word))
    .map((word) => `${name} names ${word}, which is not exported.`),
]);

const sections = exported.map(({ entry, declarations }) => [`// ${entry}`, ...declarations.map(({ code }) => code)]);
const snapshot = `${["// The public API. Refresh this file with: npm run api", ...sections.flat()].join("\n\n")}\n`;
if (!process.argv.includes("--check")) writeFileSync(SNAPSHOT, snapshot);
else if (readFileSync(SNAPSHOT, "utf8") !== snapshot) {
  problems.push("The public API has changed. If that is meant, run npm run api and commit docs/api.txt.");
}
for (const problem of new Set(problems)) console.error(problem);
if (problems.length > 0) process.exitCode = 1;
