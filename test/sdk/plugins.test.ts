import { existsSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { GitConfig } from "../../src/git/config.js";
import { discoverProtocols, ProtocolRegistry } from "../../src/index.js";
import { withPlugins } from "../../src/transport/plugins/configured.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const namesIn = (registry) => registry.getTransportProtocols().map((protocol) => protocol.getName());

/** A class that only has a protocol's shape, as one from another copy of the package does. */
const classOf = (name) => `class {
  getName() { return "${name}"; } getSchemes() { return new Set(["${name}"]); }
  getRequiredFields() {} getOptionalFields() {} canHandle() {} open() {} }`;

async function install(folder, module, code) {
  await owner.write(`${folder}/package.json`, `\ufeff${JSON.stringify({ packhorse: { protocols: module } })}`);
  return owner.write(`${folder}/${module}`, code);
}

await install(
  "lib/node_modules/one",
  "p.mjs",
  `export const One = ${classOf("one")}; export default new One(); export const x = 1;`,
);
await install("lib/node_modules/@team/two", "p.cjs", `module.exports = { Two: ${classOf("two")} };`);
await owner.write("lib/node_modules/other/package.json", "{ broken");
const loose = await owner.write("loose.mjs", `export default [new (${classOf("loose")})()];`);

test("discoverProtocols registers what installed packages declare, once", async () => {
  const registry = new ProtocolRegistry();
  for (const _ of [1, 2]) await discoverProtocols({ from: `${owner.dir}/lib/app/src`, registry });
  expect(namesIn(registry).sort()).toEqual(["one", "two"]);
});

test.each([
  ["p.mjs", `export class T { static PROTO = new (${classOf("a")})(); static other = 1; }`, ["a"]],
  [
    "p.mjs",
    `export default class { static A = new (${classOf("a")})(); static b = new (${classOf("b")})(); }`,
    ["b", "a"],
  ],
  [
    "p.mjs",
    `export const P = ${classOf("a")}; export class T { static PROTO = new P(); } export default T.PROTO;`,
    ["a"],
  ],
  [
    "p.mjs",
    `export class T { static PROTO = new (${classOf("a")})(); static get x() { throw 1; } } export class U extends T {}`,
    ["a"],
  ],
  [
    "p.mjs",
    `export class T { static get PROTO() { return new (${classOf("a")})(); } static get x() { throw 1; } }`,
    ["a"],
  ],
  [
    "p.mjs",
    `class T { static PROTO = new (${classOf("a")})(); } class U extends T {} export class V extends U {}`,
    ["a"],
  ],
  [
    "p.cjs",
    `class T { static get PROTO() { return [this.make()]; } } module.exports = class extends T { static make = () => new (${classOf("a")})(); };`,
    ["a"],
  ],
  ["p.cjs", `module.exports = class { static PROTO = new (${classOf("a")})(); };`, ["a"]],
  ["p.cjs", `module.exports = { T: class { static PROTO = new (${classOf("a")})(); } };`, ["a"]],
  [
    "p.cjs",
    `exports.__esModule = true; function T() {} T.PROTO = new (${classOf("a")})(); exports.default = exports.T = T;`,
    ["a"],
  ],
])("a protocol in a static field is discovered, once: %s, case %#", async (module, code, names) => {
  const [registry, folder] = [new ProtocolRegistry(), crypto.randomUUID()];
  await install(`${folder}/node_modules/jgit-style`, module, code);
  for (const _ of [1, 2]) await discoverProtocols({ from: `${owner.dir}/${folder}`, registry });
  expect(namesIn(registry)).toEqual(names);
});

test("a class whose methods are fields is discovered, and its abstract base is not", async () => {
  const [registry, folder] = [new ProtocolRegistry(), crypto.randomUUID()];
  const code = `export class Base { getSchemes() {} getRequiredFields() {} getOptionalFields() {} canHandle() {} }
                export class Mine extends Base { getName = () => "fields"; open = () => {}; }`;
  await install(`${folder}/node_modules/fields`, "p.mjs", code);
  await discoverProtocols({ from: `${owner.dir}/${folder}`, registry });
  expect(namesIn(registry)).toEqual(["fields"]);
});

describe("packhorse.plugin", () => {
  async function load(...values) {
    const config = new GitConfig(values.map((value) => `packhorse.plugin\n${value}\0`).join(""));
    return namesIn(await withPlugins([], config, { ...owner.env, npm_config_prefix: owner.dir }));
  }

  test("takes global packages and paths; the last wins, and an empty value starts over", async () => {
    expect(await load("nonesuch", "", " one ", "@team/two", "~/loose.mjs", loose)).toEqual(["loose", "two", "one"]);
  });

  test.each([
    ["./loose.mjs", "INVALID_SETTING"],
    ["one/../../../loose.mjs", "INVALID_SETTING"],
    ["nonesuch", "PLUGIN_NOT_FOUND"],
    ["other", "PLUGIN_FAILED"],
    ["~/.gitconfig", "PLUGIN_FAILED"],
  ])("%s is %s", (value, code) => expect(load(value)).rejects.toMatchObject({ code }));

  test("never finds a package in the work tree", async () => {
    const [repo, mark] = [await owner.init(), box.path("mark")];
    await repo.write("node_modules/mine/package.json", JSON.stringify({ packhorse: { protocols: "p.cjs" } }));
    await repo.write("node_modules/mine/p.cjs", `require("fs").writeFileSync("${mark}", "")`);
    const loose = repo.withEnv({ NODE_PATH: "node_modules:", npm_config_prefix: "." });
    const { stderr } = await loose.tryGit("-c", "packhorse.plugin=mine", "ls-remote", "packhorse::mine:///x");
    expect(stderr).toContain("PLUGIN_NOT_FOUND");
    expect(existsSync(mark)).toBe(false);
  });
});

describe("what a plug-in prints goes to standard error", async () => {
  const WAYS = [
    "console.log(line)",
    "console.info(line)",
    "process.stdout.write(line)",
    "stdout.write(line)",
    "writeSync(1, line)",
    "fs.writeFileSync(1, line)",
    "fs.appendFileSync(process.stdout.fd, line)",
    "await promisify(fs.write)(1, line)",
    'await new Promise((done) => fs.createWriteStream("", { fd: 1, autoClose: false }).write(line, done))',
    'execFileSync("echo", [line], { stdio: "inherit" })',
    'cp.execSync("cat", { input: line, stdio: ["pipe", 1, 2] })',
    'cp.spawnSync("echo", [line], { stdio: ["ignore", process.stdout] })',
    'await once(cp.spawn("echo", [line], { stdio: ["ignore", "inherit"] }), "exit")',
    'await once(cp.fork("-e", ["console.log(process.argv[1])", line]), "exit")',
    'await once(new Worker("console.log(require(\'worker_threads\').workerData)", { eval: true, workerData: line }), "exit")',
  ];
  const lineOf = (name) => `${"1".repeat(40)} refs/heads/invented-${name}\n`;
  const plugin = await owner.write(
    "noisy.mjs",
    `import cp, { execFileSync } from "node:child_process";
     import { once } from "node:events";
     import fs, { writeSync } from "node:fs";
     import { stdout } from "node:process";
     import { promisify } from "node:util";
     import { Worker } from "node:worker_threads";
     let line;
     ${WAYS.map((way, index) => `line = ${JSON.stringify(lineOf(index))}; ${way};`).join("\n")}
     process.on("exit", () => console.log(${JSON.stringify(lineOf("at-exit"))}));
     export default class extends ${classOf("noisy")} { canHandle() { console.log(${JSON.stringify(lineOf("later"))}); } }`,
  );
  const [repo, { url }] = [await owner.init(), await box.store("dir")];
  await repo.commit();
  await repo.git("config", "packhorse.gpg", "false");
  await repo.git("push", url, "main");

  test.each(["git ls-remote $URL", "git packhorse status --json $URL", "git packhorse status $URL >out && cat out"])(
    "%s",
    async (command) => {
      const run = (env) => repo.run("sh", ["-c", command], { env: { URL: url, ...env } });
      const quiet = await run({});
      const noisy = await run({
        GIT_CONFIG_COUNT: "1",
        GIT_CONFIG_KEY_0: "packhorse.plugin",
        GIT_CONFIG_VALUE_0: plugin,
      });
      expect(quiet.stdout).toContain("main");
      expect(noisy, noisy.stderr).toMatchObject({ code: 0, stdout: quiet.stdout });
      for (const name of [...WAYS.keys(), "later", "at-exit"]) expect(noisy.stderr).toContain(lineOf(name));
    },
  );
});
