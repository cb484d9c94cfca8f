// What a fetch of depth 1 costs, and that it gives what stock git gives.
import { describe, expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { beforeNextCommit, report } from "../upkeep/setup.js";
import { expectSameContent, HISTORY_BYTES, KIB, noise, Project, TREE_BYTES } from "./support.js";

const box = await sandbox();
const owner = await box.user();
const publish = (options) => Project.published(box, owner, options);

async function expectCheap(fetching, factor = 3) {
  const result = await fetching;
  expect(result.overGit).toBeGreaterThan(0.5);
  expect(result.overGit).toBeLessThan(factor);
  return result;
}

test.each(["sha1", "sha256"])(
  "after a first push in %s, a clone gets one tree and can deepen",
  async (objectFormat) => {
    const project = await publish({ objectFormat });
    const { repo, stock, requests, stderr } = await expectCheap(project.clone("--depth=1"), 1.1);
    expect(requests).toHaveLength(2);
    expect(stderr).not.toContain("packhorse:");
    for (const option of ["--deepen=2", "--depth=1", "--unshallow"]) {
      await Promise.all([repo, stock].map((clone) => clone.git("fetch", option)));
      await expectSameContent(repo, stock);
    }
  },
);

test("a first push packs its base once, and leaves no temporary file if it fails", async () => {
  const project = await Project.create(box, owner);
  const refusal = box.proxy.rule({ method: "PUT", path: "/objects/bundle/", status: 403 });
  expect((await project.repo.tryGit("push", "origin", "main")).stderr).toContain("ACCESS_DENIED");
  refusal.remove();
  const trace = box.path("trace");
  await project.repo.withEnv({ GIT_TRACE: trace }).git("push", "origin", "main");
  expect((await owner.output("cat", [trace])).match(/built-in: git pack-objects/g)).toHaveLength(2);
  expect(await project.repo.output("ls", ["objects"])).toBe("info\npack");
  expect(await project.snapshots()).toHaveLength(1);
});

test.each(["dir", "git", "sftp"])("a clone from %s needs no bundle", async (kind) => {
  const project = await publish({ kind });
  await project.mergeOldBranch("main~9");
  await project.push("main");
  const { stderr } = await project.clone("--depth=1", "--verbose");
  expect(stderr).toContain("; snapshots: 2, bundles: 0 of 2");
  expect(stderr.match(/Downloading/g)).toHaveLength(1);
});

test("a push on a straight line adds no snapshot, and each of its commits is cheap", async () => {
  const project = await publish();
  await project.commit("main");
  const { requests, up } = await project.push("main");
  expect(requests).toHaveLength(3);
  expect(up).toBeLessThan(4 * KIB);
  const ids = [await project.commit("main"), await project.commit("main")];
  await project.push("main");
  await expectCheap(project.clone("--depth=1"), 1.1);
  for (const id of ids) await expectCheap(project.fetchById(id), 1.1);
  expect((await project.fetchById(await project.repo.rev("main~9"))).down).toBeGreaterThan(HISTORY_BYTES);
});

test("every tip stays cheap through merges of old branches, and the snapshots stay few", async () => {
  const project = await publish();
  const root = await project.repo.rev("main");
  await project.commit("pages", { from: null, files: { page: noise("page", 100 * KIB) } });
  await project.push("pages");
  const tips = [];
  for (let step = 0; step < 20; step++) {
    tips.push(await (step % 4 === 3 ? project.commit("main") : project.mergeOldBranch(`${root}~${1 + (step % 9)}`)));
    await project.push("main");
  }
  expect((await project.bundles()).length).toBeLessThan(8);
  expect((await project.snapshots()).length).toBeLessThan(9);
  await expectCheap(project.clone("--depth=1", "--branch=pages"));
  await expectCheap(project.clone("--depth=1"), 1.2);
  for (const index of [0, 3, 8, 15, 16]) await expectCheap(project.fetchById(tips[index]), 1.2);
  expect(await report(project.repo, "verify origin")).toMatchObject({ whole: true, notes: [] });
});

test("a tree that keeps changing stays cheap, at less than the cost of the pushes", async () => {
  const project = await publish();
  let sent = 0;
  for (let step = 0; step < 8; step++) {
    const files = Object.fromEntries([0, 2, 4].map((n) => [`dir-0/file-${n}`, noise(`step ${step} ${n}`)]));
    await project.commit("main", { files });
    sent += (await project.push("main")).up;
    if (step % 2 === 1) await expectCheap(project.clone("--depth=1"));
  }
  expect(sent).toBeLessThan(1.5 * 8 * 3 * 64 * KIB);
});

test("a tree that grows is not uploaded twice, and one that shrinks gets a new base", async () => {
  const project = await publish();
  await project.commit("main", { files: { large: noise("large", 4 * TREE_BYTES) } });
  expect((await project.push("main")).up).toBeLessThan(4.1 * TREE_BYTES);
  await project.commit("main");
  expect((await project.push("main")).requests).toHaveLength(3);
  await expectCheap(project.clone("--depth=1"), 1.1);
  await project.commit("main", { files: { large: null, "dir-1": null } });
  await project.push("main");
  await expectCheap(project.clone("--depth=1"));
});

test("branches are cheap wherever they start, also after gc and when many are pushed at once", async () => {
  const project = await publish();
  await project.commit("near", { from: "main" });
  await project.commit("far", { from: "main~5" });
  await project.commit("orphan", { from: null, files: { page: noise("page", 300 * KIB) } });
  for (const branch of ["near", "far", "orphan"]) await project.push(branch);
  await project.push("main~7:refs/heads/only-a-ref");
  for (const branch of ["near", "far", "orphan", "only-a-ref"])
    await expectCheap(project.clone("--depth=1", `--branch=${branch}`));

  const many = Array.from({ length: 9 }, (_, index) => `topic-${index}`);
  for (const branch of many) await project.commit(branch, { from: "main~3" });
  await project.push(...many);
  await expectCheap(project.clone("--depth=1", "--branch=topic-0"));
  await report(project.repo, "gc origin");
  await expectCheap(project.clone("--depth=1"), 1.1);
  for (const branch of ["near", "topic-0", "topic-8"])
    await expectCheap(project.fetchById(await project.repo.rev(branch)));
});

test("tags come along as they do from git, at no more cost", async () => {
  const project = await Project.create(box, owner);
  const tag = (name, target) => project.repo.git("tag", `--message=${name}`, name, target);
  await tag("old", "main~4");
  await tag("first", "main");
  await project.push("main", "--tags");
  await tag("second", "main");
  await tag("nested", "second");
  await project.push("--tags");
  const { repo } = await expectCheap(project.clone("--depth=1"), 1.1);
  expect(await repo.git("tag")).toBe("first\nnested\nsecond");

  await tag("hotfix", "main~2");
  await project.push("hotfix");
  await expectCheap(project.clone("--depth=1", "--branch=hotfix"));
  await project.clone("--depth=1", "--branch=old");
  await report(project.repo, "gc origin");
  await expectCheap(project.clone("--depth=1"), 1.1);
});

test("a branch stays cheap when many tags follow it, one of them at its tip", async () => {
  const project = await publish();
  for (const back of [0, 1, 2, 3, 4]) await project.repo.git("tag", "--message=tag", `v${back}`, `main~${back}`);
  expect((await project.push("--tags")).up).toBeLessThan(8 * KIB);
  await expectCheap(project.clone("--depth=1"), 1.1);
});

test("after gc, a clone that is behind uploads no base", async () => {
  const project = await publish();
  const behind = await owner.clone(project.store.url);
  await project.commit("main");
  await project.push("main");
  await report(project.repo, "gc origin");
  await behind.commit();
  expect((await box.proxy.meter(() => behind.git("push", "origin", "HEAD:refs/heads/topic"))).up).toBeLessThan(8 * KIB);
  expect(await report(project.repo, "gc origin --expire=never")).toMatchObject({ changed: true });
  expect(await report(project.repo, "gc origin --expire=never")).toMatchObject({ changed: false });
});

test("loose files that pack well count as what they pack to", async () => {
  const project = await Project.create(box, owner);
  const files = { "dir-0": null, "dir-1": null };
  for (let n = 0; n < 20; n++) {
    files[`copy-${n}`] = Buffer.concat([noise("same", 400 * KIB), Buffer.from(`${n}`)]);
    await project.repo.output("git", ["hash-object", "-w", "--stdin"], { input: files[`copy-${n}`] });
  }
  await project.commit("main", { files });
  await project.push("main");
  expect((await project.clone("--depth=1")).down).toBeLessThan(1.5 * 400 * KIB);
});

test("a shallow clone that CI keeps gets only what is new, and can push", async () => {
  const project = await publish();
  const { repo, stock } = await project.clone("--depth=1");
  for (const change of [() => project.commit("main"), () => project.mergeOldBranch("main~6")]) {
    await change();
    await project.push("main");
    const { down } = await box.proxy.meter(() => repo.git("fetch", "--depth=1"));
    await stock.git("fetch", "--depth=1");
    await expectSameContent(repo, stock);
    expect(down).toBeLessThan(8 * KIB);
  }
  await repo.git("reset", "--hard", "origin/main");
  const id = await repo.commit();
  expect((await box.proxy.meter(() => repo.git("push"))).requests.length).toBeLessThan(10);
  expect(await (await owner.clone(project.store.url, "--depth=1")).rev("HEAD")).toBe(id);
});

test("git's own checks apply to a snapshot, and only to what is kept of it", async () => {
  const project = await publish();
  await expectCheap(project.clone("--depth=1", "-c", "transfer.fsckObjects=true"), 1.1);
  const [tree, parent] = await Promise.all(["main^{tree}", "main"].map((name) => project.repo.rev(name)));
  const input = `tree ${tree}\nparent ${parent}\nauthor A <a@example.com> 1 +0000\ncommitter nobody\n\nmalformed\n`;
  const args = ["hash-object", "-t", "commit", "-w", "--literally", "--stdin"];
  await project.repo.git("update-ref", "refs/heads/main", await project.repo.output("git", args, { input }));
  await project.push("main");
  const strict = ["clone", "--depth=1", "-c", "transfer.fsckObjects=true", project.store.url, box.path()];
  expect((await owner.tryGit(...strict)).stderr).toContain("missingEmail");
  await project.commit("main");
  await project.push("main");
  await expectCheap(project.clone("--depth=1", "-c", "transfer.fsckObjects=true"), 1.1);
});

describe("no snapshot is made", () => {
  test("of a tree that is most of its history, and no later push measures it again", async () => {
    const project = await Project.create(box, owner);
    await project.commit("main", { files: { large: noise("large", HISTORY_BYTES) } });
    await project.push("main");
    await project.commit("main");
    const trace = box.path("trace");
    await project.repo.withEnv({ GIT_TRACE: trace }).git("push", "origin", "main");
    expect(await project.store.list("objects/snapshot/")).toEqual([]);
    expect((await owner.output("cat", [trace])).match(/pack-objects|--disk-usage/g).sort()).toEqual([
      "--disk-usage",
      "pack-objects",
    ]);
  });

  test("with snapshots=false, which also keeps a reader from them and has gc drop them", async () => {
    const project = await publish({ config: { "remote.origin.snapshots": "false" } });
    await report(project.repo, "gc origin");
    expect((await project.store.list("objects/")).filter((path) => !path.includes("/bundle/"))).toEqual([]);

    await project.repo.git("-c", "remote.origin.snapshots=true", "packhorse", "gc", "origin");
    await expectCheap(project.clone("--depth=1"), 1.1);
    const { requests } = await project.clone("--depth=1", "-c", "packhorse.snapshots=false");
    expect(requests.filter(({ path }) => path.includes("/snapshot/"))).toEqual([]);
    expect(await report(project.repo, "gc origin")).not.toHaveProperty("caches");
    expect((await project.store.list("objects/")).filter((path) => !path.includes("/bundle/"))).toEqual([]);
  });

  test("if the store refuses it, and the push lands all the same", async () => {
    const project = await Project.create(box, owner);
    const refusal = box.proxy.rule({ method: "PUT", path: "/objects/snapshot/", status: 403 });
    await project.push("main");
    expect(refusal.hits).toBeGreaterThan(0);
    expect(await project.snapshots()).toEqual([]);
    const { code, stderr } = await project.repo.tryGit("packhorse", "gc", "origin");
    expect([code, stderr]).toEqual([0, expect.stringContaining("No snapshot was stored")]);
    refusal.remove();
    await project.commit("main");
    await project.push("main");
    await expectCheap(project.clone("--depth=1"), 1.1);
  });
});

test("a git host that finds a snapshot too large still takes the push", async () => {
  const project = await publish({ kind: "git" });
  await owner.git("-C", project.store.dir, "config", "receive.maxInputSize", "200k");
  await project.commit("fix", { from: "main~6" });
  await project.push("fix");
  expect(await project.snapshots()).toHaveLength(1);
  await project.clone("--depth=1", "--branch=fix");
});

describe("a push that loses a race", () => {
  test("to another push uploads its snapshot once", async () => {
    const project = await publish();
    const rival = await owner.clone(project.store.url);
    await rival.commit();
    await project.mergeOldBranch("main~4");
    beforeNextCommit(box, () => rival.git("push", "origin", "main:rival"));
    const { requests } = await project.push("main");
    expect(requests.filter(({ method, path }) => method === "PUT" && path.includes("/snapshot/"))).toHaveLength(1);
    await expectCheap(project.clone("--depth=1"), 1.1);
  });

  test("to a gc that deletes its snapshot makes another", async () => {
    const project = await publish();
    await project.mergeOldBranch("main~4");
    beforeNextCommit(box, () => owner.git("packhorse", "gc", project.store.url, "--expire=now"));
    await project.push("main");
    expect(await report(project.repo, "verify origin")).toMatchObject({ whole: true, notes: [] });
    await expectCheap(project.clone("--depth=1"), 1.1);
  });
});
