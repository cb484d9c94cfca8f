import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";
import { COMMANDS } from "../../src/cli/commands/all.js";
import { sandbox } from "../support/index.js";
import { manualPage } from "./manual.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const read = (path) => readFile(join(ROOT, path), "utf8");
const box = await sandbox();

test("the manual page says what the commands do", async () => {
  await expect(manualPage()).toMatchFileSnapshot(join(ROOT, "man/git-packhorse.1"));
});

test("git packhorse --help shows it", async () => {
  const user = await box.user("reader", { key: false });
  await user.write("man/man1/git-packhorse.1", manualPage());
  const env = { MANPATH: join(user.dir, "man"), MANPAGER: "cat", MANOPT: "--warnings" };
  const { stdout, stderr } = await user.withEnv(env).tryGit("packhorse", "--help");
  expect(stderr).toBe("");
  for (const { examples } of COMMANDS) expect(stdout).toContain(`git packhorse ${examples[0]}`);
});

test("docs/commands.md has every command and option", async () => {
  const page = await read("docs/commands.md");
  for (const { name, options = {} } of COMMANDS) {
    expect(page).toContain(`| \`${name}`);
    for (const flags of Object.keys(options)) expect(page).toContain(/--[\w-]+/.exec(flags)[0]);
  }
});

test("docs/errors.md has every error code with a remedy, and no other", async () => {
  const files = (await readdir(join(ROOT, "src"), { recursive: true })).filter((file) => file.endsWith(".ts"));
  const source = (await Promise.all(files.map((file) => read(join("src", file))))).join("\n");
  const declarations = source.match(/extends PackhorseError<[^>]*>|new PackhorseError\(\s*"\w+"/g);
  const codes = new Set(declarations.flatMap((text) => text.match(/(?<=")[A-Z_0-9]+(?=")/g) ?? []));
  const rows = (await read("docs/errors.md")).matchAll(/^\| `([A-Z_0-9]+)` \| [^|]+ \| [^|]+ \|$/gm);
  expect(Array.from(rows, ([, code]) => code).sort()).toEqual([...codes].sort());
});
