// Writes docs/api.md, the reference and snapshot of the public API. With --check it only compares.
// Either way it fails on an export without a doc comment, and on a signature or link that names something private.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { readApi, typesNamedBy } from "./api/declarations.mjs";
import { renderPage } from "./api/page.mjs";
import { ROOT } from "./root.mjs";

const PAGE = join(ROOT, "docs/api.md");

const { exports, privateNames } = readApi();
const { page, brokenLinks: problems } = renderPage(exports);
for (const one of exports.values()) {
  if (!one.comment) problems.push(`${one.name} has no doc comment.`);
  for (const name of typesNamedBy(one)) {
    if (privateNames.has(name)) problems.push(`${one.name} names ${name}, which is not exported.`);
  }
}

if (!process.argv.includes("--check")) writeFileSync(PAGE, page);
else if (readFileSync(PAGE, "utf8") !== page) {
  problems.push(
    "The public API or its comments have changed. If that is meant, run npm run api and commit docs/api.md.",
  );
}
for (const problem of new Set(problems)) console.error(problem);
if (problems.length > 0) process.exitCode = 1;
