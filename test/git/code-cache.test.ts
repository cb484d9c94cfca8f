import { chmod, mkdir, readdir, readFile, stat, writeFile } from "node:fs/promises";
import { basename, dirname, join } from "node:path";
import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user();
const store = await box.store("dir");
const repo = await owner.init();
const id = await repo.commit();
await repo.git("push", store.url, "main");

/** A user with an empty cache. `run` gives the identity of each cached file, which changes when it is rewritten. */
function withNewCache(env = {}) {
  const base = box.path("cache");
  const folder = join(base, "git-packhorse");
  async function run() {
    const result = await owner.withEnv({ XDG_CACHE_HOME: base, ...env }).tryGit("ls-remote", store.url, "HEAD");
    expect(result).toMatchObject({ code: 0, stdout: `${id}\tHEAD\n`, stderr: "" });
    const files = (await readdir(folder).catch(() => [])).map((name) => join(folder, name));
    return new Map(await Promise.all(files.map(async (file) => [file, (await stat(file)).mtimeMs])));
  }
  return { folder, run };
}

test("the first run fills the cache, and the second uses it as it is", async () => {
  const { run } = withNewCache();
  const first = await run();
  expect(first.size).toBeGreaterThan(0);
  expect(await run()).toEqual(first);
});

/** The names of the compiled files in a cache, without their hashes. */
async function namesIn(base) {
  const names = await readdir(join(base, "git-packhorse"));
  return names.map((name) => name.replace(/-[0-9a-f]{64}$/, "")).filter((name) => name !== "seen");
}

test.each([
  ["dir", ["core", "dir", "git-remote-packhorse", "start", "vault"]],
  ["s3", ["core", "git-remote-s3", "s3", "start", "vault"]],
])("a fetch with nothing new loads five files (%s)", async (kind, files) => {
  const { url } = await box.store(kind);
  await repo.git("push", url, "main");
  const XDG_CACHE_HOME = box.path("cache");
  await repo.withEnv({ XDG_CACHE_HOME }).git("fetch", url, "main");
  expect((await namesIn(XDG_CACHE_HOME)).sort()).toEqual(files);
});

test.each(["dir", "git"])("nothing loads the AWS SDK for a store that is not S3 (%s)", async (kind) => {
  const { url } = await box.store(kind);
  const XDG_CACHE_HOME = box.path("cache");
  await repo.withEnv({ XDG_CACHE_HOME }).git("push", url, "main");
  await repo.withEnv({ XDG_CACHE_HOME }).git("clone", url, box.path("clone"));
  await repo.withEnv({ XDG_CACHE_HOME }).git("packhorse", "verify", url);
  expect(await namesIn(XDG_CACHE_HOME)).not.toContain("s3");
});

test("another kind of work adds its functions to the cache, and takes none away", async () => {
  const { folder, run } = withNewCache();
  const vault = [...(await run()).keys()].find((file) => basename(file).startsWith("vault-"));
  const before = (await stat(vault)).size;
  await repo.withEnv({ XDG_CACHE_HOME: dirname(folder) }).git("push", (await box.store("dir")).url, "main");
  const after = (await stat(vault)).size;
  expect(after).toBeGreaterThan(before);
  await run();
  expect((await stat(vault)).size).toBe(after);
});

async function rewrite(file, change) {
  await chmod(file, 0o600);
  await writeFile(file, change(await readFile(file)));
  await chmod(file, 0o400);
}

test.each([
  ["garbled", (file) => rewrite(file, (bytes) => bytes.fill(0xaa, bytes.length >> 1))],
  ["cut short", (file) => rewrite(file, (bytes) => bytes.subarray(0, 10))],
  ["open to others", (file) => chmod(file, 0o666)],
])("files that are %s are ignored and replaced", async (_, damage) => {
  const { run } = withNewCache();
  const damaged = new Map();
  for (const file of (await run()).keys()) {
    await damage(file);
    damaged.set(file, (await stat(file)).mtimeMs);
  }
  const after = await run();
  for (const [file, time] of damaged) expect(after.get(file)).toBeGreaterThan(time);
});

test("a folder that others can write is not used", async () => {
  const { folder, run } = withNewCache();
  await mkdir(folder, { recursive: true });
  await chmod(folder, 0o777);
  expect((await run()).size).toBe(0);
});

test("a relative path never puts the cache in a work tree", async () => {
  await repo.withEnv({ XDG_CACHE_HOME: "cache" }).git("ls-remote", store.url);
  expect(await readdir(repo.dir)).not.toContain("cache");
});

test("PACKHORSE_NO_CODE_CACHE turns it off", async () => {
  expect((await withNewCache({ PACKHORSE_NO_CODE_CACHE: "1" }).run()).size).toBe(0);
});
