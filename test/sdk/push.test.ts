import { cp, readFile } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { Repository, Transport } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { expectClean, pushFrom, statuses, via } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const HOOK = { mode: 0o755 };

const template = { server: await owner.init("--bare"), local: await owner.init() };
const root = await template.local.commit();
for (const name of ["gone", "rewritten", "same"]) await template.local.git("branch", name);
await template.local.git("remote", "add", "origin", "../server");
await template.local.git("push", template.server.dir, "--all");
await template.local.git("fetch", template.server.dir, "refs/heads/*:refs/remotes/origin/*");
const tip = await template.local.commit();
await template.local.git("tag", "-a", "-m", "v1", "v1");
await template.local.git("branch", "-M", "gone", "fresh");
await template.local.git(
  "branch",
  "-f",
  "rewritten",
  await template.local.git("commit-tree", "-m", "x", "HEAD^{tree}"),
);

/** A repository that is ahead of its `origin` in every way. */
async function pair(config = {}) {
  const folder = box.path("pair");
  for (const [name, { dir }] of Object.entries(template)) await cp(dir, `${folder}/${name}`, { recursive: true });
  const local = owner.repo(`${folder}/local`);
  for (const [key, value] of Object.entries(config)) await local.git("config", key, value);
  return { local, server: owner.repo(`${folder}/server`) };
}

describe("both sides end as after git push", () => {
  test.each([
    { flags: [], specs: ["HEAD", "v1", "rewritten", ":gone", "fresh:other", "main~1:refs/x/y"] },
    { flags: [], specs: [":"] },
    { flags: ["--prune"], specs: ["+refs/heads/*"], options: { prune: true } },
    { flags: [], specs: ["refs/heads/*:refs/heads/b/*", "^refs/heads/b/same"] },
    { flags: ["--mirror"], specs: [], options: { mirror: true } },
    {
      flags: [],
      specs: ["main"],
      config: { "remote.origin.push": "refs/heads/*:refs/for/*", "push.followTags": "false" },
    },
    { flags: ["--atomic"], specs: ["main", "rewritten"], options: { atomic: true } },
    { flags: ["--force-with-lease"], specs: ["rewritten", "fresh", ":gone"], options: { forceWithLease: true } },
    {
      flags: [`--force-with-lease=rewritten:${tip}`],
      specs: ["rewritten"],
      options: { forceWithLease: { rewritten: tip } },
    },
    { flags: ["--dry-run", "--force"], specs: ["rewritten"], options: { dryRun: true, force: true } },
  ])("git push $flags $specs with $config", async ({ flags, specs, options, config }) => {
    const [ours, theirs] = [await pair(config), await pair(config)];
    const { code } = await theirs.local.tryGit("push", ...flags, "origin", ...specs);
    expect((await pushFrom(ours.local, "origin", specs, options)).ok).toBe(code === 0);
    expect(await ours.server.refs()).toEqual(await theirs.server.refs());
    expect(await ours.local.refs()).toEqual(await theirs.local.refs());
    expectClean(ours.local);
  });
});

test("a server's refusals are statuses, and its words are messages apart from progress", async () => {
  const { local, server } = await pair({ "push.followTags": "true" });
  await server.git("config", "receive.denyDeletes", "true");
  await server.git("config", "receive.advertisePushOptions", "true");
  await server.write("hooks/pre-receive", '#!/bin/sh\nprintf "Warnings: 3\\n\\033[2J$GIT_PUSH_OPTION_0\\n"', HOOK);
  await server.write("hooks/update", '#!/bin/sh\ntest "$1" != refs/heads/fresh', HOOK);
  const tasks = [];
  const options = { pushOptions: ["--ticket 7"], monitor: { progress: ({ task }) => tasks.push(task) } };
  const result = await pushFrom(
    local,
    "origin",
    ["main", "same", "fresh", ":gone", "rewritten", ":refs/heads/no"],
    options,
  );
  expect(result.updates.map(({ status, message }) => [status, message])).toEqual([
    ["OK", undefined],
    ["UP_TO_DATE", undefined],
    ["REJECTED_OTHER_REASON", "hook declined"],
    ["REJECTED_NODELETE", "deletion prohibited"],
    ["REJECTED_NONFASTFORWARD", "non-fast-forward"],
    ["NON_EXISTING", undefined],
  ]);
  expect(result.messages).toMatch(/^Warnings: 3\n\?\[2J--ticket 7\n/);
  expect(result.messages).not.toMatch(/objects|delta|failed to push/);
  expect(tasks).toContain("Writing objects");
  expect(tasks).not.toContain("Warnings");
  expect(result.trackingUpdates).toMatchObject([{ localName: "refs/remotes/origin/main", newObjectId: tip }]);
  expect(await server.refs("refs/tags")).toEqual({});
});

test("a ref that moves or appears after it was listed is left alone, even by force", async () => {
  const { local, server } = await pair();
  const updates = await via(local, "origin", async (transport) => {
    const connection = await transport.openPush();
    await local.git("push", "origin", "+rewritten:same", "+rewritten:gone", "same:refs/heads/new");
    const requests = Object.entries({ same: tip, gone: null, new: tip });
    return connection.push(
      requests.map(([name, id]) => ({ remoteName: `refs/heads/${name}`, newObjectId: id, force: true })),
    );
  });
  expect(updates.map((update) => update.status)).toEqual(Array(3).fill("REJECTED_REMOTE_CHANGED"));
  expect(Object.values(await server.refs())).not.toContain(tip);
});

test("force replaces a commit that is unknown here, and a name need not be UTF-8", async () => {
  const { local, server } = await pair();
  await server.git("branch", "-f", "same", await server.git("commit-tree", "-m", "theirs", "main^{tree}"));
  expect((await pushFrom(local, "origin", ["same"])).updates[0].message).toBe("fetch first");
  const odd = 'refs/heads/"caf\udce9#';
  expect(statuses(await pushFrom(local, "origin", ["+same", `main:${odd}`]))).toEqual({
    "refs/heads/same": "OK",
    [odd]: "OK",
  });
  expect(statuses(await pushFrom(local, "origin", [`:${odd}`]))).toEqual({ [odd]: "OK" });
  expect(await server.refs()).toEqual(await template.server.refs());
});

test("a negative refspec also leaves out a source, and shields a ref from a mirror's pruning", async () => {
  const { local, server } = await pair();
  const renamed = await pushFrom(local, "origin", [
    "refs/heads/*:refs/b/*",
    "^refs/heads/*h",
    "^refs/heads/r*",
    "^refs/heads/same",
  ]);
  expect(statuses(renamed)).toEqual({ "refs/b/main": "OK" });
  await pushFrom(local, "origin", ["^refs/b/*", "^refs/remotes/*"], { mirror: true });
  expect(await server.refs()).toEqual({ ...(await local.refs("refs/heads", "refs/tags")), "refs/b/main": tip });
});

test("a shallow linked work tree pushes what joins the remote's history, and nothing else", async () => {
  const [{ server }, empty] = [await pair(), await owner.init("--bare")];
  await template.local.git("push", server.dir, "main");
  const shallow = await owner.clone(`file://${server.dir}`, "--depth=1");
  const linked = owner.repo(box.path("linked"));
  await shallow.git("worktree", "add", "-b", "work", linked.dir);
  const id = await linked.commit();
  expect((await pushFrom(linked, "origin", ["HEAD"])).ok).toBe(true);
  expect(await server.rev("work")).toBe(id);
  expect((await pushFrom(linked, empty.dir, ["HEAD"])).updates[0].message).toBe("shallow update not allowed");
});

test("the pre-push hook gets what git gives it, and can stop the push", async () => {
  const { local, server } = await pair();
  const log = box.path("log");
  await local.write(".git/hooks/pre-push", `{ echo $1 $2; cat; } >${log}; echo not today >&2; exit 1`, HOOK);
  await local.tryGit("push", "origin", "main", ":gone");
  const expected = (await readFile(log, "utf8")).split("\n").sort();
  const result = await pushFrom(local, "origin", ["main", ":gone"]);
  expect((await readFile(log, "utf8")).split("\n").sort()).toEqual(expected);
  expect(result).toMatchObject({ ok: false, messages: "not today\n" });
  expect(await server.rev("main")).toBe(root);
  expect((await pushFrom(local, "origin", ["main"], { verify: false })).ok).toBe(true);
});

test("a lease holds for a request that leaves its own undefined", async () => {
  const { local } = await pair();
  const request = { remoteName: "refs/heads/main", newObjectId: tip, force: true, expectedOldObjectId: undefined };
  const pushed = await pushFrom(local, "origin", [request], { forceWithLease: { main: tip } });
  expect(statuses(pushed)).toEqual({ "refs/heads/main": "REJECTED_REMOTE_CHANGED" });
});

describe("without refspecs, a push does as git push does", () => {
  const upstream = (name, remote = "origin") => ({
    "branch.main.remote": remote,
    "branch.main.merge": `refs/heads/${name}`,
  });
  test.each([
    [{}, false],
    [{ "push.autoSetupRemote": "true" }, true],
    [upstream("main"), true],
    [upstream("same"), false],
    [upstream("same", "elsewhere"), true],
    [{ "push.default": "upstream", ...upstream("same") }, true],
    [{ "push.default": "upstream", ...upstream("same", "elsewhere") }, false],
    [{ "push.default": "current" }, true],
    [{ "push.default": "matching" }, false],
    [{ "push.default": "nothing", ...upstream("main") }, false],
  ])("%o", async (config, succeeds) => {
    const [ours, theirs] = [await pair(config), await pair(config)];
    const { code } = await theirs.local.tryGit("push", "origin");
    const result = await pushFrom(ours.local, "origin").catch((error) => {
      expect(error.code).toBe("INVALID_REFSPEC");
      return { ok: false };
    });
    expect([result.ok, code === 0]).toEqual([succeeds, succeeds]);
    expect(await ours.server.refs()).toEqual(await theirs.server.refs());
  });
});

describe("bad input", async () => {
  const { local, server } = await pair();
  await local.git("tag", "same");
  test.each([
    [[], {}, "INVALID_REFSPEC"],
    [["main"], { force: true, forceWithLease: new Map([["main", tip]]) }, "INVALID_ARGUMENT"],
    [["main"], { force: true, forceWithLease: `main:${tip}` }, "INVALID_ARGUMENT"],
    [["nonesuch"], {}, "INVALID_REFSPEC"],
    [["same"], {}, "INVALID_REFSPEC"],
    [["main~1:short"], {}, "INVALID_REFSPEC"],
    [["main:x", "fresh:x"], {}, "INVALID_REFSPEC"],
    [[":nonesuch"], {}, "REMOTE_REF_NOT_FOUND"],
    [["main"], { mirror: true }, "INVALID_REFSPEC"],
    [["+rewritten"], { forceWithLease: { rewriten: root } }, "INVALID_ARGUMENT"],
    [["main"], { pushOptions: ["x"] }, "NOT_SUPPORTED"],
    [["main"], { timeout: -1 }, "INVALID_SETTING"],
  ])("%j with %j is %s", async (specs, options, code) => {
    await expect(pushFrom(local, "origin", specs, options)).rejects.toMatchObject({ code });
    expect(await server.refs()).toEqual(await template.server.refs());
  });
});

test("a connection refuses an id of the other hash's length", async () => {
  const [local, server] = [
    await owner.init("--object-format=sha256"),
    await owner.init("--bare", "--object-format=sha256"),
  ];
  const newObjectId = (await local.commit()).slice(0, 40);
  await using transport = await Transport.open(await Repository.open(local.dir, { env: owner.env }), server.dir, {
    env: owner.env,
  });
  await using connection = await transport.openPush();
  await expect(connection.push([{ remoteName: "refs/heads/main", newObjectId }])).rejects.toMatchObject({
    code: "INVALID_ARGUMENT",
  });
});
