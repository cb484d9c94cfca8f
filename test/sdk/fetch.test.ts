import { cp, readFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { expectClean, fetchInto, results, via } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });

// A clone that has fallen behind in every way.
const server = await owner.init();
const root = await server.commit();
for (const name of ["gone", "rewritten", "folder", "same"]) await server.git("branch", name);
await server.git("tag", "moved");
await server.git("tag", "dropped");
const behind = await owner.clone(server.dir);
await server.git("tag", "-a", "-m", "old", "on-old-commit");
const tip = await server.commit();
await server.git("tag", "-a", "-m", "new", "annotated");
const apart = await server.git("commit-tree", "-m", "apart", "HEAD^{tree}");
const hidden = await server.git("commit-tree", "-m", "hidden", "HEAD^{tree}");
const edits = [
  "delete refs/heads/gone",
  "delete refs/heads/folder",
  "delete refs/tags/dropped",
  `update refs/tags/moved ${tip}`,
];
await server.output("git", ["update-ref", "--stdin"], { input: `${edits.join("\n")}\n` });
const more = { "heads/rewritten": apart, "heads/folder/inside": tip, "tags/unreached": hidden, "pull/1/head": apart };
await server.output("git", ["update-ref", "--stdin"], {
  input: Object.entries(more)
    .map(([name, id]) => `update refs/${name} ${id}\n`)
    .join(""),
});

async function copyOf(repo, config = {}) {
  const copy = owner.repo(box.path("copy"));
  await cp(repo.dir, copy.dir, { recursive: true });
  for (const [key, value] of Object.entries(config)) await copy.git("config", key, value);
  return copy;
}
const fetchHead = (repo) => readFile(join(repo.dir, ".git/FETCH_HEAD"), "utf8").catch(() => "");
const TRACKING = "refs/heads/*:refs/remotes/origin/*";

describe("the refs and FETCH_HEAD are those of git fetch", () => {
  test.each([
    { flags: [], specs: [] },
    { flags: ["--prune"], specs: [], options: { prune: true } },
    { flags: [], specs: [], config: { "fetch.prune": "true", "remote.origin.pruneTags": "true" } },
    { flags: [], specs: [], config: { "remote.origin.tagOpt": "--tags" } },
    { flags: ["--no-tags"], specs: [TRACKING, "^refs/heads/folder/*"], options: { tagOpt: "NO_TAGS" } },
    { flags: ["--force", "--tags"], specs: ["rewritten:copy"], options: { force: true, tagOpt: "FETCH_TAGS" } },
    { flags: [], specs: ["main", "annotated", "pull/1/head"] },
    { flags: [], specs: ["HEAD:remotes/head", `${apart}:refs/by/id`] },
    { flags: ["--prune"], specs: [`+${TRACKING}`, "^refs/heads/gone"], options: { prune: true } },
    { flags: ["--dry-run", "--prune"], specs: [], options: { dryRun: true, prune: true } },
    { flags: ["--depth=1"], specs: ["main:shallow"], options: { depth: 1 } },
  ])("git fetch $flags $specs with $config", async ({ flags, specs, options, config }) => {
    const [ours, theirs] = [await copyOf(behind, config), await copyOf(behind, config)];
    const { code } = await theirs.tryGit("fetch", ...flags, "origin", ...specs);
    const result = await fetchInto(ours, "origin", specs, options);
    expect(await ours.refs()).toEqual(await theirs.refs());
    // git lists a ref once for each spec that takes it.
    const lines = async (repo) => [...new Set((await fetchHead(repo)).split("\n"))];
    expect(await lines(ours)).toEqual(await lines(theirs));
    expect(result.ok).toBe(code === 0);
    expect(await ours.git("rev-list", "--all", "--objects")).toBe(await theirs.git("rev-list", "--all", "--objects"));
    expectClean(ours);
  });
});

test("each ref gets its own result", async () => {
  const clone = await copyOf(behind);
  await clone.write(".git/refs/locked.lock", "");
  const specs = [
    TRACKING,
    "main:main",
    "refs/tags/moved:refs/tags/moved",
    "annotated:refs/heads/x",
    "main:refs/locked",
  ];
  const result = await fetchInto(clone, "origin", [...specs, "+rewritten:refs/tags/dropped"], { tagOpt: "NO_TAGS" });
  expect(results(result)).toEqual({
    "refs/heads/main": "REJECTED_CURRENT_BRANCH",
    "refs/heads/x": "REJECTED_OTHER_REASON",
    "refs/locked": "LOCK_FAILURE",
    "refs/remotes/origin/folder/inside": "LOCK_FAILURE",
    "refs/remotes/origin/main": "FAST_FORWARD",
    "refs/remotes/origin/rewritten": "REJECTED",
    "refs/tags/dropped": "FORCED",
    "refs/tags/moved": "REJECTED",
  });
  expect(await clone.refs()).toMatchObject({ "refs/heads/main": root, "refs/remotes/origin/main": tip });
  expect(result).toMatchObject({ ok: false, messages: "", peerUserAgent: expect.stringMatching(/^git\//) });
});

test("an atomic fetch with one rejection changes nothing", async () => {
  const clone = await copyOf(behind);
  expect((await fetchInto(clone, "origin", [TRACKING], { atomic: true, prune: true })).ok).toBe(false);
  expect(await clone.refs()).toEqual(await behind.refs());
});

test.each([
  [["nonesuch"], "REMOTE_REF_NOT_FOUND"],
  [["refs/heads/*"], "INVALID_REFSPEC"],
  [["main~1:x"], "INVALID_REFSPEC"],
  [["main:x", "same:x"], "INVALID_REFSPEC"],
])("%j is %s", async (specs, code) => {
  await expect(fetchInto(behind, "origin", specs)).rejects.toMatchObject({ code });
});

test("a mirror takes HEAD, and names that are not UTF-8", async () => {
  const [source, mirror] = [await copyOf(server), await owner.init("--bare")];
  await source.output("git", ["update-ref", "--stdin"], {
    input: Buffer.from(`create refs/heads/caf\xe9 ${tip}\n`, "latin1"),
  });
  await source.git("symbolic-ref", "HEAD", "refs/heads/folder/inside");
  const progress = [];
  const monitor = { progress: ({ task }) => progress.push(task) };
  await fetchInto(mirror, source.dir, ["+refs/*:refs/*"], { followHead: true, monitor });
  const listing = async (repo) => (await repo.run("git", ["ls-remote", "--symref", "."])).bytes.toString("latin1");
  expect(await listing(mirror)).toBe(await listing(source));
  expect(progress).toContain("Receiving objects");
});

test("a shallow server's history is refused unless a depth is given", async () => {
  const [shallow, local] = [await owner.clone(`file://${server.dir}`, "--depth=1"), await owner.init("--bare")];
  await expect(fetchInto(local, shallow.dir, ["main:main"])).rejects.toMatchObject({
    message: expect.stringMatching(/is shallow/),
  });
  expect(await local.refs()).toEqual({});
  expect((await fetchInto(local, shallow.dir, ["main:main"], { depth: 5 })).ok).toBe(true);
  await fetchInto(local, server.dir, ["main:main"], { depth: 2147483647 });
  expect(await local.git("rev-parse", "--is-shallow-repository", "main~1")).toBe(`false\n${root}`);
});

test("a pack stays locked until its caller unlocks it", async () => {
  const local = await owner.init("--bare");
  await via(local, server.dir, async (transport) => {
    const connection = await transport.openFetch();
    connection.setPackLockMessage("mine");
    await connection.fetch([tip]);
    const [lock, ...others] = connection.getPackLocks();
    expect([await readFile(lock.path, "utf8"), others]).toEqual(["mine\n", []]);
    await lock.unlock();
  });
  expectClean(local);
});

test("SHA-256 repositories fetch from each other, and not from SHA-1", async () => {
  const [source, local] = [await owner.init("--object-format=sha256"), await owner.init("--object-format=sha256")];
  const id = await source.commit();
  await fetchInto(local, source.dir);
  expect(await local.rev("FETCH_HEAD")).toBe(id);
  await expect(fetchInto(local, server.dir)).rejects.toMatchObject({ code: "OBJECT_FORMAT_MISMATCH" });
});
