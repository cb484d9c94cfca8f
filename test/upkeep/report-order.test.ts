// Files are read several at a time. What is said of damage must not depend on which answer comes first.
import { expect, test } from "vitest";
import { upload } from "../layouts/other-tools.js";
import { addFiles, lfsUser, publishedLfs } from "../lfs/support.js";
import { readManifest } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { published, pushCommit, report } from "./setup.js";

const box = await sandbox();
const owner = await lfsUser(box);

/** What `command` gives when the store answers for the first of two paths first, and then when it answers for it last. */
async function inEitherOrder(paths, command) {
  const results = [];
  for (const [early, late] of [paths, paths.toReversed()]) {
    let release = () => {};
    const answered = new Promise((resolve) => (release = resolve));
    const rules = [
      box.proxy.rule({ method: "GET", path: early, times: 1, after: release }),
      box.proxy.rule({ method: "GET", path: late, times: 1, before: () => answered }),
    ];
    results.push(await command());
    expect(rules.map(({ hits }) => hits)).toEqual([1, 1]);
  }
  return results;
}

test("verify lists lost parts in the manifest's order", async () => {
  const { repo, store } = await published(box, owner, "s3");
  const lost = [(await pushCommit(repo, store)).part, (await pushCommit(repo, store)).part];
  for (const path of lost) await store.delete(path);
  for (const { damage } of await inEitherOrder(lost, () => report(repo, "verify origin", 3)))
    expect(damage.flatMap(({ file }) => file ?? [])).toEqual(lost);
});

test("a download of LFS files names the oldest of the lost indexes", async () => {
  const { repo, store } = await publishedLfs(box, owner, "s3", { "a.bin": 10, "b.bin": 20, "c.bin": 30 });
  await addFiles(repo);
  await repo.git("push");
  const lost = (await readManifest(owner, store)).files
    .filter(({ kind }) => kind === "git-lfs")
    .map(({ sequence, id }) => `objects/git-lfs/${sequence}-${id}-0`);
  for (const path of lost) await store.delete(path);
  const clone = owner.repo((await owner.withEnv({ GIT_LFS_SKIP_SMUDGE: "1" }).clone(store.url)).dir);
  for (const { stderr } of await inEitherOrder(lost, () => clone.tryGit("lfs", "pull")))
    expect(lost.map((path) => stderr.includes(path))).toEqual([true, false]);
});

test("a fetch from the walk layout shows the first three of the damaged objects by name", async () => {
  const [repo, store, names] = [await owner.init(), await box.store("dir"), [..."abcdefghijkl"]];
  await repo.commit(undefined, Object.fromEntries(names.map((name) => [name, name])));
  await upload(store, `${repo.dir}/.git`);
  const ids = await Promise.all(names.map((name) => repo.rev(`HEAD:${name}`)));
  const damaged = ids.sort().map((id) => `objects/${id.slice(0, 2)}/${id.slice(2)}`);
  for (const path of damaged) await store.write(path, "damaged");
  const { stderr } = await (await owner.init("--bare")).tryGit("-c", "packhorse.gpg=false", "fetch", store.url, "main");
  expect(stderr.match(/objects\/\w\w\/\w{38}/g)).toEqual(damaged.slice(0, 3));
});
