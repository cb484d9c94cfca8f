import { existsSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { GitConfig } from "../../src/git/config.js";
import { discoverProtocols, ProtocolRegistry } from "../../src/index.js";
import { loadPlugins } from "../../src/transport/plugins/configured.js";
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

describe("packhorse.plugin", () => {
  async function load(...values) {
    const registry = new ProtocolRegistry();
    const config = new GitConfig(values.map((value) => `packhorse.plugin\n${value}\0`).join(""));
    await loadPlugins(config, registry, { ...owner.env, npm_config_prefix: owner.dir });
    return namesIn(registry);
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
