// Each rival runs at a chosen request of the other command, so no test depends on timing.
import { rm } from "node:fs/promises";
import { expect, test } from "vitest";
import { DAY_MS } from "../../src/layouts/vault/upkeep/unlisted-parts.js";
import { sandbox } from "../support/index.js";
import { beforeNextCommit, report } from "../upkeep/setup.js";
import { addFiles, expectFiles, LARGE, lfsRepo, lfsUser, oidOf, publishedLfs, storedAt } from "./support.js";

const box = await sandbox();
const owner = await lfsUser(box);
const gcNow = (store) => report(owner, `gc ${store.url} --expire=now`);

/** A vault with a pack of `files`, which main reaches, and of `dropped`, which only a deleted branch does. */
async function withDeletedBranch() {
  const { repo, store, files: first } = await publishedLfs(box, owner, "s3");
  const files = { ...first, ...(await addFiles(repo, { "kept.bin": 300 })) };
  await repo.git("switch", "--create", "topic");
  const dropped = await addFiles(repo, { "dropped.bin": 400 });
  await repo.git("push", "origin", "main", "topic");
  await repo.git("push", "origin", ":topic");
  await repo.git("switch", "main");
  return { repo, store, files, dropped };
}

async function expectWhole(store, files, ...cloneArgs) {
  const clone = await owner.clone(store.url, ...cloneArgs);
  await expectFiles(clone, files);
  expect(await report(clone, "verify origin")).toMatchObject({ notes: [] });
}

test.each([
  ["with git-lfs's hook", []],
  ["with --no-verify", ["--no-verify"]],
])("a push %s sends a file that it had skipped, if gc drops it meanwhile", async (_, options) => {
  const { repo, store, files, dropped } = await withDeletedBranch();
  await repo.commit(undefined, dropped);
  const collected = [];
  beforeNextCommit(box, async () => collected.push(await gcNow(store)));
  await repo.git("push", ...options);
  expect(collected).toMatchObject([{ lfs: { before: { files: 3 }, after: { files: 2 } } }]);
  await expectWhole(store, { ...files, ...dropped });
});

test("a push that lacks such a file names it", async () => {
  const { repo, store, dropped } = await withDeletedBranch();
  await repo.commit(undefined, dropped);
  await rm(storedAt(repo, dropped["dropped.bin"]));
  beforeNextCommit(box, () => gcNow(store));
  const { code, stderr } = await repo.tryGit("push", "--no-verify");
  expect([code, stderr]).toEqual([0, expect.stringContaining(`dropped.bin (${oidOf(dropped["dropped.bin"])})`)]);
});

test("gc keeps a file, and its pack, if a push brings the pointer back meanwhile", async () => {
  const { repo, store, files, dropped } = await withDeletedBranch();
  await repo.commit(undefined, dropped);
  await rm(storedAt(repo, dropped["dropped.bin"]));
  const packAndIndex = await store.list("objects/git-lfs/1-");
  beforeNextCommit(box, () => repo.git("push", "--no-verify"));
  expect(await gcNow(store)).toMatchObject({ racingBundles: 1, lfs: { after: { files: 3 } } });
  expect(packAndIndex).toHaveLength(2);
  expect(await store.list("objects/git-lfs/1-")).toEqual(packAndIndex);
  await expectWhole(store, { ...files, ...dropped });
});

test("a gc does not bring back history whose files another gc has dropped meanwhile", async () => {
  const { repo, store, files, dropped } = await withDeletedBranch();
  const rule = box.proxy.rule({ method: "PUT", path: "/objects/bundle/", times: 1, before: () => gcNow(store) });
  await report(repo, "gc origin");
  expect(rule.hits).toBe(1);
  await repo.git("push", "--no-verify", "origin", "topic");
  await expectWhole(store, { ...files, ...dropped }, "--branch=topic");
});

test("a gc that sleeps for days starts again, if another has deleted the pack that it wrote", async () => {
  const store = await box.store("s3", { quirks: {} });
  const repo = await lfsRepo(owner, store.url);
  const files = await addFiles(repo);
  await repo.git("switch", "--create", "private");
  await addFiles(repo, { "private.bin": 100 });
  await repo.tryGit("fetch");
  await repo.git("lfs", "push", "--all", "origin");
  await repo.git("push", "origin", "main");
  beforeNextCommit(box, async () => {
    for (const path of await store.list("objects/")) await store.backdate(path, 2 * DAY_MS);
    expect((await report(repo, "gc origin")).deleted.parts).toBeGreaterThan(0);
  });
  expect(await gcNow(store)).toMatchObject({ rewritten: false, lfs: { before: { files: 2 }, after: { files: 1 } } });
  await expectWhole(store, files);
});

test("a bundle that a push uses again has its files, also those of a ref that was refused meanwhile", async () => {
  const { repo, store, files } = await withDeletedBranch();
  await repo.git("switch", "--create", "late");
  const late = await addFiles(repo, { "late.bin": 500 });
  await repo.git("switch", "--create", "other", "main");
  await repo.commit();
  const rival = await owner.clone(store.url);
  // gc makes the push plan anew. It comes before the push's bundle, which therefore stays above the floor.
  const overtake = async () => {
    await rival.git("push", "origin", "main:late");
    await gcNow(store);
  };
  box.proxy.rule({ method: "GET", path: /manifest$/, times: 1, after: overtake });
  const { stderr } = await repo.tryGit("push", "--no-verify", "origin", "late", "other");
  expect(stderr).toMatch(/rejected.* late -> late/);
  await repo.git("push", "--no-verify", "origin", "late");
  await expectWhole(store, { ...files, ...late }, "--branch=late");
});

test.each([
  ["index", 0],
  ["pack", 2],
])("a checkout outlives a gc that deletes the %s which it is about to read", async (_, skip) => {
  const { store, files } = await withDeletedBranch();
  const clone = await owner.clone(store.url, "--no-checkout");
  box.proxy.reset();
  box.proxy.rule({ method: "GET", path: "/objects/git-lfs/", skip, times: 1, before: () => gcNow(store) });
  await clone.git("checkout", "main");
  expect(box.proxy.requests.filter(({ path, status }) => path.includes("/git-lfs/") && status === 404)).not.toEqual([]);
  await expectFiles(clone, files);
});

test("of two pushes at once with the same and with different files, both land with all of them", async () => {
  const { repo, store, files } = await publishedLfs(box, owner, "s3");
  const rival = await owner.clone(store.url);
  const shared = await addFiles(repo, { "shared.bin": 100, "large.bin": LARGE });
  await rival.commit(undefined, shared);
  const [ours, theirs] = [await addFiles(repo, { "ours.bin": 200 }), await addFiles(rival, { "theirs.bin": 300 })];
  const rule = beforeNextCommit(box, () => rival.git("push", "origin", "main:theirs"));
  const { up } = await box.proxy.meter(() => repo.git("push"));
  expect(rule.hits).toBe(1);
  expect(up, "the loser sent a file twice").toBeLessThan(2.5 * LARGE);
  await gcNow(store);
  await expectWhole(store, { ...files, ...shared, ...ours });
  await expectFiles(await owner.clone(store.url, "--branch=theirs"), { ...shared, ...theirs });
  expect(await report(repo, "status origin")).toMatchObject({ lfs: { files: 5 } });
});
