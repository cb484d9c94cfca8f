// The packed library inside a program that esbuild has bundled, and on the oldest Node that it claims.
import { readFile } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { build } from "esbuild";
import { expect, test } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { sandbox } from "../support/index.js";
import { pack, projectWith } from "../support/install.js";
import { programsOf } from "../support/programs.mjs";

const box = await sandbox();
const owner = await box.user();
const installed = await projectWith(box, await pack(box));
const project = owner.repo(installed.dir);
const source = await owner.init();
const id = await source.commit();
const KEY = await owner.secretKey();

const PROGRAM = `
async function main([folder, url, copy]) {
  const options = { keyring: await sdk.OpenPgpKeyring.load(process.env.KEY) };
  const vault = await sdk.Transport.open(await sdk.Repository.open(folder), url, options);
  console.log((await vault.push(["main"]).finally(() => vault.close())).ok);
  const again = await sdk.Transport.open(await sdk.Repository.init(copy, { bare: true }), url, options);
  console.log((await again.fetch(["main:main"])).updates[0].newObjectId);
  console.log(await again.fetch(["none"]).catch((error) => error.name + " " + error.code).finally(() => again.close()));
  console.log(await sdk.discoverProtocols());
  const errors = Object.keys(sdk).filter((name) => /^[A-Z].*Error$/.test(name));
  console.log(errors.length > 10, errors.filter((name) => new sdk[name]("CODE", "text").name !== name));
}
main(process.argv.slice(2));`;
const ENTRIES = {
  import: await project.write("program.mjs", `import * as sdk from "git-packhorse";${PROGRAM}`),
  require: await project.write("program.cjs", `const sdk = require("git-packhorse");${PROGRAM}`),
};

async function expectProgramWorks(user, file) {
  const store = await box.store("s3");
  // Credentials from a process are found by code that is loaded late.
  const { AWS_ACCESS_KEY_ID: AccessKeyId, AWS_SECRET_ACCESS_KEY: SecretAccessKey } = user.env;
  const keys = await owner.write("keys.json", JSON.stringify({ Version: 1, AccessKeyId, SecretAccessKey }));
  const AWS_CONFIG_FILE = await owner.write("aws-config", `[default]\ncredential_process = cat ${keys}\n`);
  const env = { KEY, AWS_CONFIG_FILE, AWS_ACCESS_KEY_ID: undefined, AWS_SECRET_ACCESS_KEY: undefined };
  const result = await user.run("node", [file, source.dir, store.uri, box.path("copy")], { env });
  const stdout = `true\n${id}\nTransportError REMOTE_REF_NOT_FOUND\n[]\ntrue []\n`;
  // An early Node 20 says of its own Ed25519 and X25519 that they are experimental.
  const stderr = result.stderr.replace(
    /^(\(node:\d+\) ExperimentalWarning: The \w+25519|\(Use `node --trace).*\n/gm,
    "",
  );
  expect({ ...result, stderr }, stderr).toMatchObject({ code: 0, stdout, stderr: "" });
  expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(id);
}

test.each([
  { entry: "import", format: "cjs", minify: false },
  { entry: "require", format: "cjs", minify: true },
  { entry: "import", format: "esm", minify: false },
  { entry: "import", format: "esm", minify: true },
])("a bundle needs no flags and no node_modules: %j", async ({ entry, format, minify }) => {
  const outfile = join(box.path("alone"), format === "cjs" ? "program.cjs" : "program.mjs");
  const { warnings } = await build({
    entryPoints: [ENTRIES[entry]],
    bundle: true,
    platform: "node",
    format,
    minify,
    outfile,
  });
  expect(warnings).toEqual([]);
  await expectProgramWorks(owner, outfile);
});

test("require() gives the same library as import", async () => {
  await expectProgramWorks(owner, ENTRIES.require);
  const script =
    'import("git-packhorse").then((sdk) => console.log(sdk.Transport === require("git-packhorse").Transport))';
  expect(await project.output("node", ["--input-type=commonjs", "--eval", script])).toBe("true");
});

test("import and the commands work on the oldest Node that engines allows", async () => {
  const { engines } = JSON.parse(await readFile(join(ROOT, "package.json"), "utf8"));
  const PATH = owner.env.PATH.replace(box.bin, [programsOf("oldest-node"), installed.bin].join(delimiter));
  const user = owner.withEnv({ PATH });
  expect(await user.output("node", ["--version"])).toContain(`v${engines.node.replace(">=", "")}.`);
  await expectProgramWorks(user, ENTRIES.import);
  await user.output("node", ["--eval", 'import("git-packhorse/testing")'], { cwd: installed.dir });
  for (const kind of ["s3", "dir"]) {
    const { url } = await box.store(kind);
    expect(await source.withEnv({ PATH }).tryGit("push", "--quiet", url, "main")).toMatchObject({
      code: 0,
      stderr: "",
    });
    const clone = await user.clone(url);
    for (const command of ["status", "verify", "gc", "doctor"])
      await clone.withEnv({ PATH }).git("packhorse", command, "origin");
  }
});
