// The real first release and this one, each installed from its tarball, in the same clones and vaults.
import { delimiter } from "node:path";
import { describe, expect, test } from "vitest";
import { HISTORY_BYTES, Project } from "../caches/support.js";
import { addFiles, expectFiles, LARGE, lfsParts, lfsUser, pointerTo, publishedLfs } from "../lfs/support.js";
import { founded, knowing } from "../passphrase/support.js";
import { gitConfig } from "../support/environment.mjs";
import { restore, snapshotOf } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { pack, projectWith } from "../support/install.js";
import { FIRST_RELEASE, packRelease } from "../support/release.js";
import { beforeNextCommit, report } from "../upkeep/setup.js";

const box = await sandbox();
const owner = await box.user();
const member = await lfsUser(box, "member");
const configWithoutLfs = await member.write("config-without-lfs", gitConfig("member"));
const released = await projectWith(box, await packRelease(box, FIRST_RELEASE));
const current = await projectWith(box, await pack(box));

const using = ({ bin }, shell) => shell.withEnv({ PATH: `${bin}${delimiter}${owner.env.PATH}` });

/** A clone that the first release made of a vault in its second state, and the vault's files in the first. */
async function releasedClone(store) {
  const source = using(released, await owner.init());
  await source.commit();
  await source.git("push", store.url, "main");
  const older = await snapshotOf(store);
  await source.commit();
  await source.git("push", store.url, "main");
  return { clone: await using(released, owner).clone(store.url), older };
}

async function expectRolledBack(repo) {
  for (const command of [["fetch"], ["push", "origin", "main:other"]]) {
    const { code, stderr } = await repo.tryGit(...command);
    expect(stderr).toContain("[ROLLED_BACK]");
    expect(code).not.toBe(0);
  }
}

describe.each(STORE_KINDS)("a clone that the first release made of a vault in %s", (kind) => {
  test("refuses a rollback after the upgrade, and repairs it", async () => {
    const store = await box.store(kind);
    const { clone, older } = await releasedClone(store);
    await store.write("manifest", older.get("manifest"));
    const upgraded = using(current, clone);
    await expectRolledBack(upgraded);
    await upgraded.git("packhorse", "repair", "origin");
    expect(await (await using(current, owner).clone(store.url)).rev("HEAD")).toBe(await clone.rev("HEAD"));
  });

  test("can be used by both in turn, and each knows what the other has seen", async () => {
    const store = await box.store(kind);
    const { clone } = await releasedClone(store);
    for (const [writer, reader] of [
      [current, released],
      [released, current],
    ]) {
      const before = await snapshotOf(store);
      await clone.commit();
      await using(writer, clone).git("push");
      await using(writer, clone).git("packhorse", "gc", "origin", "--expire=now");
      const after = await snapshotOf(store);
      await restore(store, before);
      await expectRolledBack(using(reader, clone));
      await restore(store, after);
      await using(reader, clone).git("packhorse", "verify", "origin");
    }
  });
});

test("such a clone refuses a rollback even if its first contact after the upgrade is spelled anew", async () => {
  const store = await box.store("s3");
  const { clone, older } = await releasedClone(store);
  await restore(store, older);
  await clone.git("config", "remote.origin.endpoint", box.endpoint);
  await expectRolledBack(using(current, clone).withEnv({ AWS_ENDPOINT_URL: undefined }));
});

describe("a vault with Git LFS files", () => {
  const upgraded = using(current, member);
  // With the first release, git-lfs would run ssh. So its user has git-lfs turned off, and gets and sends only pointers.
  const behind = using(released, member).withEnv({ GIT_CONFIG_GLOBAL: configWithoutLfs });

  async function expectWhole(store, files) {
    const clone = await upgraded.clone(store.url);
    await expectFiles(clone, files);
    expect(await report(clone, "verify origin")).toMatchObject({ notes: [] });
  }

  test.each(STORE_KINDS)("in %s loses none to the first release's push, merge and gc", async (kind) => {
    const { repo, store, files } = await publishedLfs(box, upgraded, kind, { "small.bin": 100, "large.bin": LARGE });
    const waiting = await addFiles(repo, { "waiting.bin": 200 });
    await repo.git("lfs", "push", "origin", "main");
    const parts = await lfsParts(store);

    const clone = await behind.clone(store.url);
    await expectFiles(clone, { "small.bin": pointerTo(files["small.bin"]) });
    // The first release merges once 16 small bundles lie before the newest.
    for (let pushes = 0; pushes < 17; pushes++) {
      await clone.commit();
      await clone.git("push");
    }
    await clone.commit(undefined, { "waiting.bin": pointerTo(waiting["waiting.bin"]) });
    await clone.git("push");
    const { before, after } = await report(clone, "gc origin --expire=now");
    expect(before.bundles).toBeLessThan(16);
    expect(after.bundles).toBe(1);

    expect(await lfsParts(store)).toEqual(parts);
    await expectWhole(store, { ...files, ...waiting });
  });

  test("is not repaired by a clone of the first release that has missed a git lfs push", async () => {
    const { repo, store, files } = await publishedLfs(box, upgraded);
    const [stale, fresh] = [await behind.clone(store.url), await behind.clone(store.url)];
    const later = await addFiles(repo, { "later.bin": 100 });
    await repo.git("lfs", "push", "origin", "main");
    await fresh.git("fetch");
    await store.delete("manifest");

    const { code, stderr } = await stale.tryGit("packhorse", "repair", "origin");
    expect([code === 0, stderr]).toEqual([false, expect.stringContaining("parts that this clone knows nothing of")]);
    expect(await store.list("manifest")).toEqual([]);

    await fresh.git("packhorse", "repair", "origin");
    await fresh.commit(undefined, { "later.bin": pointerTo(later["later.bin"]) });
    await fresh.git("push");
    await expectWhole(store, { ...files, ...later });
  });

  test("keeps a file whose pointer the first release pushes during a gc", async () => {
    const { repo, store, files } = await publishedLfs(box, upgraded, "s3");
    const unreached = await addFiles(repo, { "back.bin": 100, "gone.bin": 200 });
    await repo.git("lfs", "push", "origin", "main");
    const clone = await behind.clone(store.url);
    await clone.commit(undefined, { "back.bin": pointerTo(unreached["back.bin"]) });

    beforeNextCommit(box, () => clone.git("push"));
    const { lfs } = await report(upgraded, `gc ${store.url} --expire=now`);
    expect(lfs).toMatchObject({ before: { files: 3 }, after: { files: 2 } });
    await expectWhole(store, { ...files, "back.bin": unreached["back.bin"] });
  });
});

test("the first release works in a vault that has caches, and its gc drops their keys", async () => {
  const project = await Project.published(box, using(current, owner));
  await report(project.repo, "gc origin");
  const behind = using(released, project.repo);
  const pushFromBehind = () => Promise.all(["origin", project.twin.dir].map((to) => behind.git("push", to, "main")));
  const expectCheap = async () => expect((await project.clone("--depth=1")).overGit).toBeLessThan(1.1);
  await (await using(released, owner).clone(project.store.url)).fsck();
  await project.commit("main");
  await pushFromBehind();
  await expectCheap();

  await project.mergeOldBranch("main~5");
  await pushFromBehind();
  expect((await project.clone("--depth=1")).down).toBeGreaterThan(HISTORY_BYTES);
  await project.commit("main");
  await project.push("main");
  await expectCheap();
  expect(await report(behind, "verify origin")).toMatchObject({ whole: true });

  await report(behind, "gc origin --expire=now");
  expect(JSON.stringify(await project.bundles())).not.toMatch(/snapshot|pack-index/);
  await project.clone("--depth=1");
  const orphans = (await project.store.list("objects/")).filter((path) => !path.startsWith("objects/bundle/"));
  expect(orphans).not.toEqual([]);
  await report(project.repo, "gc origin --expire=now");
  await expectCheap();
  expect((await project.store.list("objects/")).filter((path) => orphans.includes(path))).toEqual([]);
});

test("the first release uses a passphrase's vault with the exported key, and leaves the passphrase working", async () => {
  const { repo, store } = await founded(box, using(current, owner));
  const PACKHORSE_KEY = await knowing(repo).git("packhorse", "passphrase", "export", "origin");
  const clone = await knowing(using(released, owner)).withEnv({ PACKHORSE_KEY }).clone(store.url);
  const id = await clone.commit();
  await clone.git("push");
  await report(clone, "gc origin --expire=now");
  await report(knowing(repo), "verify origin");
  expect(await (await knowing(using(current, owner)).clone(store.url)).rev("HEAD")).toBe(id);
});
