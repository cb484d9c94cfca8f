// Snapshots and the pack index are caches: upkeep looks after them, and nothing that happens to them loses anything.
import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { readFile, uploadFile } from "../../src/layouts/vault/files/parts.js";
import { bundlesOf, snapshotsOf } from "../../src/layouts/vault/manifest/manifest.js";
import { collect } from "../../src/support/bytes.js";
import { withVault } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { beforeNextCommit, has, report } from "../upkeep/setup.js";
import { HISTORY_BYTES, noise, Project, TREE_BYTES } from "./support.js";

const box = await sandbox();
const owner = await box.user();
const TRUSTING = ["-c", "packhorse.trustIndex=true"];
const WHOLE = { whole: true, notes: [], damage: [] };

async function collected(options) {
  const project = await Project.published(box, owner, options);
  await report(project.repo, "gc origin");
  return project;
}

/** As a member with a client of their own could: puts other content in place of the first bundle's cache. */
function replaceCache(project, kind, content, { encrypted = true } = {}) {
  return withVault(project.repo, project.store, async (vault) =>
    vault.commit(await vault.read(), async (current) => {
      const [bundle, ...others] = current.files;
      const { file, sent } = uploadFile(vault.context, content, { kind, sequence: current.sequence, encrypted });
      await sent;
      const fields =
        kind === "snapshot" ? { snapshots: [{ ...bundle.snapshots[0], ...(await file) }] } : { packIndex: await file };
      return { ...current, files: [{ ...bundle, ...fields }, ...others] };
    }),
  );
}

/** Clones, and tells how many packs git has indexed for that. */
async function cloneCountingIndexing(project, ...args) {
  const trace = box.path("trace");
  const repo = await owner.withEnv({ GIT_TRACE: trace }).clone(project.store.url, ...args);
  await repo.fsck();
  expect(await repo.rev("HEAD")).toBe(await project.repo.rev("main"));
  return { repo, indexed: (await owner.output("cat", [trace])).match(/built-in: git index-pack/g)?.length ?? 0 };
}

test("gc stores both kinds though it has nothing to repack, and status and verify count them", async () => {
  const project = await Project.published(box, owner);
  const caches = { snapshots: 1, snapshotBytes: expect.closeTo(TREE_BYTES, -4), packIndexBytes: expect.any(Number) };
  expect(await report(owner, `gc ${project.store.url}`)).toMatchObject({ changed: true, rewritten: false, caches });
  expect(await report(project.repo, "gc origin")).toMatchObject({ changed: false, caches });
  const status = await report(project.repo, "status origin");
  expect(status).toMatchObject({ caches: { ...caches, missingParts: 0 }, gc: { deletesParts: 0, sparesBytes: 0 } });
  expect(status.parts).toBe((await project.store.list("objects/")).length);
  expect(await report(project.repo, "verify origin")).toMatchObject({ ...WHOLE, checked: { caches } });
  expect(await project.repo.git("packhorse", "status", "origin")).toMatch(/Caches: +1 snapshot .* and a pack index/);
});

describe("the pack index", () => {
  test.each(["sha1", "sha256"])("of %s spares a clone that trusts it the indexing", async (objectFormat) => {
    const project = await collected({ objectFormat, config: { "pack.indexVersion": "1" } });
    expect((await cloneCountingIndexing(project, ...TRUSTING)).indexed).toBe(0);
    await project.mergeOldBranch("main~3");
    await project.push("main");
    expect((await cloneCountingIndexing(project, ...TRUSTING)).indexed).toBe(1);
    await project.clone(...TRUSTING, "--depth=3");
    await report(project.repo, "gc origin");
    expect((await cloneCountingIndexing(project, ...TRUSTING)).indexed).toBe(0);
    expect(await report(owner, `verify ${project.store.url}`)).toMatchObject(WHOLE);
  });

  test("is read only with trustIndex, without fsckObjects, and into a repository that has no objects", async () => {
    const project = await collected();
    const reads = box.proxy.rule({ method: "GET", path: "/objects/pack-index/" });
    await cloneCountingIndexing(project);
    await cloneCountingIndexing(project, ...TRUSTING, "-c", "fetch.fsckObjects=true");
    await cloneCountingIndexing(project, ...TRUSTING, "-c", "packhorse.snapshots=false");
    const repo = await owner.init();
    await repo.commit();
    await repo.git(...TRUSTING, "fetch", project.store.url, "main");
    expect(reads.hits).toBe(0);
    await cloneCountingIndexing(project, ...TRUSTING);
    expect(reads.hits).toBe(1);
  });

  test("gets the modes that git gives its own in a shared repository", async () => {
    const project = await collected();
    const modes = async (...args) => {
      const { repo } = await cloneCountingIndexing(project, "-c", "core.sharedRepository=0640", ...args);
      const folder = join(repo.dir, ".git/objects/pack");
      const names = (await readdir(folder)).filter((name) => !name.endsWith(".rev"));
      return Promise.all(names.map(async (name) => [name, (await stat(join(folder, name))).mode]));
    };
    expect(await modes(...TRUSTING)).toEqual(await modes());
  });

  test("of another pack, or no index at all, is passed over by a clone, found by verify and dropped by repair", async () => {
    const project = await collected();
    const folder = join(project.repo.dir, "objects/pack");
    const foreign = (await readdir(folder)).find((name) => name.endsWith(".idx"));
    for (const content of [(await owner.run("cat", [join(folder, foreign)])).bytes, noise("index")]) {
      await replaceCache(project, "pack-index", content);
      expect((await cloneCountingIndexing(project, ...TRUSTING)).indexed).toBe(1);
      const { damage } = await report(project.repo, "verify origin", 3);
      expect(damage).toMatchObject([{ message: expect.stringContaining("not the one that git makes") }]);
      expect(await report(project.repo, "repair origin")).toMatchObject({ whole: true, droppedCaches: 1 });
      expect(await report(project.repo, "verify origin")).toMatchObject(WHOLE);
    }
  });
});

describe.each([
  ["snapshot", ["--depth=1"]],
  ["pack-index", TRUSTING],
])("a %s", (kind, args) => {
  async function expectMendedByGc(project) {
    await report(project.repo, "gc origin --expire=now");
    expect(await report(project.repo, "verify origin")).toMatchObject(WHOLE);
    const { requests, stderr } = await project.clone(...args);
    expect(requests.filter(({ path, status }) => path.includes(`/${kind}/`) && status === 200)).toHaveLength(1);
    expect(stderr).not.toContain("packhorse:");
    expect(await project.store.list(`objects/${kind}/`)).toHaveLength(1);
  }

  test("that is missing is no damage", async () => {
    const project = await collected();
    await project.lose(kind);
    expect((await project.clone(...args)).stderr).not.toContain("packhorse:");
    expect(await report(project.repo, "status origin")).toMatchObject({ missingParts: 0, caches: { missingParts: 1 } });
    const { notes } = await report(project.repo, "verify origin");
    expect(notes).toEqual([expect.stringMatching(new RegExp(`objects/${kind}/.* is missing`))]);
    await expectMendedByGc(project);
  });

  test("that is damaged or denied gets a warning", async () => {
    const project = await collected();
    const denial = box.proxy.rule({ method: "GET", path: `/objects/${kind}/`, status: 403 });
    expect((await project.clone(...args)).stderr).toMatch(/cannot be read, which makes this fetch slower/);
    expect((await project.repo.tryGit("packhorse", "gc", "origin")).stderr).toMatch(/not checked, and \w+ made anew/);
    denial.remove();
    await project.damage(kind);
    expect((await project.clone(...args)).stderr).toMatch(/is damaged.* git packhorse gc origin/);
    expect((await report(project.repo, "verify origin", 3)).damage).toMatchObject([{ code: "PART_DAMAGED" }]);
    await expectMendedByGc(project);
    await project.damage(kind);
    expect(await project.repo.git("packhorse", "repair", "origin")).toMatch(/^damage: .*\nDropped 1 damaged cache.*$/);
    await expectMendedByGc(project);
  });
});

test("a snapshot that lacks objects, or is no pack, never reaches a clone", async () => {
  const project = await Project.published(box, owner);
  const input = `${await project.repo.rev("main")}\n`;
  const onlyTheCommit = (await project.repo.run("git", ["pack-objects", "--stdout"], { input })).bytes;
  for (const content of [onlyTheCommit, noise("snapshot")]) {
    await replaceCache(project, "snapshot", content);
    expect((await project.clone("--depth=1")).down).toBeGreaterThan(HISTORY_BYTES);
    expect((await report(project.repo, "verify origin", 3)).damage).toHaveLength(1);
    await report(project.repo, "gc origin");
    expect((await project.clone("--depth=1")).overGit).toBeLessThan(1.1);
  }
});

test("a damaged bundle is repaired beside its caches", async () => {
  const project = await collected();
  await project.mergeOldBranch("main~3");
  await project.push("main");
  await project.damage("bundle");
  const { damage } = await report(project.repo, "verify origin", 3);
  expect(damage.filter(({ file }) => file && !file.startsWith("objects/bundle/"))).toEqual([]);
  expect(await report(project.repo, "repair origin")).toMatchObject({ whole: true, outcome: "rebuilt" });
  await project.clone("--depth=1");
  expect(await report(project.repo, "verify origin")).toMatchObject(WHOLE);
});

describe("a purge", () => {
  const SECRET = noise("secret", 1000);

  /** A plaintext vault, whose base and pack index have a commit that a forced push has displaced. */
  async function withDisplacedSecret() {
    const project = await Project.create(box, owner, { config: { "packhorse.gpg": "false" } });
    const id = await project.commit("main", { files: { secret: SECRET } });
    await project.push("main");
    await report(project.repo, "gc origin");
    await project.commit("main", { from: "main~1" });
    await project.push("+main");
    return { project, id };
  }

  async function findTraces({ store }, id) {
    const traces = [SECRET.subarray(100, 200), Buffer.from(id, "hex"), id];
    const paths = [];
    for (const path of await store.list()) {
      const bytes = await store.read(path);
      if (traces.some((trace) => bytes.includes(trace))) paths.push(path.split("/").slice(0, 2).join("/"));
    }
    return [...new Set(paths)];
  }

  test("leaves nothing of the commit in any file", async () => {
    const { project, id } = await withDisplacedSecret();
    expect(await findTraces(project, id)).toEqual([
      "manifest",
      "objects/bundle",
      "objects/pack-index",
      "objects/snapshot",
    ]);
    await report(project.repo, "gc origin --expire=now");
    expect(await findTraces(project, id)).toEqual([]);
    const { repo, overGit } = await project.clone("--depth=1");
    expect([await has(repo, id), overGit < 1.1]).toEqual([false, true]);
  });

  test("deletes what is left of a snapshot that has lost its first part", async () => {
    const { project } = await withDisplacedSecret();
    await replaceCache(project, "snapshot", noise("two parts", 9 * 1024 * 1024), { encrypted: false });
    const [last] = (await project.store.list("objects/snapshot/")).filter((path) => path.endsWith("-1"));
    await project.store.delete(last.replace(/1$/, "0"));
    await report(project.repo, "gc origin --expire=now");
    expect(await project.store.list("objects/snapshot/")).not.toContain(last);
  });

  test("keeps the snapshots of a push that races it usable", async () => {
    const { project, id } = await withDisplacedSecret();
    await project.mergeOldBranch("main~4");
    beforeNextCommit(box, () => project.push("main"));
    expect(await report(project.repo, "gc origin --expire=now")).toMatchObject({ racingBundles: 1 });
    expect(await findTraces(project, id)).toEqual([]);
    expect((await project.clone("--depth=1")).overGit).toBeLessThan(1.1);
    expect(await report(project.repo, "verify origin")).toMatchObject(WHOLE);
  });
});

test("both kinds are encrypted, and hold what the format says", async () => {
  const project = await collected();
  const [pack, index] = await withVault(project.repo, project.store, async (vault) => {
    const bundles = bundlesOf((await vault.read()).manifest);
    const files = [...snapshotsOf(bundles), bundles[0].packIndex];
    return Promise.all(files.map((file) => collect(readFile(vault.context, file))));
  });
  expect([pack.toString("latin1", 0, 4), index.toString("hex", 0, 8)]).toEqual(["PACK", "ff744f6300000002"]);
  for (const path of await project.store.list("objects/")) {
    const stored = await project.store.read(path);
    for (const plain of [pack, index]) expect(stored.includes(plain.subarray(-32))).toBe(false);
  }
});
