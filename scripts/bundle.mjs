// Bundles the commands into lazily loaded CommonJS chunks, which launcher.cjs starts from V8's code cache.
import { existsSync } from "node:fs";
import { copyFile, mkdir, readFile, writeFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { init, parse } from "es-module-lexer";
import { build, transform } from "esbuild";
import { joinChunks } from "./join-chunks.mjs";
import { notices } from "./notices.mjs";
import { ROOT } from "./root.mjs";
import { trimSdk } from "./trim-sdk.mjs";

// Names stay as they are, for error classes and for stack traces in bug reports.
const OUTPUT = {
  platform: "node",
  target: "node20",
  minifyWhitespace: true,
  minifySyntax: true,
  legalComments: "none",
};

/** Each group is one file: these sources and all that they import at once, less what an earlier group has. */
const GROUPS = {
  start: ["src/cli/bin/git-remote-s3.ts"],
  // The last two are shared by S3 and a layout, neither of which may bring the other along.
  core: ["src/cli/helper/serve.ts", "src/layouts/shared/probe.ts", "src/layouts/compat/streams.ts"],
  vault: ["src/layouts/vault/layout.ts"],
  transfer: ["src/layouts/shared/fetch.ts", "src/layouts/vault/fetch.ts", "src/layouts/vault/push-connection.ts"],
  dir: ["src/protocols/dir/database.ts", "src/protocols/dir/place.ts"],
  s3: ["src/protocols/s3/database.ts", "src/protocols/s3/connection.ts", "src/protocols/s3/place.ts"],
  "s3-sdk": ["src/protocols/s3/client/sdk-client.ts"],
};

/** esbuild splits only ES modules, and Node 20 caches only scripts. */
async function toCommonJs(source) {
  await init;
  let code = source;
  for (const { ss: start, d: parenthesis } of parse(source)[0].toReversed()) {
    if (parenthesis >= 0) code = `${code.slice(0, start)}importModule${code.slice(parenthesis)}`;
  }
  const usesUrl = source.includes("import.meta.url");
  const result = await transform(code, {
    ...OUTPUT,
    format: "cjs",
    banner: `"use strict";${usesUrl ? 'const moduleUrl=require("node:url").pathToFileURL(__filename).href;' : ""}`,
    define: { "import.meta.url": "moduleUrl" },
    logOverride: { "empty-import-meta": "error" },
  });
  return result.code;
}

/** Writes the commands into `outdir`, and gives their paths. */
export async function bundleCommands(outdir) {
  const { bin } = JSON.parse(await readFile(join(ROOT, "package.json"), "utf8"));
  const entryOf = (command) => join(ROOT, `src/cli/bin/${command}.ts`);
  const commands = Object.keys(bin).filter((command) => existsSync(entryOf(command)));
  const split = await build({
    ...OUTPUT,
    absWorkingDir: ROOT,
    entryPoints: commands.map(entryOf),
    outdir: join(outdir, "chunks"),
    chunkNames: "chunk-[hash]",
    bundle: true,
    splitting: true,
    format: "esm",
    // The AWS SDK's ES modules can be tree-shaken; its CommonJS cannot.
    mainFields: ["module", "main"],
    conditions: ["module"],
    // Under the LGPL, users must be able to replace it.
    external: ["openpgp"],
    plugins: [trimSdk],
    metafile: true,
    write: false,
  });

  await mkdir(join(outdir, "chunks"), { recursive: true });
  const chunks = [...(await joinChunks(split, GROUPS, OUTPUT))];
  await Promise.all(
    chunks.map(async ([name, text]) => writeFile(join(outdir, "chunks", name), await toCommonJs(text))),
  );
  await copyFile(join(ROOT, "scripts/launcher.cjs"), join(outdir, "launcher.cjs"));
  await writeFile(join(outdir, "package.json"), '{ "type": "commonjs" }\n');
  await writeFile(join(outdir, "THIRD-PARTY-NOTICES.txt"), await notices(split.metafile));
  return Promise.all(
    commands.map(async (command) => {
      const file = join(outdir, basename(bin[command]));
      await writeFile(file, `#!/usr/bin/env node\nrequire("./launcher.cjs")("${command}");\n`, { mode: 0o755 });
      return file;
    }),
  );
}
