import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { emptyWorld, startedWorld } from "./twins.js";

const box = await sandbox();
const owner = await box.user();
const start = (commits) => startedWorld(box, owner, { commits });
const depthOf = async (twin, tip = "HEAD") => Number(await twin.git("rev-list", "--count", tip));

test("--depth, --deepen and --unshallow cut history where git does", async () => {
  const { world } = await start(6);
  const clone = await world.clone("--depth=1");
  expect(await depthOf(clone)).toBe(1);
  for (const [option, depth] of [
    ["--deepen=2", 3],
    ["--depth=4", 4],
    ["--depth=2", 2],
    ["--unshallow", 6],
  ]) {
    await clone.git("fetch", option);
    expect(await depthOf(clone)).toBe(depth);
    await clone.ours.fsck();
  }
  expect(await clone.git("rev-parse", "--is-shallow-repository")).toBe("false");
});

test("depth counts through merges, tags and several branches", async () => {
  const { world, repo, ids } = await start(3);
  await repo.git("tag", "--message=old", "old", ids[0]);
  await repo.git("switch", "--create", "side", ids[1]);
  await repo.commits(3);
  await repo.git("switch", "main");
  await repo.git("merge", "--message=merge", "side~1");
  await repo.git("tag", "--message=new", "new");
  await repo.git("push", "--tags", "origin", "main", "side");
  for (const args of [
    ["--depth=2"],
    ["--depth=2", "--no-single-branch"],
    ["--depth=1", "--branch=new"],
    ["--depth=99"],
  ]) {
    await (await world.clone(...args)).ours.fsck();
  }
});

test("a shallow clone pulls new commits and stays shallow, even after git has dropped what it hid", async () => {
  const { world, repo } = await start(3);
  const clone = await world.clone("--depth=1");
  await clone.git("gc", "--prune=now");
  await repo.commits(2);
  await repo.git("push");
  await clone.git("pull");
  expect(await depthOf(clone)).toBe(3);
  await clone.git("gc", "--prune=now");
  await clone.git("fetch", "--unshallow");
  expect(await depthOf(clone)).toBe(5);
  await clone.ours.fsck();
});

test("a shallow clone fetches a branch that forked below its boundary", async () => {
  const { world, repo, ids } = await start(4);
  const clone = await world.clone("--depth=1");
  await clone.git("gc", "--prune=now");
  await repo.git("switch", "--create", "side", ids[1]);
  await repo.commit();
  await repo.git("push", "origin", "side");
  await clone.git("fetch", "origin", "side:side");
  expect(await depthOf(clone, "side")).toBe(3);
  await clone.ours.fsck();
});

test("a push from a shallow clone leaves the remote whole", async () => {
  const { world, repo } = await start(3);
  const clone = await world.clone("--depth=1");
  await clone.commit();
  await clone.git("push");
  await repo.git("pull");
  await repo.commit();
  await repo.git("push");
  await clone.commit();
  await clone.git("push", "origin", "main:topic");
  await world.verify();
});

test("a shallow clone pushes a branch though the remote has moved past all that it knows", async () => {
  const { world, repo } = await start(3);
  const clone = await world.clone("--depth=1");
  await repo.commit();
  await repo.git("push");
  await clone.commit();
  await clone.git("push", "origin", "main:topic");
  await world.verify();
});

test("a shallow push that would leave a hole is refused", async () => {
  const { world } = await start(3);
  const clone = await world.clone("--depth=1");
  const elsewhere = await emptyWorld(box, owner);
  const unrelated = await elsewhere.init();
  await unrelated.git("commit", "--allow-empty", "--message=unrelated");
  await unrelated.git("push", "origin", "main");
  await clone.ours.git("remote", "add", "elsewhere", elsewhere.urls[0]);
  await clone.stock.git("remote", "add", "elsewhere", elsewhere.urls[1]);
  expect(await clone.refused("push", "elsewhere", "main:cut")).toMatch(/shallow/);
  expect(Object.keys(await elsewhere.verify())).toEqual(["refs/heads/main"]);
});

test.each(["--shallow-since=2023-11-14T22:13:26Z", "--shallow-exclude=old"])(
  "%s cuts where git does",
  async (option) => {
    const { world, repo, ids } = await start(4);
    await repo.git("push", "origin", `${ids[1]}:refs/tags/old`);
    expect(await depthOf(await world.clone(option))).toBe(2);
  },
);

test("--shallow-exclude refuses a name that fits two refs, and a request that selects nothing", async () => {
  const { world, repo, ids } = await start(3);
  await repo.git("push", "origin", `${ids[0]}:refs/tags/old`, `${ids[1]}:refs/heads/old`);
  const clone = await world.clone();
  expect(await clone.refused("fetch", "--shallow-exclude=old", "origin", "main")).toMatch(/names several refs/);
  expect(await clone.refused("fetch", "--shallow-exclude=main")).toMatch(/No commits are selected/);
});

test("--deepen and --unshallow treat the cut below other refs, displaced commits and other remotes as git does", async () => {
  const { world, repo, ids } = await start(3);
  for (const name of ["side", "doomed"]) {
    await repo.git("switch", "--create", name, ids[0]);
    await repo.commits(3);
    await repo.git("push", "origin", name);
  }
  const clone = await world.clone("--depth=1", "--no-single-branch");
  const foreign = await owner.init();
  for (const _ of [1, 2]) await foreign.commit();
  await clone.git("fetch", "--depth=1", `file://${foreign.dir}`, "main:foreign");
  await repo.git("push", "origin", ":doomed");
  await clone.git("fetch", "--deepen=1", "origin", "main");
  await clone.git("fetch", "--unshallow", "origin", "main");
  expect([await depthOf(clone, "origin/doomed"), await depthOf(clone, "foreign")]).toEqual([4, 1]);
  await clone.ours.fsck();
});

test("a cut that another process makes during a fetch is not overwritten", async () => {
  const { world, ids } = await start(4);
  const { ours } = await world.clone("--depth=1");
  // The bundles are unpacked by the first git on the PATH, which git takes from GIT_EXEC_PATH.
  const script = `#!/bin/sh
    test "$1" != index-pack || echo ${ids[0]} >>.git/shallow
    exec ${await ours.git("--exec-path")}/git "$@"`;
  await owner.write("meddling/git", script, { mode: 0o755 });
  const { stderr } = await ours.withEnv({ GIT_EXEC_PATH: `${owner.dir}/meddling` }).tryGit("fetch", "--deepen=1");
  expect(stderr).toMatch(/Another git process changed .*shallow/);
  expect(await ours.output("cat", [".git/shallow"])).toContain(ids[0]);
});
