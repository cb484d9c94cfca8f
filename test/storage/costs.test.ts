// What operations cost in requests, bytes and processes. Time is the benchmark's business.
import { randomBytes } from "node:crypto";
import { readFile } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { box, logged, owner, pushed, requestsOf } from "./costs-setup.js";

test("a fetch downloads only the bundles that it needs", async () => {
  const { repo, store } = await pushed();
  const inside = await repo.commit();
  await repo.commit();
  await repo.git("push");
  await repo.git("switch", "--create", "large");
  await repo.commit("large", { large: randomBytes(2 ** 20) });
  await repo.git("push", "origin", "large");
  // This branch builds on a commit that is no bundle's tip.
  await repo.git("switch", "--create", "small", inside);
  const small = await repo.commit();
  await repo.git("push", "origin", "small");

  const { result: clone, down } = await box.proxy.meter(() =>
    owner.clone(store.url, "--single-branch", "--branch=small"),
  );
  expect(await clone.rev("HEAD")).toBe(small);
  await clone.fsck();
  expect(down).toBeLessThan(50_000);
});

test("a commit inside a bundle is fetched without the older bundles of other branches", async () => {
  const [repo, store] = [await owner.init(), await box.store("s3")];
  await repo.git("remote", "add", "origin", store.url);
  await repo.commit("large", { large: randomBytes(2 ** 20) });
  await repo.git("push", "origin", "main:assets");
  await repo.git("switch", "--orphan", "code");
  const [named, forked] = [await repo.commit(), await repo.commit()];
  await repo.commit();
  await repo.git("push", "origin", "code");
  await repo.git("switch", "--create", "topic", forked);
  const topic = await repo.commit();
  await repo.git("push", "origin", "topic", `${named}:refs/heads/named`);

  for (const [branch, id] of Object.entries({ topic, named })) {
    const { result, down } = await box.proxy.meter(() => owner.clone(store.url, "--single-branch", "--branch", branch));
    expect(await result.rev("HEAD")).toBe(id);
    await result.fsck();
    expect(down).toBeLessThan(50_000);
  }
});

test("the number of processes and requests does not grow with the number of refs", async () => {
  const trace = box.path("trace");
  const costWith = async (count) => {
    const { repo, store } = await pushed();
    const clone = await owner.clone(store.url);
    const cost = [];
    for (const kind of ["create", "update"]) {
      const id = await repo.commit();
      const input = Array.from({ length: count }, (_, index) => `${kind} refs/heads/topic-${index} ${id}\n`).join("");
      await repo.output("git", ["update-ref", "--stdin"], { input });
      for (const [shell, ...args] of [
        [repo, "push", "--all"],
        [clone, "fetch"],
      ]) {
        const lines = await logged(trace, async () =>
          cost.push(await requestsOf(shell.withEnv({ GIT_TRACE: trace }), ...args)),
        );
        cost.push(lines.filter((line) => line.includes("built-in: git")).length);
      }
    }
    expect(Object.keys(await clone.refs("refs/remotes/origin/topic-*"))).toHaveLength(count);
    return cost;
  };
  expect(await costWith(300)).toEqual(await costWith(30));
});

describe("small bundles are merged", () => {
  test.each([
    ["a single-branch clone", ["--single-branch"]],
    ["a shallow clone", ["--depth=1"]],
  ])("by %s that lacks most of them", async (_, flags) => {
    const user = await box.user("merger", { key: false });
    await user.git("config", "--global", "packhorse.gpg", "false");
    const { repo, store } = await pushed(user);
    const inside = await repo.commit();
    await repo.commit("base", { base: randomBytes(200_000) });
    await repo.git("push");
    const narrow = await user.clone(store.url, ...flags);
    await repo.git("switch", "--create", "side", inside);
    const manifest = async () => JSON.parse(String(await store.read("manifest")).split("\n")[1]);
    while ((await manifest()).files.length < 16) {
      await repo.commit();
      await repo.git("push", "origin", "side");
    }
    const before = await manifest();

    await narrow.commit();
    await narrow.git("push");
    const after = await manifest();
    const tipsOf = ({ files }) => files.flatMap((file) => file.tips);
    expect(after.files).toHaveLength(2);
    expect(tipsOf(after)).toEqual([...tipsOf(before), await narrow.rev("HEAD")]);
    expect(after.files[0].inner).toEqual([inside]);
    expect(await store.list("objects/")).toHaveLength(18);
    const clone = await user.clone(store.url);
    await clone.fsck();
    expect(await clone.rev("origin/side")).toBe(await repo.rev("side"));
  });
});

describe("a clone walks its objects once", () => {
  const packReadsOfClone = async (url) => {
    // A walk would read every commit out of its pack, and this trace has a line for each such read.
    const [trace, clone] = [box.path("trace"), owner.repo(box.path("clone"))];
    await owner.withEnv({ GIT_TRACE_PACK_ACCESS: trace }).git("clone", "--bare", url, clone.dir);
    await clone.fsck();
    return (await readFile(trace, "utf8")).split("\n").length;
  };

  test.each([1, 3])("from %i bundles", async (bundles) => {
    const [repo, store] = [await owner.init(), await box.store("s3")];
    for (let count = 0; count < bundles; count++) {
      const commit = "commit refs/heads/main\ncommitter a <a@example.com> 1 +0000\ndata 0\n";
      const input = `${commit}${count > 0 ? "from refs/heads/main^0\n" : ""}${commit.repeat(200)}`;
      await repo.output("git", ["fast-import", "--quiet"], { input });
      await repo.git("push", store.url, "main");
    }
    expect(await packReadsOfClone(store.url)).toBeLessThan(50);
  });

  test("and still refuses a bundle with a hole", async () => {
    const user = await box.user("careless", { key: false });
    await user.git("config", "--global", "packhorse.gpg", "false");
    const { repo, store } = await pushed(user);
    await repo.commit();
    await repo.git("push");
    const [label, json] = String(await store.read("manifest")).split("\n");
    const manifest = JSON.parse(json);
    await store.write(
      "manifest",
      `${label}\n${JSON.stringify({ ...manifest, files: [{ ...manifest.files[1], prerequisites: [] }] })}\n`,
    );
    const { code, stderr } = await user.tryGit("clone", store.url, box.path("clone"));
    expect([code, stderr]).toEqual([128, expect.stringContaining("did not receive expected object")]);
  });
});

test("--deepen of one branch, in a clone that is cut on two, downloads no third", async () => {
  const [repo, store] = [await owner.init(), await box.store("s3")];
  for (const branch of ["one", "two"]) {
    await repo.git("switch", "--orphan", branch);
    for (let index = 0; index < 3; index++) await repo.commit();
    await repo.git("push", store.url, branch);
  }
  const clone = await owner.clone(store.url, "--depth=1", "--no-single-branch");
  await repo.git("switch", "--orphan", "large");
  await repo.commit("large", { data: randomBytes(1 << 20) });
  await repo.git("push", store.url, "large");
  const { down } = await box.proxy.meter(() => clone.git("fetch", "--deepen=1", "origin", "one"));
  expect(down).toBeLessThan(1 << 16);
  expect(await clone.git("rev-list", "--count", "origin/one")).toBe("2");
});
