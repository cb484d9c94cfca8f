// scripts/check-layers.mjs is part of lint, and passes on src/. Here it must fail where it should.
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { sandbox } from "../support/index.js";
import { Shell } from "../support/shell.mjs";

const box = await sandbox();

async function check(files) {
  const source = new Shell(box.path("src"), process.env);
  for (const [path, code] of Object.entries(files)) await source.write(path, `${code}\n`);
  const { code, stderr } = await source.run("node", [join(ROOT, "scripts/check-layers.mjs"), source.dir]);
  return { code, stderr };
}

const IMPORTS = Object.entries({
  imports: (path) => `import { value } from "${path}";`,
  "imports over several lines": (path) => `import {\n  value,\n} from "${path}";`,
  "type imports": (path) => `import type { Value } from "${path}";`,
  "inline type imports": (path) => `export type Value = import("${path}").Value;`,
  "lazy imports": (path) => `export const load = () =>\n  import(\n    "${path}"\n  );`,
  "imports for their effect": (path) => `import "${path}";`,
  "re-exports": (path) => `export * from "${path}";`,
});

test("imports that point down, meet again or stand in comments pass", async () => {
  const files = {
    "cli/main.ts": 'import "../git/a.js";\nimport "../git/b.js";',
    "git/a.ts": 'import "../support/text.js";',
    "git/b.ts": 'import "../support/text.js";',
    "support/text.ts": '// import "../cli/main.js";\n/** Called from "../git/a.js". */',
  };
  expect(await check(files)).toEqual({ code: 0, stderr: "" });
});

test.each(IMPORTS)("%s that point up are refused", async (_, importOf) => {
  expect(await check({ "support/text.ts": importOf("../git/run.js"), "git/run.ts": "" })).toEqual({
    code: 1,
    stderr: "src/support/text.ts imports git/run.ts; git is not below support\n",
  });
});

test.each(IMPORTS)("a circle made only of %s is refused", async (_, importOf) => {
  const files = { "git/a.ts": importOf("./b.js"), "git/b.ts": importOf("./c/d.js"), "git/c/d.ts": importOf("../a.js") };
  expect(await check(files)).toEqual({
    code: 1,
    stderr: "These imports run in a circle: git/a.ts -> git/b.ts -> git/c/d.ts -> git/a.ts\n",
  });
});

test.each([
  ["an import within one row of layers", { "git/a.ts": 'import "../crypto/b.js";' }, "crypto is not below git"],
  ["S3 outside protocols/", { "layouts/a.ts": 'import "@aws-sdk/client-s3";' }, "only protocols/ knows S3"],
  ["a folder that is no layer", { "misc/a.ts": "" }, "is in no known layer"],
])("%s is refused", async (_, files, message) => {
  expect(await check(files)).toEqual({ code: 1, stderr: expect.stringContaining(message) });
});
