// Partial clones. The oracle is git fetch --filter, run with the git on the PATH.
import { readdir, readFile } from "node:fs/promises";
import { basename } from "node:path";
import { afterAll, expect, test } from "vitest";
import { FetchConnection, ProtocolRegistry, TestProtocol, URIish } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { gitDaemon, httpBackend } from "./servers.js";
import { expectClean, fetchInto, opened, pushFrom, via } from "./support.js";

const box = await sandbox();
const [host, owner] = [await box.user("host", { key: false }), await box.user("owner", { key: false })];
const ALL = "+refs/heads/*:refs/remotes/origin/*";
const BIG = "big\n".repeat(1000);

async function newServer({ allowFilter = true } = {}) {
  const server = await host.init();
  await server.commit("first", { "deep/big": BIG, small: "1\n" });
  await server.commit("second", { small: "2\n" });
  await server.git("tag", "-a", "-m", "v1", "v1");
  await server.git("config", "uploadpack.allowFilter", `${allowFilter}`);
  return server;
}
const shared = await newServer();
const http = await httpBackend(host, box.dir, { login: "token:x-oauth-basic" });
afterAll(http.close);

async function withOrigin(url) {
  const local = await owner.init();
  await local.git("remote", "add", "origin", url);
  return local;
}
const missingIn = async (repo) =>
  (await repo.git("rev-list", "--objects", "--all", "--missing=print")).match(/^\?.*/gm) ?? [];
async function stateOf(repo) {
  await repo.fsck();
  const packs = await readdir(`${repo.dir}/.git/objects/pack`);
  return {
    refs: await repo.refs("refs/remotes/origin/main", "refs/tags"),
    config: await repo.git("config", "--local", "--list"),
    missing: (await missingIn(repo)).sort(),
    promised: packs.some((file) => file.endsWith(".promisor")),
  };
}

test.each([
  { filter: "blob:none" },
  { filter: "blob:limit=1k" },
  { filter: "tree:0" },
  { filter: "combine:blob:limit=1k+tree:2" },
  { filter: "blob:none", depth: 1 },
  { filter: "blob:none", remote: "file" },
  { filter: "tree:1", remote: "relative" },
  { filter: "blob:none", remote: "short:" },
  { filter: "blob:none", allowFilter: false },
])("%j leaves what git leaves, now and at the next fetch", async ({ filter, depth, remote, allowFilter }) => {
  const server = await newServer({ allowFilter });
  const name = { file: `file://${server.dir}`, relative: `../${basename(server.dir)}` }[remote] ?? remote ?? "origin";
  const [ours, theirs, warnings] = [await withOrigin(server.dir), await withOrigin(server.dir), []];
  for (const repo of [ours, theirs]) await repo.git("config", `url.file://${server.dir}.insteadOf`, "short:");
  await theirs.git("fetch", `--filter=${filter}`, ...(depth ? [`--depth=${depth}`] : []), name, ALL);
  const monitor = { warning: (text) => warnings.push(text) };
  expect((await fetchInto(ours, name, [ALL], { filter, depth, monitor })).ok).toBe(true);
  expect(await stateOf(ours)).toEqual(await stateOf(theirs));
  expect([(await missingIn(ours)).length > 0, warnings.length]).toEqual(allowFilter === false ? [false, 1] : [true, 0]);

  await server.git("tag", "-a", "-m", "late", "late");
  await server.commit("third", { small: "3\n", other: `${BIG}!` });
  await theirs.git("fetch", name, ALL);
  const traced = ours.withEnv({ GIT_TRACE: box.path("trace") });
  for (const changes of [2, 0]) expect((await fetchInto(traced, name, [ALL])).updates).toHaveLength(changes);
  expect(
    (await readFile(traced.env.GIT_TRACE, "utf8")).match(/built-in: git pack-objects .*--stdout/g).length,
  ).toBeLessThan(3);
  expect(await stateOf(ours)).toEqual(await stateOf(theirs));
  await ours.git("gc", "--quiet");
  expect(await ours.git("show", "origin/main:deep/big")).toBe(BIG.trimEnd());
  expectClean(ours);
});

test("every protocol of git's own takes a filter, and git can fetch the rest from it", async () => {
  const protocol = new TestProtocol();
  const remotes = [
    [shared.dir],
    [URIish.parse(`file://${shared.dir}`)],
    [`${(await gitDaemon(host, box.dir)).url}/${basename(shared.dir)}`],
    [`${http.url.replace("//", "//token:x-oauth-basic@")}/${basename(shared.dir)}`],
    [protocol.register(null, await opened(shared)), { registry: new ProtocolRegistry([protocol]) }],
  ];
  for (const [remote, options] of remotes) {
    const local = (await owner.init()).withEnv({ GIT_TRACE: box.path("trace") });
    await via(local, remote, (transport) => transport.fetch([ALL], { filter: "blob:none" }), options);
    expect(await readFile(local.env.GIT_TRACE, "utf8")).not.toMatch(/git (config|remote-http) .*token/);
    expect((await stateOf(local)).missing).toHaveLength(3);
    expect(await local.git("show", "origin/main:small")).toBe("2");
  }
});

test("a connection takes a filter, and fetches a missing object by its id", async () => {
  const local = await withOrigin(shared.dir);
  const take = (id, options) =>
    via(local, "origin", async (origin) => (await origin.openFetch()).fetch([id], [], options));
  await take(await shared.rev("main"), { filter: "blob:none" });
  await local.git("update-ref", "refs/kept", await shared.rev("main"));
  expect((await stateOf(local)).missing).toHaveLength(3);
  await take(await shared.rev("main:small"));
  await fetchInto(local, "origin", [await shared.rev("main:deep/big")]);
  expect((await stateOf(local)).missing).toHaveLength(1);
});

test("a filter is recorded though nothing is new, the first one stays, and false turns it off", async () => {
  const server = await newServer();
  const [ours, theirs] = [await owner.clone(server.dir), await owner.clone(server.dir)];
  for (const filter of ["blob:none", "blob:limit=1", false]) {
    await theirs.git("fetch", filter ? `--filter=${filter}` : "--no-filter", "origin");
    await fetchInto(ours, "origin", [], { filter });
    const [{ promised: _, ...state }, expected] = [await stateOf(ours), await stateOf(theirs)];
    expect(expected).toMatchObject(state);
    await server.commit();
  }
});

test("a tag of a blob that was left out starts no lazy fetch", async () => {
  const server = await newServer();
  const local = await withOrigin(server.dir);
  await server.git("tag", "-a", "-m", "blob", "of-blob", "main:deep/big");
  await server.git("tag", "light", "main:small");
  await fetchInto(local, "origin", [], { filter: "blob:none" });
  await server.commit();
  expect((await fetchInto(local, "origin")).ok).toBe(true);
  expect((await stateOf(local)).missing).toHaveLength(4);
});

test("a partial clone takes bundles, other servers and vaults, and pushes", async () => {
  const [server, { url }] = [await newServer(), await box.store("dir")];
  const bundle = box.path("bundle");
  for (const [remote, publish] of [
    [bundle, () => server.git("bundle", "create", bundle, "main~..main")],
    [`file://${server.dir}`, () => {}],
    [url, () => server.git("-c", "packhorse.gpg=false", "push", url, "main")],
  ]) {
    const local = await withOrigin(server.dir);
    await fetchInto(local, "origin", [], { filter: "blob:none" });
    // It travels as a delta against a blob that was left out.
    const id = await server.commit(remote, { "deep/big": `${BIG}${remote}`, [basename(remote)]: "new" });
    await publish();
    await via(local, remote, (transport) => transport.fetch(["main:copy"]), { gpg: false });
    expect(await local.rev("copy")).toBe(id);
    await local.fsck();
    const target = await owner.init("--bare");
    expect((await pushFrom(local, target.dir, ["copy:refs/heads/main"])).ok).toBe(true);
    await target.fsck();
  }
});

test("a bundle, a vault and a plug-in warn once, and send everything", async () => {
  const [bundle, { url }] = [box.path("bundle"), await box.store("dir")];
  await shared.git("bundle", "create", bundle, "--all");
  await shared.git("-c", "packhorse.gpg=false", "push", "--tags", url, "main");
  for (const remote of [bundle, url]) {
    const local = await withOrigin(remote);
    const { config } = await stateOf(local);
    for (let round = 0; round < 2; round++) {
      const warnings = [];
      const options = { filter: "blob:none", monitor: { warning: (text) => warnings.push(text) } };
      const { messages } = await via(local, "origin", (transport) => transport.fetch([], options), { gpg: false });
      expect([messages, warnings.join()].map((text) => text.match(/filter is ignored/g).length)).toEqual([1, 1]);
      expect(await stateOf(local)).toMatchObject({ config, missing: [], promised: false });
    }
  }
  class Plain extends FetchConnection {
    fetchObjects = async (_want, _have, options) => expect(options.filter).toBeUndefined();
  }
  const connection = new Plain([]);
  await connection.fetch([], [], { filter: "tree:0" });
  expect(connection.getMessages()).toContain("filter is ignored");
});

// git fetch itself starts processes without end here. Only a git that knows GIT_NO_LAZY_FETCH can be kept from that.
test("a shallow server is refused with a filter too, and so is a filter that the server bans", async ({ skip }) => {
  const probe = await owner.clone(`file://${shared.dir}`, "--filter=blob:none", "--bare");
  const lazy = await probe.run("git", ["show", "main:small"], { env: { GIT_NO_LAZY_FETCH: "1" } });
  skip(lazy.code === 0, "this git cannot turn lazy fetches off");
  const [server, local] = [await host.clone(`file://${shared.dir}`, "--depth=1"), await owner.init()];
  await server.git("config", "uploadpack.allowFilter", "true");
  await server.git("config", "uploadpackfilter.tree.allow", "false");
  const signal = AbortSignal.timeout(20_000);
  await expect(fetchInto(local, server.dir, [ALL], { filter: "blob:none", signal })).rejects.toThrow(/is shallow/);
  await expect(fetchInto(local, server.dir, [ALL], { filter: "tree:0" })).rejects.toMatchObject({
    code: "NOT_SUPPORTED",
  });
  expect(await local.refs()).toEqual({});
});

test.each([
  "",
  "blob",
  "blob:limit=x",
  "tree:-1",
  "combine:",
  "combine:blob:none+x",
  "--all",
  "blob:none\n",
  true,
  null,
])("the filter %j is refused before anything changes", async (filter) => {
  const before = await shared.git("config", "--local", "--list");
  await expect(fetchInto(shared, ".", [], { filter })).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  expect(await shared.git("config", "--local", "--list")).toBe(before);
});
