// However a push is made, its refs and their files land together.
import { randomBytes } from "node:crypto";
import { readFile, rm, writeFile } from "node:fs/promises";
import { expect, test } from "vitest";
import { Repository, Transport } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { report } from "../upkeep/setup.js";
import {
  addFiles,
  expectFiles,
  LARGE,
  lfsParts,
  lfsRepo,
  lfsUser,
  oidOf,
  pointerTo,
  publishedLfs,
  storedAt,
} from "./support.js";

const box = await sandbox();
const owner = await lfsUser(box);

async function expectOneCommit(store, files) {
  expect(await report(owner, `status ${store.url}`)).toMatchObject({ sequence: 1 });
  await expectFiles(await owner.clone(store.url), files);
}

async function unpushed(sizes = undefined) {
  const store = await box.store("dir");
  const repo = await lfsRepo(owner, store.url);
  return { store, repo, files: await addFiles(repo, sizes) };
}

test("with --no-verify", async () => {
  const { store, repo, files } = await unpushed();
  await repo.git("push", "--no-verify", "origin", "main");
  await expectOneCommit(store, files);
});

test("from a mirror that has no hooks, and borrows its files", async () => {
  const { store, repo, files } = await unpushed();
  const mirror = await owner.clone(repo.dir, "--mirror", "--shared");
  await mirror.git("push", "--mirror", store.url);
  await expectOneCommit(store, files);
});

test("from a partial clone, whose pointers arrive during the push", async () => {
  const { store, repo, files } = await unpushed();
  await repo.git("config", "uploadpack.allowFilter", "true");
  const partial = await owner.clone(`file://${repo.dir}`, "--bare", "--filter=blob:none");
  await partial.git("config", "lfs.storage", `${repo.dir}/.git/lfs`);
  await partial.git("push", store.url, "main");
  await expectOneCommit(store, files);
});

test("to several vaults at once, with git push and with git lfs push", async () => {
  const { store, repo, files } = await unpushed();
  const second = await box.store("s3");
  for (const { url } of [store, second]) await repo.git("remote", "set-url", "--add", "--push", "origin", url);
  await repo.git("push", "origin", "main");
  for (const each of [store, second]) await expectOneCommit(each, files);
  await addFiles(repo, { "more.bin": 10, "most.bin": 20 });
  await repo.git("lfs", "push", "origin", "main");
  for (const { url } of [store, second])
    expect(await report(owner, `status ${url}`)).toMatchObject({ sequence: 2, lfs: { files: 3 } });
});

test("from a program, which needs no set-up and still runs the user's hook", async () => {
  const { store, repo, files } = await unpushed();
  const hook = await readFile(`${repo.dir}/.git/hooks/pre-push`, "utf8");
  await repo.write(".git/hooks/pre-push", `${hook}\nstatus=$?\necho checked\nexit $status\n`);
  const config = await repo.git("config", "--local", "--list");
  await using transport = await Transport.open(await Repository.open(repo.dir, { env: repo.env }), "origin");
  expect(await transport.push(["main"])).toMatchObject({ ok: true, messages: "checked\n" });
  expect(await repo.git("config", "--local", "--list")).toBe(config);
  await expectOneCommit(store, files);
});

test("files that the pusher lacks are named, even in a quiet push, and git lfs push adds them later", async () => {
  const { store, repo, files } = await unpushed({ "here.bin": 10, "gone.bin": 20, "bad.bin": 30, "big.bin": LARGE });
  await rm(storedAt(repo, files["gone.bin"]));
  for (const path of ["bad.bin", "big.bin"])
    await writeFile(storedAt(repo, files[path]), randomBytes(files[path].length));
  const { code, stderr } = await repo.tryGit("push", "--quiet", "--no-verify", "origin", "main");
  expect(code).toBe(0);
  for (const path of ["gone.bin", "bad.bin", "big.bin"]) expect(stderr).toContain(`${path} (${oidOf(files[path])})`);
  expect(stderr).not.toContain("here.bin");
  expect(await report(repo, "verify origin")).toMatchObject({ whole: true, checked: { lfs: { files: 1 } } });

  await writeFile(storedAt(repo, files["gone.bin"]), files["gone.bin"]);
  const refused = await repo.tryGit("lfs", "push", "--all", "origin");
  expect([refused.code === 0, refused.stderr]).toEqual([false, expect.stringContaining("[BAD_LFS_FILE]")]);
  for (const content of Object.values(files)) await writeFile(storedAt(repo, content), content);
  await repo.git("lfs", "push", "--all", "origin");
  await expectFiles(await owner.clone(store.url), files);
});

test("a machine without git-lfs warns too, and a file that the vault has is not missed", async () => {
  const { repo, store, files } = await publishedLfs(box, owner);
  const user = owner.withEnv({ GIT_CONFIG_GLOBAL: "/dev/null" });
  const clone = await user.clone(store.url, "--config=user.name=owner", `--config=user.email=${owner.email}`);
  await clone.commit("copies", {
    "copy.bin": pointerTo(files["file.bin"]).replaceAll("\n", "\r\n"),
    "new.bin": pointerTo("new"),
  });
  const { stderr } = await clone.tryGit("push");
  expect([stderr.includes("new.bin"), stderr.includes("copy.bin")]).toEqual([true, false]);
  expect(await report(repo, "status origin")).toMatchObject({ sequence: 2, lfs: { files: 1 } });
});

test("a corrupt file that git-lfs's hook has offered fails the push", async () => {
  const { store, repo, files } = await unpushed();
  await writeFile(storedAt(repo, files["file.bin"]), randomBytes(2000));
  const { code, stderr } = await repo.tryGit("push", "origin", "main");
  expect([code === 0, stderr]).toEqual([false, expect.stringMatching(/file\.bin.*\[BAD_LFS_FILE]/s)]);
  expect(await store.list()).not.toContain("manifest");
});

test("what the hook offers is stored even if the vault has those commits already", async () => {
  const { store, repo, files } = await unpushed();
  await repo.git("-c", "lfs.storage=elsewhere", "push", "--no-verify", store.url, "main");
  await repo.git("update-ref", "-d", "refs/remotes/origin/main");
  await repo.git("push", "origin", "main:other");
  expect(await report(repo, "status origin")).toMatchObject({ sequence: 2, lfs: { files: 1 } });
  await expectFiles(await owner.clone(store.url), files);
});

test("a dry run, and a push that a later hook stops, store nothing", async () => {
  const { repo, store } = await publishedLfs(box, owner);
  const parts = await lfsParts(store);
  await addFiles(repo);
  await repo.git("push", "--dry-run");
  await repo.write(".git/hooks/pre-push", `${await readFile(`${repo.dir}/.git/hooks/pre-push`)}\nexit 1\n`);
  expect((await repo.tryGit("push")).code).not.toBe(0);
  expect(await lfsParts(store)).toEqual(parts);
});

test("git lfs push fails with the store's words if its commit fails, and tries that only once", async () => {
  const { repo } = await publishedLfs(box, owner, "s3");
  await addFiles(repo, { "a.bin": 10, "b.bin": 20, "c.bin": 30 });
  const rule = box.proxy.rule({ method: "PUT", path: /manifest/, status: 403 });
  const { code, stderr } = await repo.tryGit("lfs", "push", "origin", "main");
  expect([code === 0, stderr, rule.hits]).toEqual([false, expect.stringContaining("[ACCESS_DENIED]"), 1]);
});

test("git lfs push --stdin, which cannot be listed ahead, stores each file that it names and no other", async () => {
  const { repo } = await publishedLfs(box, owner);
  await addFiles(repo, { "a.bin": 10, "b.bin": 20 });
  await repo.git("switch", "--create", "private");
  await addFiles(repo, { "private.bin": 30 });
  await repo.output("git", ["lfs", "push", "--all", "--stdin", "origin"], { input: "main\n" });
  expect(await report(repo, "status origin")).toMatchObject({ sequence: 3, lfs: { files: 3 } });
});
