import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { expectFailure, upload } from "../layouts/other-tools.js";
import { STORE_KINDS, sandbox } from "../support/index.js";

const ERROR_PAGE = "<!DOCTYPE html><html><body>Not found</body></html>";
const box = await sandbox();
const owner = await box.user("owner", { key: false });
const looseKey = (id) => `objects/${id.slice(0, 2)}/${id.slice(2)}`;
const isPack = (path) => path.endsWith(".pack");

/** A repository and a bare one behind it. Each `pack()` moves what is loose there into one more pack. */
async function withBare(...initArgs) {
  const [repo, bare] = [await owner.init(...initArgs), await owner.init("--bare", ...initArgs)];
  const send = () => repo.git("push", "--quiet", "--mirror", bare.dir);
  const pack = (...config) => send().then(() => bare.git(...config, "repack", "--quiet", "-d"));
  return { repo, bare, send, pack };
}

/** A bare repository of two commits, packed with its refs and copied to a store. */
async function published(kind = "s3", options = {}) {
  const [{ repo, bare, pack }, store] = [await withBare(), await box.store(kind, options)];
  const base = await repo.commit();
  const id = await repo.commit();
  await repo.git("branch", "topic");
  await pack();
  await bare.git("pack-refs", "--all");
  await upload(store, bare.dir);
  await repo.git("remote", "add", "origin", store.url);
  await repo.git("config", "remote.origin.gpg", "false");
  return { repo, store, base, id };
}

/** The store's files as a bare repository, for stock git to judge. */
async function download(store) {
  const bare = await owner.init("--bare");
  for (const path of await store.list()) await bare.write(path, await store.read(path));
  await bare.fsck();
  return bare;
}

describe.each(STORE_KINDS)("on %s", (kind) => {
  test("a copied bare repository shows and clones as the original does", async () => {
    const [{ repo, bare, send, pack }, store] = [await withBare(), await box.store(kind)];
    await repo.commit("first", { "a/b/c": "deep" });
    await repo.git("tag", "--annotate", "--message=packed", "packed");
    await repo.git("tag", "blob", "HEAD:a/b/c");
    await pack("-c", "pack.indexVersion=1");
    await repo.git("update-index", "--add", "--cacheinfo", `160000,${"1".repeat(40)},module`);
    await repo.git("commit", "--message=module");
    await pack();
    await bare.git("pack-refs", "--all");
    await repo.commit("loose", { "a/b/d": "deeper" });
    for (const name of ["ünï/cöde+x", "lost+found/work"]) await repo.git("branch", name);
    await send();
    await bare.git("symbolic-ref", "refs/heads/alias", "refs/heads/main");
    await upload(store, bare.dir);
    const clutter = { ".DS_Store": "x", "Thumbs.db": "x", "main.lock": "x", loop: "ref: refs/heads/loop\n" };
    for (const [name, text] of Object.entries(clutter)) await store.write(`refs/heads/${name}`, text);

    expect(await repo.remoteRefs(store.url)).toEqual(await repo.remoteRefs(bare.dir));
    const clone = await owner.clone(store.url, "--mirror", "--config", "transfer.fsckObjects=true");
    expect(await clone.refs()).toEqual(await bare.refs());
    await clone.fsck();
  });

  test("layout=walk creates a repository that git reads, and tags follow on a fetch", async () => {
    const [repo, store] = [await owner.init("--initial-branch=work"), await box.store(kind)];
    await repo.commit();
    await repo.git("remote", "add", "origin", store.url);
    await repo.git("config", "remote.origin.layout", "walk");
    expectFailure(await repo.tryGit("push", "origin", "work"), "remote.origin.gpg false", "PLAINTEXT_REFUSED");
    expect(await store.list()).toEqual([]);
    await repo.git("config", "remote.origin.gpg", "false");
    await repo.git("push", "origin", "work", "work:a/b");
    const clone = await owner.clone(store.url);
    await repo.git("tag", "--annotate", "--message=old", "old");
    const id = await repo.commit();
    await repo.git("push", "origin", "work", "old", ":a/b", "work:refs/heads/a");
    await clone.git("pull", "--prune");
    const expected = { "refs/heads/work": id, "refs/tags/old": await repo.rev("old") };
    expect(await clone.refs("refs/heads", "refs/tags")).toEqual(expected);

    const bare = await download(store);
    expect(await bare.refs()).toEqual({ ...expected, "refs/heads/a": id });
    expect(await bare.git("symbolic-ref", "HEAD")).toBe("refs/heads/work");
    await bare.git("update-server-info", "--force");
    expect(String(await store.read("info/refs"))).toBe(await readFile(join(bare.dir, "info/refs"), "utf8"));
  });
});

describe("fetching", () => {
  test("only the packs that are needed are downloaded, and many become one", async () => {
    const [{ repo, bare, pack }, store] = [await withBare(), await box.store("s3")];
    for (let count = 0; count < 6; count++) await repo.commit().then(() => pack());
    await upload(store, bare.dir);
    const clone = await owner.clone(store.url);
    expect(await clone.git("count-objects", "-v")).toContain("packs: 1\n");

    const id = await repo.commit();
    await repo.git("tag", "--annotate", "--message=unpeeled", "unpeeled");
    await bare.git("config", "repack.updateServerInfo", "false");
    await pack();
    await upload(store, bare.dir);
    const { requests } = await box.proxy.meter(() => clone.git("pull"));
    expect(requests.filter(({ path }) => isPack(path))).toHaveLength(1);
    expect([await clone.rev("HEAD"), await clone.rev("unpeeled^{}")]).toEqual([id, id]);
  });

  test("a tag is found in a pack of its own, before the commit that it points to", async () => {
    const [{ repo, bare, pack }, store] = [await withBare(), await box.store("dir")];
    const id = await repo.commit();
    await pack();
    await repo.git("tag", "--annotate", "--message=alone", "alone");
    await pack();
    await upload(store, bare.dir);
    const empty = await owner.init("--bare");
    await empty.git("fetch", store.url, "tag", "alone");
    expect(await empty.rev("alone^{}")).toBe(id);
  });

  test("a shallow clone deepens, and SHA-256 works", async () => {
    const [{ repo, bare, pack }, store] = [await withBare("--object-format=sha256"), await box.store("dir")];
    for (let count = 0; count < 3; count++) await repo.commit().then(() => pack());
    await upload(store, bare.dir);
    const clone = await owner.clone(store.url, "--depth=1");
    expect(await clone.git("rev-list", "--count", "HEAD")).toBe("1");
    await clone.git("fetch", "--unshallow");
    expect(await clone.git("rev-list", "--count", "HEAD")).toBe("3");
    await clone.fsck();
    const other = await owner.init();
    await other.commit();
    expectFailure(await other.tryGit("-c", "packhorse.gpg=false", "push", store.url, "main:other"), "sha256");
  });

  test("an error page counts as missing, and a damaged file is named unless another has the object", async () => {
    const [{ repo, bare, send, pack }, store] = [await withBare(), await box.store("dir")];
    const [base, id] = [await repo.commit(), await repo.commit()];
    await send();
    const wrong = await readFile(join(bare.dir, looseKey(base)));
    await pack();
    await upload(store, bare.dir);
    for (const path of [looseKey(id), "packed-refs", "objects/info/alternates"]) await store.write(path, ERROR_PAGE);
    expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(id);
    await store.write(looseKey(id), wrong);
    expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(id);

    const empty = await owner.init("--bare");
    const [index, packFile] = await store
      .list("objects/pack/pack-")
      .then((all) => all.filter((path) => /idx|pack$/.test(path)));
    for (const path of [packFile, index]) {
      await store.write(path, (await store.read(path)).subarray(0, -9));
      expectFailure(await empty.tryGit("fetch", store.url, "main"), path, looseKey(id), "DAMAGED_FILE");
    }
    await Promise.all([store.delete(index), store.delete(looseKey(id))]);
    expectFailure(await empty.tryGit("fetch", store.url, "main"), id, "MISSING_OBJECT");
    await store.write("refs/heads/broken", ERROR_PAGE);
    expectFailure(await empty.tryGit("ls-remote", store.url), "refs/heads/broken", "DAMAGED_FILE");
  });

  async function forked(kind, parentPrefix, alternates) {
    const [{ repo, bare, pack }, store] = [await withBare(), await box.store(kind, { prefix: "" })];
    await repo.commit();
    await pack();
    const fork = await owner.clone(bare.dir, "--bare", "--shared");
    const id = await repo.commit();
    await repo.git("push", fork.dir, "main");
    await upload(store, bare.dir, parentPrefix);
    await upload(store, fork.dir, "team/fork/");
    await store.write("team/fork/objects/info/alternates", alternates.replace("ABSOLUTE", join(bare.dir, "objects")));
    return { store, id, url: `${store.url}/team/fork` };
  }

  test("alternates lead to a sibling in the bucket, through a cycle, and never out of it", async () => {
    const lines =
      "# comment\r\nABSOLUTE\r\n../../../../other/objects\r\ns3://other/objects\r\n../../middle/objects/\r\n";
    const { store, id, url } = await forked("s3", "parent/", lines);
    await store.write("team/middle/objects/info/alternates", "../../fork/objects\n.\n");
    const { result, requests } = await box.proxy.meter(() => owner.tryGit("clone", url, box.path()));
    expectFailure(result, "MISSING_OBJECT", "../../../../other/objects is not a relative path that stays inside");
    expect(requests.filter(({ bucket }) => bucket !== store.bucket)).toEqual([]);
    await store.write("team/middle/objects/info/alternates", "../../fork/objects\n../../../parent/objects\n");
    expect(await (await owner.clone(url)).rev("HEAD")).toBe(id);
  });

  test("in a folder, alternates stay inside the repository", async () => {
    const outside = await forked("dir", "team/parent/", "ABSOLUTE\n../../parent/objects\n");
    expectFailure(
      await owner.tryGit("clone", outside.url, box.path()),
      "MISSING_OBJECT",
      "stays inside the repository",
    );
    const inside = await forked("dir", "team/fork/base/", "../base/objects\n");
    expect(await (await owner.clone(inside.url)).rev("HEAD")).toBe(inside.id);
  });
});

describe("pushing", () => {
  test("files are written in JGit's order, refs conditionally", async () => {
    const [repo, store] = [await owner.init(), await box.store("s3")];
    await repo.commit();
    const push = () => repo.git("-c", "packhorse.layout=walk", "-c", "packhorse.gpg=false", "push", store.url, "main");
    const writes = (await box.proxy.meter(push)).requests.filter(({ method }) => method === "PUT");
    expect(writes.map(({ path, conditional }) => [path.replace(/.*?repo\/|-[0-9a-f]{40}/g, ""), conditional])).toEqual([
      ["objects/pack/pack.pack", false],
      ["objects/pack/pack.idx", false],
      ["objects/info/packs", true],
      ["refs/heads/main", true],
      ["HEAD", true],
      ["config", true],
      ["info/refs", true],
    ]);
  });

  test("deleting a ref that is both loose and packed uncovers no old value", async () => {
    const { repo, store, id } = await published();
    await repo.commit();
    await repo.git("push", "origin", "main:topic");
    await repo.git("push", "origin", ":topic");
    expect(await (await download(store)).refs()).toEqual({ "refs/heads/main": id });
    expectFailure(await repo.tryGit("push", "origin", ":main"), "current branch");
    expectFailure(await repo.tryGit("packhorse", "head", "origin", "topic"), "REMOTE_REF_NOT_FOUND");
    expectFailure(await repo.tryGit("push", "--atomic", "origin", "main", "main:two"), "--atomic", "NOT_SUPPORTED");
  });

  test.each([
    ["a packed ref", "main", "refs/heads/main", "main"],
    ["a new ref", "main:new", "refs/heads/new", "main:new"],
    ["a ref that is being deleted", ":topic", "packed-refs", "main:topic"],
  ])("a push that lands meanwhile on %s is kept", async (_, mine, path, theirs) => {
    const { repo, store } = await published();
    const other = await owner.clone(repo.dir, "--config", "packhorse.gpg=false");
    const id = await other.commit();
    await repo.commit();
    box.proxy.rule({ method: "PUT", path, times: 1, before: () => other.git("push", store.url, theirs) });
    expectFailure(await repo.tryGit("push", "--force", "origin", mine), "stale info");
    expect(await (await download(store)).rev(theirs.split(":").at(-1))).toBe(id);
  });

  test("a push that a deletion under way would remove is not acknowledged", async () => {
    const { repo, store, id } = await published();
    await store.write("refs/heads/topic", `${id}\n`);
    const other = await owner.clone(repo.dir, "--config", "packhorse.gpg=false");
    await other.commit();
    const before = async () => expectFailure(await other.tryGit("push", store.url, "main:topic"), "fetch first");
    const rule = box.proxy.rule({ method: "DELETE", path: "repo/refs/heads/topic", times: 1, before });
    await repo.git("-c", "packhorse.timeout=0", "push", "origin", ":topic");
    expect([rule.hits, await store.list("refs/"), await store.list("deleting/")]).toEqual([1, [], []]);
  });

  test("racing pushes to two refs both show in info/refs, and a lost reply is no failure", async () => {
    const { repo, store, id: old } = await published();
    const other = await owner.clone(repo.dir, "--config", "packhorse.gpg=false");
    const [mine, theirs] = [await repo.commit(), await other.commit()];
    box.proxy.rule({ method: "PUT", path: "refs/heads/main", times: 1, lose: true });
    box.proxy.rule({
      method: "PUT",
      path: "info/refs",
      times: 1,
      before: () => other.git("push", store.url, "main:z"),
    });
    await repo.git("push", "origin", "main");
    const expected = `${mine}\trefs/heads/main\n${old}\trefs/heads/topic\n${theirs}\trefs/heads/z\n`;
    expect(String(await store.read("info/refs"))).toBe(expected);
  });

  test("a store without conditional writes is written plainly, with a warning", async () => {
    const { repo, store } = await published("s3", { quirks: { conditions: "reject" } });
    const id = await repo.commit();
    expect((await repo.tryGit("push", "origin", "main")).stderr).toContain("no conditional writes");
    expect(String(await store.read("refs/heads/main"))).toBe(`${id}\n`);
  });

  test("a shallow clone pushes if the remote has the rest, and else not", async () => {
    const { repo, store } = await published("dir");
    const shallow = () => owner.clone(`file://${repo.dir}`, "--depth=1", "--config", "packhorse.gpg=false");
    const behind = await shallow();
    await repo.commit();
    await repo.git("push", "origin", "main", "main:topic");
    const id = await behind.commit();
    await behind.git("push", store.url, "main:refs/heads/behind");

    await repo.commit();
    await repo.commit();
    expectFailure(
      await (await shallow()).tryGit("push", store.url, "main:refs/heads/cut"),
      "shallow update not allowed",
    );
    expect(await (await download(store)).refs("refs/heads/behind", "refs/heads/cut")).toEqual({
      "refs/heads/behind": id,
    });
  });
});
