// Reads the public API out of tsc's declaration files. tsc prints them in one fixed style, so indentation is enough.
import { execFileSync } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, posix } from "node:path";
import { ROOT } from "../root.mjs";

const HEAD = /^(?:abstract )?(class|interface|type|function|const|namespace|enum|module) ("[^"]+"|\w+)/;
const MODIFIERS = /^(?:(?:protected|static|abstract|readonly|get|set) )*/;
const REEXPORT = /^export (?:type )?\{(.*)\} from "(\..*)\.js";$/;

/** The text of each declaration file, by its path without `.d.ts`. */
function emitDeclarations() {
  const folder = mkdtempSync(join(tmpdir(), "packhorse-api-"));
  try {
    const args = ["--emitDeclarationOnly", "--outDir", folder];
    execFileSync(join(ROOT, "node_modules/.bin/tsc"), args, { cwd: ROOT, stdio: "inherit" });
    const files = readdirSync(folder, { recursive: true }).filter((file) => file.endsWith(".d.ts"));
    return new Map(files.map((file) => [file.slice(0, -5), readFileSync(join(folder, file), "utf8")]));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** The statements of a file, or the members of a body, each with its doc comment. */
function statementsIn(text) {
  return Array.from(
    text.matchAll(/^(?:\/\*\*((?:(?!\*\/)[\s\S])*)\*\/\n)?([\w#["(<].*(?:\n[ })\]].*)*)/gm),
    (match) => ({
      comment: (match[1] ?? "").replace(/^ \* ?/gm, "").trim(),
      code: match[2],
    }),
  );
}

const bodyOf = (code) => code.split("\n").slice(1, -1).join("\n").replace(/^ {4}/gm, "");

function membersOf(code) {
  return statementsIn(bodyOf(code))
    .filter((member) => !/^(#private|private )/.test(member.code))
    .map((member) => ({ ...member, name: /^(\[.*?\]|[^(<?:; ]*)/.exec(member.code.replace(MODIFIERS, ""))[0] }));
}

function declarationsIn(text) {
  return statementsIn(text).flatMap(({ comment, code: statement }) => {
    const code = statement.replace(/^(export )?(declare )?/, "");
    const [, kind, name] = HEAD.exec(code) ?? [];
    if (!kind) return [];
    if (kind === "module") return declarationsIn(bodyOf(code)).map((one) => ({ ...one, augments: true }));
    // The body opens at the last unindented line that ends in a brace: type arguments may come on lines before it.
    const head = /^(class|interface)$/.test(kind) ? /^[\s\S]*(?<=(?:^|\n)\S.*)(?= \{\n)/.exec(code)[0] : code;
    return [{ name, kind, comment, head, members: head === code ? [] : membersOf(code.slice(head.length)) }];
  });
}

/** The package's entry points, as pairs of the name to import and the file. */
function entryPoints() {
  const { name, exports } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  return Object.entries(exports).flatMap(([path, target]) => {
    const file = /dist\/lib\/([^"]+)\.d\.ts/.exec(JSON.stringify(target))?.[1];
    return file ? [[posix.join(name, path), file]] : [];
  });
}

/** Every export, by name, with the members that other files add to it; and the names that are declared but not exported. */
export function readApi() {
  const files = emitDeclarations();
  const declared = new Map(Array.from(files, ([file, text]) => [file, declarationsIn(text)]));
  const all = [...declared.values()].flat();
  const exports = new Map();
  for (const [entry, entryFile] of entryPoints()) {
    for (const { code } of statementsIn(files.get(entryFile)).filter(({ code }) => code.startsWith("export"))) {
      const [, names, from] = REEXPORT.exec(code) ?? [];
      if (!names) throw new Error(`${entry} may only export by name from other files, but has: ${code}`);
      const file = posix.join(posix.dirname(entryFile), from);
      for (const name of names.match(/\b(?!type\b)\w+/g)) {
        const overloads = declared.get(file).filter((one) => one.name === name && !one.augments);
        if (overloads.length === 0) throw new Error(`${entry} exports ${name}, which ${file} does not declare.`);
        const additions = all.filter((one) => one.name === name && one.augments);
        const added = additions.flatMap((one) => one.members).sort((left, right) => (left.name < right.name ? -1 : 1));
        const head = overloads.map((one) => one.head).join("\n");
        const members = [...overloads.flatMap((one) => one.members), ...added];
        const typeOnly = overloads[0].kind === "class" && new RegExp(`^export type |\\btype ${name}\\b`).test(code);
        const entries = [...(exports.get(name)?.entries ?? []), entry];
        exports.set(name, { ...overloads[0], head, members, typeOnly, entries, file });
      }
    }
  }
  return { exports, privateNames: new Set(all.map(({ name }) => name).filter((name) => !exports.has(name))) };
}

/** The capitalised names in an export's signatures, less those in strings and comments. */
export function typesNamedBy({ head, members }) {
  const code = [head, ...members.map((member) => member.code)].join("\n");
  return new Set(code.replace(/\/\*\*[\s\S]*?\*\/|"[^"]*"/g, "").match(/\b[A-Z]\w+/g));
}
