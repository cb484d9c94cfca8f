// Files go where the user meant them to, and nowhere else.
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { afterEach, beforeEach, describe, expect, test } from "vitest";
import { Repository, Transport } from "../../src/index.js";
import { storePlain } from "../layouts/other-tools.js";
import { sandbox } from "../support/index.js";
import { report } from "../upkeep/setup.js";
import {
  addFiles,
  expectFiles,
  lfsParts,
  lfsRepo,
  lfsUser,
  oidOf,
  publishedLfs,
  startLfsServer,
  storedAt,
} from "./support.js";

const box = await sandbox();
const owner = await lfsUser(box);
const localConfig = (repo) => readFile(`${repo.dir}/.git/config`, "utf8");
const lfsCheck = async (repo, code = 0) =>
  (await report(repo, "doctor origin", code)).checks.find(({ name }) => name === "lfs");

let server: Awaited<ReturnType<typeof startLfsServer>>;
beforeEach(async () => {
  server = await startLfsServer();
});
afterEach(() => server.close());

/** A repository whose origin is an ordinary remote with an LFS server. */
async function hosted() {
  const repo = await lfsRepo(owner, (await owner.init("--bare")).dir);
  await repo.git("config", "remote.origin.lfsurl", server.url);
  return { repo, files: await addFiles(repo) };
}

test("another remote keeps its own server", async () => {
  const [{ repo, files }, store] = [await hosted(), await box.store("s3")];
  await repo.git("remote", "add", "backup", store.url);
  await repo.git("push", "backup", "main");
  expect(server.requests).toEqual([]);
  await repo.git("push", "origin", "main");
  expect([...server.files.keys()]).toEqual([oidOf(files["file.bin"])]);
  await expectFiles(await owner.clone(store.url), files);
});

describe("a push to a bare URL", () => {
  test.each(["s3", "dir"])("in %s contacts no other server, and leaves no remote behind", async (kind) => {
    const [{ repo, files }, store] = [await hosted(), await box.store(kind)];
    await repo.git("push", store.url, "main");
    expect([server.requests, await repo.git("remote")]).toEqual([[], "origin"]);
    expect(await report(owner, `status ${store.url}`)).toMatchObject({ sequence: 1 });
    await expectFiles(await owner.clone(store.url), files);
  });

  test("is as safe from a program, through an alias or git -c, and if a remote has that URL", async () => {
    const [{ repo }, store] = [await hosted(), await box.store("s3")];
    await using transport = await Transport.open(await Repository.open(repo.dir, { env: repo.env }), store.url);
    expect(await transport.push(["main"])).toMatchObject({ ok: true });
    await addFiles(repo);
    await repo.git("-c", `url.${store.url}.insteadOf=mine:`, "push", "mine:", "main");
    await addFiles(repo);
    await repo.git("-c", `remote.once.url=${store.url}`, "push", "once", "main");
    expect(await repo.git("remote")).toBe("origin");
    await addFiles(repo);
    await repo.git("remote", "add", "backup", store.url);
    await repo.git("push", store.url, "main");
    expect(server.requests).toEqual([]);
    expect(await report(repo, "status backup")).toMatchObject({ sequence: 4, lfs: { files: 4 } });
  });

  test("stays guarded while another one ends, and what a killed one leaves is cleared", async () => {
    const [{ repo }, store] = [await hosted(), await box.store("s3")];
    const hook = await readFile(`${repo.dir}/.git/hooks/pre-push`, "utf8");
    await repo.write(
      ".git/hooks/pre-push",
      hook.replace("\n", `\ngit push --no-verify "$2" main~1:refs/heads/inner </dev/null\n`),
    );
    await repo.git("push", store.url, "main");
    expect(server.requests).toEqual([]);

    await addFiles(repo);
    await repo.write(".git/hooks/pre-push", hook);
    const running = repo.tryGit("push", store.url, "main");
    box.proxy.rule({ method: "PUT", times: 1, before: () => running.kill() });
    await running;
    expect(await repo.git("remote")).toContain(store.url);
    await repo.git("push", store.url, "main");
    expect(await repo.git("remote")).toBe("origin");
  });

  test("is refused if it cannot be guarded, unless there is no hook", async () => {
    const [{ repo }, store] = [await hosted(), await box.store("dir")];
    const expectRefusal = async (url, words) => {
      const { code, stderr } = await repo.tryGit("push", url, "main");
      expect([code === 0, stderr, server.requests]).toEqual([false, expect.stringContaining(words), []]);
    };
    await expectRefusal(`${store.url}=x`, "equals sign");
    await repo.write(".git/config.lock", "");
    await expectRefusal(store.url, "config.lock");
    await repo.git("-c", "core.hooksPath=/dev/null", "push", `${store.url}=x`, "main");
    expect(await report(owner, `status ${store.url}=x`)).toMatchObject({ lfs: { files: 1 } });
  });
});

describe("a user's own server is respected, and they are told", () => {
  test.each([
    ["git config lfs.url", [], "lfs.url"],
    ["git config remote.origin.lfsurl", [], "remote.origin.lfsurl"],
    ["lfs.url in .lfsconfig", ["--file=.lfsconfig"], "lfs.url"],
    ["remote.origin.lfsurl in .lfsconfig", ["--file=.lfsconfig"], "remote.origin.lfsurl"],
  ])("%s", async (setting, flags, key) => {
    const store = await box.store("s3");
    const repo = await lfsRepo(owner, store.url);
    await repo.git("config", ...flags, key, server.url);
    const files = await addFiles(repo);
    const { code, stderr } = await repo.tryGit("push", "origin", "main");
    expect([code, stderr]).toEqual([
      0,
      expect.stringContaining(`bypass the vault and its encryption, because ${setting} gives`),
    ]);
    expect([server.files.size, await lfsParts(store)]).toEqual([1, []]);
    expect(await lfsCheck(repo)).toMatchObject({ status: "warning", message: expect.stringContaining(setting) });
    await expectFiles(
      await owner.clone(store.url, ...(flags.length > 0 ? [] : [`--config=${key}=${server.url}`])),
      files,
    );
  });

  test("also by verify, by migrate, and by a push to the URL of such a remote", async () => {
    const [store, copy] = [await box.store("dir"), await box.store("dir")];
    const repo = await lfsRepo(owner, store.url);
    await repo.git("config", "--file=.lfsconfig", "remote.origin.lfsurl", server.url);
    await addFiles(repo, { "a.bin": 10, "b.bin": 20 });
    await repo.git("push", "origin", "main");
    expect(await report(repo, "verify origin")).toMatchObject({ notes: [expect.stringContaining("bypass the vault")] });
    expect((await repo.tryGit("packhorse", "migrate", "origin", copy.url)).stderr).toContain("clones will bypass them");
    await addFiles(repo);
    expect((await repo.tryGit("push", store.url, "main")).stderr).toContain("bypasses the vault's encryption");
  });

  test("unless they overrule .lfsconfig", async () => {
    const store = await box.store("dir");
    const repo = await lfsRepo(owner, store.url);
    await repo.git("config", "--file=.lfsconfig", "lfs.url", server.url);
    const files = await addFiles(repo);
    await repo.git("-c", "lfs.url=packhorse::vault", "push", "origin", "main");
    await expectFiles(await owner.clone(store.url, "--config=lfs.url=packhorse::vault"), files);
    expect(server.requests).toEqual([]);
  });
});

describe("after git remote set-url", () => {
  test("to an ordinary remote, the very next push and pull use that", async () => {
    const { repo, store } = await publishedLfs(box, owner, "s3");
    const [clone, bare] = [await owner.clone(store.url), await owner.init("--bare")];
    const files = await addFiles(repo, { "a.bin": 10, "b.bin": 20 });
    for (const each of [repo, clone]) await each.git("remote", "set-url", "origin", `file://${bare.dir}`);
    await repo.git("push");
    await clone.git("pull");
    await expectFiles(clone, files);
    for (const each of [repo, clone]) expect(await localConfig(each)).not.toContain("lfsurl");
    expect(await report(owner, `status ${store.url}`)).toMatchObject({ sequence: 1 });
  });

  test("to another vault, and a new name, git lfs push goes there", async () => {
    const [{ repo }, other] = [await publishedLfs(box, owner, "s3"), await box.store("s3")];
    await repo.git("remote", "set-url", "origin", other.url);
    await repo.git("remote", "rename", "origin", "new");
    await repo.git("lfs", "push", "--all", "new");
    expect(await report(owner, `status ${other.url}`)).toMatchObject({ lfs: { files: 1 } });
  });
});

test.each([
  ["vault", "vault, ordinary"],
  ["vault", "ordinary, vault"],
  ["ordinary", "vault, ordinary"],
  ["ordinary", "ordinary, vault"],
])("a remote that fetches from the %s and pushes to %s gives the files to both", async (from, order) => {
  const [store, bare] = [await box.store("dir"), await owner.init("--bare")];
  const urls = { vault: store.url, ordinary: `file://${bare.dir}` };
  const repo = await lfsRepo(owner, urls[from]);
  for (const name of order.split(", ")) await repo.git("remote", "set-url", "--add", "--push", "origin", urls[name]);
  const files = await addFiles(repo, { "a.bin": 10, "b.bin": 20 });
  // Until the helper has run once, git-lfs cannot serve an ordinary URL that comes before a vault's.
  const first = await repo.tryGit("push", "origin", "main");
  expect(first.code === 0).toBe(order.startsWith("vault"));
  await repo.git("push", "origin", "main");
  Object.assign(files, await addFiles(repo));
  await repo.git("push", "origin", "main");
  for (const content of Object.values(files)) expect(existsSync(storedAt(bare, content))).toBe(true);
  expect(await report(owner, `status ${store.url}`)).toMatchObject({ sequence: 2, lfs: { files: 3 } });
});

describe("a bucket of awslabs' helper", () => {
  const ALIAS = "https://lfs-alias.git-remote-s3.test/bucket/repo";
  const SETTINGS = {
    "for all remotes": { "lfs.standalonetransferagent": "git-lfs-s3" },
    "for one remote": { "remote.origin.lfsurl": ALIAS, [`lfs.${ALIAS}.standalonetransferagent`]: "git-lfs-s3" },
  };

  async function theirs() {
    const store = await box.store("s3");
    const repo = await lfsRepo(owner, store.url);
    const files = await addFiles(repo);
    await storePlain(store, repo);
    await store.write("HEAD", "refs/heads/main");
    await store.write(`lfs/${oidOf(files["file.bin"])}`, files["file.bin"]);
    return { store, repo, files };
  }

  test("is read in place, takes no upload, and is migrated with its files", async () => {
    const { store, files } = await theirs();
    const clone = await owner.clone(store.url, "--config=packhorse.gpg=false");
    await expectFiles(clone, files);
    await addFiles(clone);
    expect((await clone.tryGit("push")).stderr).toContain("Only a vault stores Git LFS files");

    const vault = await box.store("dir");
    await owner.git(
      "-c",
      "remote.old.gpg=false",
      "-c",
      `remote.old.url=${store.url}`,
      "packhorse",
      "migrate",
      "old",
      vault.url,
    );
    await expectFiles(await owner.clone(vault.url), files);
  });

  test.each(Object.keys(SETTINGS))("keeps its agent's settings %s, until the remote is a vault", async (scope) => {
    const [{ repo }, vault] = [await theirs(), await box.store("s3")];
    const ran = box.path("ran");
    const agent = await owner.write("git-lfs-s3", `#!/bin/sh\ntouch ${ran}\n`, { mode: 0o755 });
    for (const setting of Object.entries({ ...SETTINGS[scope], "lfs.customtransfer.git-lfs-s3.path": agent }))
      await repo.git("config", ...setting);
    const before = await localConfig(repo);
    await repo.git("-c", "packhorse.gpg=false", "fetch");
    expect(await localConfig(repo)).toBe(before);

    await repo.git("remote", "set-url", "origin", vault.url);
    expect(await lfsCheck(repo, 3)).toMatchObject({
      status: "failed",
      message: expect.stringContaining("unencrypted"),
    });
    await repo.git("push", "origin", "main");
    await addFiles(repo);
    await repo.git("lfs", "push", "origin", "main");
    expect(existsSync(ran)).toBe(false);
    expect(await report(repo, "status origin")).toMatchObject({ lfs: { files: 2 } });
    expect(await lfsCheck(repo)).toMatchObject({ status: "ok" });
  });
});

test("doctor says what the set-up lacks", async () => {
  const store = await box.store("s3");
  const repo = await lfsRepo(owner, store.url);
  expect(await lfsCheck(repo)).toMatchObject({
    status: "warning",
    message: expect.stringContaining("git ls-remote origin"),
  });
  await repo.tryGit("ls-remote", "origin");
  expect(await lfsCheck(repo)).toMatchObject({
    status: "ok",
    message: expect.stringContaining("locking is not supported"),
  });
  const without = repo.withEnv({
    GIT_CONFIG_GLOBAL: await owner.write("identity", `[user]\nemail = ${owner.email}\n`),
  });
  expect(await lfsCheck(without)).toMatchObject({
    status: "warning",
    message: expect.stringContaining("git lfs install"),
  });
});

test("config is written once, and not at all where git-lfs is not used", async () => {
  const { repo, store } = await publishedLfs(box, owner);
  const before = await localConfig(repo);
  await addFiles(repo);
  await repo.git("push");
  await repo.git("fetch");
  expect(await localConfig(repo)).toBe(before);

  const user = await box.user("plain");
  const [plain, other] = [await user.init(), await box.store("dir")];
  await plain.commit();
  await plain.git("push", other.url, "main");
  for (const each of [plain, await user.clone(other.url)]) expect(await localConfig(each)).not.toContain("lfs");
  expect(await lfsParts(store)).not.toEqual([]);
});
