// With git-lfs installed as usual, and nothing else done.
import { existsSync } from "node:fs";
import { readFile, rm } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { readManifest } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { report } from "../upkeep/setup.js";
import { addFiles, expectFiles, LARGE, lfsRepo, lfsUser, oidOf, publishedLfs, storedAt } from "./support.js";

const box = await sandbox();
const owner = await lfsUser(box);
const sequenceOf = async (store) => (await readManifest(owner, store)).sequence;

describe.each(STORE_KINDS)("in %s", (kind) => {
  test("push, clone, pull and a checkout of an old commit carry the files, in one commit a push", async () => {
    const { repo, store, files } = await publishedLfs(box, owner, kind, {
      "a.bin": 3000,
      "dir/b c.bin": LARGE,
      "empty.bin": 0,
    });
    expect(await sequenceOf(store)).toBe(1);
    const clone = await owner.clone(store.url);
    await expectFiles(clone, files);

    const later = await addFiles(repo, { "a.bin": 4000, "c.bin": 1 });
    expect(await repo.tryGit("push", "--quiet")).toMatchObject({ code: 0, stderr: "" });
    expect(await sequenceOf(store)).toBe(2);
    await clone.git("pull");
    await expectFiles(clone, later);

    const fresh = await owner.clone(store.url);
    expect(existsSync(storedAt(fresh, files["a.bin"]))).toBe(false);
    await fresh.git("checkout", "HEAD~1");
    await expectFiles(fresh, files);
    expect(await report(fresh, "verify origin")).toMatchObject({ notes: [], checked: { lfs: { files: 4 } } });
    expect(await fresh.git("status", "--porcelain")).toBe("");
  });

  test("git lfs fetch, pull and push work, and one git lfs push is one commit", async () => {
    const { repo, store, files } = await publishedLfs(box, owner, kind);
    const later = await addFiles(repo, { "file.bin": 100, "second.bin": 200, "third.bin": 300 });
    await repo.git("switch", "--create", "private");
    const unpushed = await addFiles(repo, { "private.bin": 50 });
    await repo.git("lfs", "push", "origin", "main");
    expect(await report(repo, "status origin")).toMatchObject({ sequence: 2, lfs: { files: 4, bytes: 2600 } });
    await repo.git("push", "origin", "main");
    await repo.git("lfs", "push", "--all", "origin", "main");
    expect(await sequenceOf(store)).toBe(3);

    const clone = await owner.withEnv({ GIT_LFS_SKIP_SMUDGE: "1" }).clone(store.url);
    clone.env = owner.env;
    await clone.git("lfs", "pull");
    await expectFiles(clone, later);
    await clone.git("lfs", "fetch", "--all");
    expect(await readFile(storedAt(clone, files["file.bin"]))).toEqual(files["file.bin"]);

    await repo.git("lfs", "push", "--object-id", "origin", oidOf(unpushed["private.bin"]));
    expect(await report(repo, "status origin")).toMatchObject({ sequence: 4, lfs: { files: 5 } });
  });

  test("a submodule's files come with a recursive clone", async () => {
    const user = await lfsUser(box, "nested");
    for (const scheme of ["s3", "packhorse", "file"])
      await user.git("config", "--global", `protocol.${scheme}.allow`, "always");
    const inner = await publishedLfs(box, user, kind);
    const outer = await publishedLfs(box, user, kind);
    await outer.repo.git("submodule", "add", inner.store.url, "sub");
    await outer.repo.commit("submodule", {});
    await outer.repo.git("push");
    const clone = await user.clone(outer.store.url, "--recurse-submodules");
    await expectFiles(clone, { ...outer.files, "sub/file.bin": inner.files["file.bin"] });
  });

  test("locking is reported as unsupported, and a push says nothing of it", async () => {
    const { repo } = await publishedLfs(box, owner, kind);
    for (const args of [["lock", "file.bin"], ["locks"]]) {
      const { code, stderr } = await repo.tryGit("lfs", ...args);
      expect([code === 0, stderr]).toEqual([false, expect.stringContaining("locking is not supported")]);
    }
    await addFiles(repo);
    expect((await repo.tryGit("push")).stderr).not.toMatch(/lock/i);
  });
});

test.each([
  ["packhorse::PATH", "dir", (store) => `packhorse::${store.dir}`],
  ["a folder with odd characters", "dir", (store) => `packhorse::${store.dir}/a b=c#%zz`],
  ["packhorse::s3://", "s3", (store) => `packhorse::${store.url}`],
  ["an alias", "s3", (store) => store.url.replace("s3://", "mine:")],
])("it works with %s", async (_, kind, spell) => {
  const user = await lfsUser(box, "speller");
  await user.git("config", "--global", "url.s3://.insteadOf", "mine:");
  const store = await box.store(kind);
  if (store.dir) await user.output("mkdir", [store.dir]);
  const repo = await lfsRepo(user, spell(store));
  const files = await addFiles(repo);
  await repo.git("push", "origin", "main");
  await expectFiles(await user.clone(spell(store)), files);
});

test("it works in a plaintext SHA-256 vault, from a linked work tree, with lfs.storage", async () => {
  const user = await lfsUser(box, "plain");
  await user.git("config", "--global", "packhorse.gpg", "false");
  await user.git("config", "--global", "lfs.storage", "large-files");
  const store = await box.store("dir");
  const repo = await lfsRepo(user, store.url, "--object-format=sha256");
  const tree = user.repo(box.path("tree"));
  await repo.git("worktree", "add", "-b", "topic", tree.dir);
  const files = await addFiles(tree);
  await tree.git("push", "origin", "topic");
  await expectFiles(await user.clone(store.url), files);
});

test("git lfs push creates the vault, and git push then adds only refs", async () => {
  const store = await box.store("dir");
  const repo = await lfsRepo(owner, store.url);
  const files = await addFiles(repo, { "a.bin": 10, "b.bin": 20 });
  await repo.tryGit("fetch");
  await repo.git("lfs", "push", "--all", "origin");
  expect(await report(repo, "status origin")).toMatchObject({ sequence: 1, refs: [], lfs: { files: 2 } });
  const parts = await store.list("objects/git-lfs/");
  await repo.git("push", "origin", "main");
  expect(await store.list("objects/git-lfs/")).toEqual(parts);
  await expectFiles(await owner.clone(store.url), files);
});

test("a clone that was made before git-lfs was turned on can pull the files", async () => {
  const user = await lfsUser(box, "late");
  const { store, files } = await publishedLfs(box, user, "s3");
  await user.git("lfs", "uninstall", "--skip-repo");
  const clone = await user.clone(store.url);
  await clone.git("lfs", "install", "--local");
  await clone.git("lfs", "pull");
  await expectFiles(clone, files);
});

test("a pointer without a file fails the checkout, and says what to do", async () => {
  const { repo, store } = await publishedLfs(box, owner);
  const files = await addFiles(repo, { "lost.bin": 70 });
  await rm(storedAt(repo, files["lost.bin"]));
  await repo.git("push", "--no-verify");
  const { code, stderr } = await owner.tryGit("clone", store.url, box.path("clone"));
  expect(code).not.toBe(0);
  expect(stderr).toContain("has no such LFS file. In a clone that has it, run: git lfs push --object-id origin ");
});
