// git, git-lfs, the commands and the SDK, through ssh and an sshd that offers nothing but SFTP.
import { expect, test } from "vitest";
import { startedWorld } from "../git/twins.js";
import { expectFiles, flipByte, lfsUser, publishedLfs } from "../lfs/support.js";
import { fetchInto, processesOf, pushFrom } from "../sdk/support.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await lfsUser(box);

test("git does the same as with a bare repository", async () => {
  const { world, repo } = await startedWorld(box, owner, { kind: "sftp", commits: 2 });
  const other = await world.clone();
  await other.commit();
  await other.git("push", "origin", "main", "main:side");
  await repo.commit();
  await repo.refused("push");
  await repo.git("push", "origin", "+main", ":side");
  await other.git("fetch", "--prune");
  await world.expectSameRefs();
});

test("each command makes one connection and leaves no ssh, and the folder works locally too", async () => {
  const [store, copy, repo] = [await box.store("sftp"), await box.store("sftp"), await owner.init()];
  const once = async (shell, ...args) => {
    store.server.connections = 0;
    const result = await shell.tryGit(...args);
    expect([store.server.connections, processesOf(owner)], `${args}`).toEqual([1, []]);
    return result;
  };
  const succeeds = async (...args) => expect(await once(repo, ...args)).toMatchObject({ code: 0 });
  expect((await once(owner, "clone", store.url, box.path())).stderr).toContain("[NO_REMOTE_REPOSITORY]");
  await repo.commit();
  await repo.git("remote", "add", "origin", store.url);
  await succeeds("push", "origin", "main");
  const id = await repo.commit();
  await repo.git("push", store.local.url, "main");
  const clone = owner.repo(box.path("clone"));
  await succeeds("clone", store.url, clone.dir);
  expect(await clone.rev("HEAD")).toBe(id);
  await succeeds("packhorse", "doctor", "origin");
  await succeeds("packhorse", "gc", "origin", "--expire=now");

  const [part] = await store.list("objects/bundle/");
  await flipByte(store, part);
  expect(await once(repo, "packhorse", "verify", "origin")).toMatchObject({ code: 3 });
  await succeeds("packhorse", "repair", "origin");
  await succeeds("packhorse", "migrate", store.local.url, copy.url);
  expect(await repo.remoteRefs(copy.local.url)).toEqual({ HEAD: id, "refs/heads/main": id });
});

test("LFS files travel", async () => {
  const { store, files } = await publishedLfs(box, owner, "sftp");
  await expectFiles(await owner.clone(store.url), files);
  expect(await store.list("objects/git-lfs/")).not.toEqual([]);
});

test("the SDK takes the URL with and without the prefix", async () => {
  const [store, repo, other] = [await box.store("sftp"), await owner.init(), await owner.init("--bare")];
  const id = await repo.commit();
  await pushFrom(repo, store.uri, ["main"]);
  await fetchInto(other, store.url, ["main:main"]);
  expect(await other.rev("main")).toBe(id);
  expect(processesOf(owner)).toEqual([]);
});
