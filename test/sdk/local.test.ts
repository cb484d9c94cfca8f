import { mkdir, readFile } from "node:fs/promises";
import { basename } from "node:path";
import { expect, test } from "vitest";
import { Repository, Transport } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { expectClean, fetchInto, opened, pushFrom, via } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const server = await owner.init();
const id = await server.commit();
await server.git("tag", "-a", "-m", "v1", "v1");
const namesAt = (repo, url, ...args) =>
  via(repo, url, async (transport) => (await transport.openFetch(...args)).getRefs().map((ref) => ref.name));

test("a path starts at the work tree, and may lack .git or start with a dash", async () => {
  const local = await owner.init();
  await local.git("clone", "--quiet", "--bare", "--", server.dir, "-x 'y.git");
  await server.git("worktree", "add", "--detach", `${local.dir}/linked`);
  await mkdir(`${local.dir}/deep`);
  for (const url of [`../${basename(server.dir)}`, "-x 'y", `file://${local.dir}/-x%20'y.git`, "linked"]) {
    const { advertisedRefs } = await fetchInto(owner.repo(`${local.dir}/deep`), url);
    expect(advertisedRefs[0]).toMatchObject({ name: "HEAD", objectId: id });
  }
  await expect(Transport.open(await opened(local), "deep")).rejects.toMatchObject({ code: "NO_REMOTE_REPOSITORY" });
});

test("without a repository, refs can be listed but not fetched", async () => {
  await using transport = await Transport.open(null, server.dir, { env: owner.env });
  const connection = await transport.openFetch();
  expect(connection.getRef("HEAD")).toEqual({ name: "HEAD", objectId: id, target: "refs/heads/main" });
  expect(connection.getRef("refs/tags/v1").peeledObjectId).toBe(id);
  await expect(connection.fetch([id])).rejects.toMatchObject({ code: "NO_LOCAL_REPOSITORY" });
  await expect(transport.openPush()).rejects.toMatchObject({ code: "NO_LOCAL_REPOSITORY" });
});

test("custom programs run, are heard, and inherit nothing of the caller's repository", async () => {
  const [local, target, log] = [await owner.init("--bare"), await owner.init("--bare"), box.path("log")];
  const script = await owner.write("serve", `#!/bin/sh\nenv >>${log}\necho "serving $1" >&2\nexec git "$@"`, {
    mode: 0o755,
  });
  await local.git("remote", "add", "origin", server.dir);
  await local.git("config", "remote.origin.uploadpack", `${script} upload-pack`);
  const inherited = {
    GIT_DIR: local.dir,
    GIT_INDEX_FILE: box.path(),
    GIT_CONFIG_PARAMETERS: "'transfer.hideRefs=refs/heads'",
    GIT_ALTERNATE_OBJECT_DIRECTORIES: `${target.dir}/objects`,
    GIT_GRAFT_FILE: box.path(),
    GIT_NO_REPLACE_OBJECTS: "1",
  };
  const repository = await Repository.fromEnvironment({ env: { ...owner.env, ...inherited } });
  await using source = await Transport.open(repository, "origin");
  expect((await source.fetch()).messages).toContain("serving upload-pack\n");
  await using sink = await Transport.open(repository, target.dir, { receivePack: `${script} receive-pack` });
  expect((await sink.push(["origin/main:refs/heads/main"])).messages).toContain("serving receive-pack\n");
  expect(await target.rev("main")).toBe(id);
  const names = [...Object.keys(inherited), "GIT_WORK_TREE", "GIT_CONFIG", "GIT_CONFIG_COUNT", "GIT_OBJECT_DIRECTORY"];
  expect(await readFile(log, "utf8")).not.toMatch(new RegExp(`^(${names.join("|")})=`, "m"));
});

test.each(["true", "echo hello; sleep 600; :", "no-such-program", "printf 000eERR%snope.\\\\n ' '; :"])(
  "the upload-pack %j is REMOTE_FAILED",
  async (uploadPack) => {
    await expect(via(server, ".", (transport) => transport.openFetch(), { uploadPack })).rejects.toMatchObject({
      code: "REMOTE_FAILED",
    });
    expectClean(server);
  },
);

test.each([0, 40])("a server whose disk fills after %i bytes is quoted, and ours is not blamed", async (bytes) => {
  const script = `#!/bin/sh\n"$@" | head -c ${bytes}; echo "No space left on device" >&2; exit 1`;
  const hook = await owner.write(`full-${bytes}`, script, { mode: 0o755 });
  const uploadPack = `git -c uploadpack.packObjectsHook=${hook} upload-pack`;
  const fetching = via(await owner.init(), server.dir, (transport) => transport.fetch(["main"]), { uploadPack });
  await expect(fetching).rejects.toMatchObject({
    code: "REMOTE_FAILED",
    message: expect.stringContaining("No space left on device"),
  });
});

test("prefixes keep 100,000 other refs out of the listing, except in protocol version 0 or 1", async () => {
  const [crowded, local] = [await owner.clone(server.dir, "--bare"), await owner.init("--bare")];
  const pulls = Array.from({ length: 100_000 }, (_, index) => `${id} refs/pull/${index}/head\n`);
  await crowded.write(
    "packed-refs",
    `${id} refs/heads/main\n${await server.rev("v1")} refs/tags/v1\n${pulls.join("")}`,
  );
  expect(await namesAt(local, crowded.dir, ["main"], "refs/tags/")).toEqual(["refs/heads/main", "refs/tags/v1"]);
  const trace = box.path("trace");
  await fetchInto(local.withEnv({ GIT_TRACE_PACKET: trace }), crowded.dir, ["refs/heads/*:refs/heads/*"]);
  expect(Object.keys(await local.refs())).toEqual(["refs/heads/main", "refs/tags/v1"]);
  expect(await readFile(trace, "utf8")).toMatch(/^(?!.*refs\/pull).*ref-prefix refs\/heads\//s);
  await local.git("config", "protocol.version", "0");
  expect(await namesAt(local, crowded.dir, ["main"])).toHaveLength(100_003);
});

test.each([
  ["a server that knows only version 0", "2", "env -u GIT_PROTOCOL git upload-pack"],
  ["protocol.version 1", "1", undefined],
])("%s still serves a fetch", async (_, version, uploadPack) => {
  const local = await owner.init("--bare");
  await local.git("config", "protocol.version", version);
  const result = await via(local, server.dir, (transport) => transport.fetch(["main:main"]), { uploadPack });
  expect(result.advertisedRefs[0]).toEqual({ name: "HEAD", objectId: id, target: "refs/heads/main" });
  expect(await local.refs()).toEqual(await server.refs());
});

test("protocol.allow holds for paths too", async () => {
  const local = await owner.init("--bare");
  await local.git("config", "protocol.file.allow", "never");
  await expect(namesAt(local, server.dir)).rejects.toMatchObject({ code: "NOT_SUPPORTED" });
});

test("the number of processes does not grow with the number of refs", async () => {
  const counts = [];
  for (const count of [10, 300]) {
    const [source, local, target] = [
      await owner.clone(server.dir, "--bare"),
      await owner.init("--bare"),
      await owner.init("--bare"),
    ];
    await source.write(
      "packed-refs",
      Array.from({ length: count }, (_, index) => `${id} refs/heads/b${index}\n`).join(""),
    );
    const traced = local.withEnv({ GIT_TRACE: box.path("trace") });
    await fetchInto(traced, source.dir, ["refs/*:refs/*"]);
    await pushFrom(traced, target.dir, [], { mirror: true });
    expect(await target.refs()).toEqual(await source.refs());
    counts.push((await readFile(traced.env.GIT_TRACE, "utf8")).match(/built-in:/g).length);
  }
  expect(counts[1]).toBe(counts[0]);
});
