// What only a folder can do wrong.
import { randomBytes } from "node:crypto";
import { access, readdir, readFile, rm } from "node:fs/promises";
import { expect, test, vi } from "vitest";
import { freshFetch, push, sharing } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { watching } from "../support/watch-folder.js";

const box = await sandbox();
const owner = await box.user("owner");
const source = await owner.init();
const [first, second] = [await source.commit(), await source.commit()];
const large = await source.commit("large", { data: randomBytes(200_000) });

async function vault() {
  const [repo, store] = [await sharing(source, owner), await box.store("dir")];
  await push(repo, store, { main: first });
  return { repo, store };
}

test("a writer that sleeps with the lock held loses it, and cannot overwrite the push that broke it", async () => {
  const { repo, store } = await vault();
  const asleep = box.path("asleep");
  const sleeper = watching(repo, store, { PAUSE_BEFORE_COMMIT: asleep }).git(
    "push",
    store.url,
    `${second}:refs/heads/late`,
  );
  await vi.waitFor(() => access(asleep), { timeout: 120_000 });
  expect(await push(await sharing(source, owner), store, { prompt: second })).toEqual({ prompt: "OK" });
  await rm(asleep);
  await sleeper;
  expect(await freshFetch(owner, store)).toEqual({ main: first, prompt: second, late: second });
  expect((await readdir(store.dir)).sort()).toEqual(["manifest", "objects", "probe"]);
});

test("a part is on the disk before the manifest is renamed, and the manifest before the push ends", async () => {
  const { repo, store } = await vault();
  const log = box.path("steps");
  await watching(repo, store, { STEP_LOG: log }).git("push", store.url, `${second}:refs/heads/main`);
  expect((await readFile(log, "utf8")).replace(/[0-9a-f]{32}/g, "ID").split("\n")).toEqual([
    "sync /incoming.ID.tmp",
    "rename to /objects/bundle/1-ID-0",
    "sync /objects/bundle",
    "sync /incoming.ID.tmp",
    "rename to /lock/ID",
    "rename to /manifest",
    "sync /",
    "",
  ]);
});

/** git, where no file may grow past 1 KiB. */
const onFullDisk = (repo, ...args) => repo.run("sh", ["-c", 'ulimit -f 2; exec git "$@"', "sh", ...args]);

test.each([
  ["a part", large, /objects\/bundle\/\S+: the disk is full/],
  ["the manifest", first, /manifest: the disk is full/],
])("a disk that fills up under %s is named, and nothing is left half done", async (_, id, message) => {
  const { repo, store } = await vault();
  const before = await store.list();
  const { stderr } = await onFullDisk(repo, "push", store.url, `${id}:refs/heads/more`);
  expect(stderr).toMatch(message);
  expect(stderr).toContain("[STORE_FULL]");
  expect(await store.list()).toEqual(before);
  await push(repo, store, { more: id });
  expect(await freshFetch(owner, store)).toEqual({ main: first, more: id });
});

test("a local disk that fills up during a fetch leaves the repository as it was", async () => {
  const { repo, store } = await vault();
  await push(repo, store, { main: large });
  const empty = await owner.init("--bare");
  expect((await onFullDisk(empty, "fetch", store.url, "main:main")).code).not.toBe(0);
  expect((await readdir(`${empty.dir}/objects`, { recursive: true })).sort()).toEqual(["info", "pack"]);
  await empty.git("fetch", store.url, "main:main");
  expect(await empty.refs()).toEqual({ "refs/heads/main": large });
});

test("a temporary folder that is missing or full is named, and the vault is not called damaged", async () => {
  const { store } = await vault();
  const verify = (env) => owner.withEnv(env).tryGit("packhorse", "verify", store.url);
  const missing = box.path("missing");
  expect(await verify({ TMPDIR: missing })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`temporary folder ${missing}`),
  });
  const git = await owner.output("sh", ["-c", "command -v git"]);
  const full = `case "$*" in *index-pack*) echo "fatal: write error: No space left on device" >&2; exit 128; esac`;
  await owner.write("full/git", `#!/bin/sh\n${full}\nexec ${git} "$@"\n`, { mode: 0o755 });
  const shell = owner.withEnv({ PATH: `${owner.dir}/full:${owner.env.PATH}` });
  expect(await shell.run("git-packhorse", ["verify", store.url])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`temporary folder ${owner.env.TMPDIR} is full`),
  });
});

test("recover.sh runs from a checkout with core.autocrlf=true, and when it was saved with CRLF", async () => {
  const read = (path) => readFile(new URL(`../../${path}`, import.meta.url), "utf8");
  const script = await read("scripts/recover.sh");
  const project = await owner.init();
  await project.commit("script", { ".gitattributes": await read(".gitattributes"), "scripts/recover.sh": script });
  const clone = await owner.clone(project.dir, "-c", "core.autocrlf=true");
  expect(await readFile(`${clone.dir}/scripts/recover.sh`, "utf8")).toBe(script);
  const saved = await owner.write("recover.sh", script.replaceAll("\n", "\r\n"));
  expect(await owner.run("sh", [saved])).toMatchObject({ code: 2, stderr: expect.stringMatching(/^recover: Usage/) });
});
