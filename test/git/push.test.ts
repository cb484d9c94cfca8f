import { describe, expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { ANY_KIND, emptyWorld, startedWorld } from "./twins.js";

const box = await sandbox();
const owner = await box.user();
const start = (options) => startedWorld(box, owner, options);
const names = (refs) => Object.keys(refs).map((name) => name.replace("refs/heads/", ""));

describe("refspecs", () => {
  test("rename, name a commit, use wildcards, exclude and match", async () => {
    const { world, repo, ids } = await start({ commits: 2 });
    await repo.git("push", "origin", "main:copy", `${ids[0]}:refs/heads/old`, "HEAD~1:refs/changes/01/1");
    for (const name of ["topic/one", "topic/two", "topic/private"]) await repo.git("branch", name);
    await repo.git("push", "origin", "refs/heads/topic/*:refs/heads/review/*", "^refs/heads/review/private");
    await repo.commit();
    await repo.git("branch", "copy");
    await repo.git("push", "origin", ":");
    expect(await world.verify()).toMatchObject({ "refs/heads/old": ids[0], "refs/heads/review/two": ids[1] });
  });

  test("push `main`, then `main:copy`", async () => {
    const { world, repo, ids } = await start();
    await repo.git("push", "origin", "main:copy");
    await world.clone("--single-branch", "--branch=copy");
    expect(await world.verify()).toEqual({ "refs/heads/main": ids[0], "refs/heads/copy": ids[0] });
  });

  test("a thousand refs go at once, and away at once", async () => {
    const { world, repo } = await start();
    const id = await repo.commit();
    const input = Array.from({ length: 1000 }, (_, i) => `create refs/many/${i} ${id}\n`).join("");
    await repo.both((side) => side.output("git", ["update-ref", "--stdin"], { input }));
    await repo.git("push", "origin", "refs/many/*:refs/many/*");
    expect(names(await world.verify())).toHaveLength(1001);
    await repo.git("push", "--prune", "origin", "refs/none/*:refs/many/*");
    expect(names(await world.expectSameRefs())).toEqual(["main"]);
  });

  test("any name that git accepts survives", async () => {
    const { world, repo } = await start();
    const odd = [
      "é/日本語/🐎",
      "e\u0301",
      "100%25",
      "%",
      'a"b',
      "it's",
      "a+b&c=d#e",
      "$(x);`y`|<z>",
      "-dash",
      "@",
      "a@b",
    ];
    odd.push("UPPER", "upper", "__proto__", "constructor", "HEAD/x", "nb\u00a0sp", "line\u2028end", "x".repeat(200));
    await repo.git("push", "origin", ...odd.map((name) => `main:refs/heads/${name}`));
    expect(names(await world.verify()).sort()).toEqual(["main", ...odd].sort());
  });

  test("a name that is not UTF-8 keeps its bytes", async () => {
    const { world, repo, ids } = await start();
    const name = Buffer.from("refs/heads/caf\xe9-\xff", "latin1");
    const input = Buffer.concat([Buffer.from("create "), name, Buffer.from(` ${await repo.commit()}\n`)]);
    await repo.both((side) => side.output("git", ["update-ref", "--stdin"], { input }));
    await repo.git("reset", "--hard", ids[0]);
    await repo.git("push", "--all");
    const clone = await world.clone("--mirror");
    expect((await clone.ours.tryGit("show-ref")).bytes).toEqual((await clone.stock.tryGit("show-ref")).bytes);
    expect((await clone.ours.tryGit("show-ref")).bytes.includes(name)).toBe(true);
  });

  test("`x` and `x/y` cannot stand together", async () => {
    const { world, repo } = await start();
    await repo.git("push", "origin", "main:refs/heads/x", "main:refs/heads/p/q");
    await repo.refused("push", "origin", "main:refs/heads/x/y", "main:refs/heads/p", "main:refs/heads/fine");
    expect(names(await world.expectSameRefs())).toEqual(["fine", "main", "p/q", "x"]);
  });

  test("a branch must be a commit, and a ref needs a category", async () => {
    const { world, repo } = await start();
    await repo.git("tag", "--message=annotated", "v1");
    await repo.refused("push", "origin", "main^{tree}:refs/heads/tree");
    await repo.refused("push", "origin", "refs/tags/v1:refs/heads/tag");
    await repo.refused("push", "origin", "main:refs/lonely");
    expect(names(await world.expectSameRefs())).toEqual(["main"]);
  });
});

describe("deletion", () => {
  test("push `a` and `a-b`, then delete `a`", async () => {
    const { world, repo } = await start();
    await repo.commit();
    await repo.git("push", "origin", "main:a", "main:a-b");
    await repo.git("push", "--delete", "origin", "a");
    expect(names(await world.verify())).toEqual(["a-b", "main"]);
  });

  test("a deleted branch can come back, and be built on", async () => {
    const { world, repo } = await start();
    await repo.commit();
    await repo.git("push", "origin", "main:topic");
    await repo.git("push", "origin", ":topic");
    await repo.git("push", "origin", "main:topic/again");
    const id = await repo.commit();
    await repo.git("push", "origin", "main:topic/again");
    expect(await world.verify()).toHaveProperty("refs/heads/topic/again", id);
  });

  test("the default branch cannot be deleted; a missing ref can", async () => {
    const { world, repo } = await start();
    await repo.refused("push", "origin", ":main");
    await repo.git("push", "origin", ":refs/heads/never-was");
    expect(names(await world.expectSameRefs())).toEqual(["main"]);
  });

  test("--mirror, delete a branch, --mirror twice more", async () => {
    const world = await emptyWorld(box, owner);
    const repo = await world.init();
    await repo.commit();
    await repo.git("branch", "doomed");
    await repo.git("tag", "--message=annotated", "v1");
    await repo.git("push", "--mirror");
    await repo.git("branch", "--delete", "doomed");
    await repo.git("push", "--mirror");
    await repo.git("push", "--mirror");
    const refs = names(await world.verify());
    expect(refs).toEqual(expect.arrayContaining(["main", "refs/tags/v1"]));
    expect(refs).not.toContain("doomed");
  });

  test("--prune removes only what the refspec covers", async () => {
    const { world, repo } = await start();
    await repo.git("push", "origin", "main:gone", "main:refs/tags/kept");
    await repo.git("push", "--prune", "origin", "refs/heads/*:refs/heads/*");
    expect(names(await world.expectSameRefs())).toEqual(["main", "refs/tags/kept"]);
  });
});

describe("diverged clones", () => {
  async function diverged() {
    const { world, repo, ids } = await start();
    const late = await world.clone();
    const won = await repo.commit();
    await repo.git("push");
    return { world, late, base: ids[0], won, own: await late.commit() };
  }

  test("the second is refused with `fetch first`, then as a non-fast-forward, and lands after a rebase", async () => {
    const { world, late, won } = await diverged();
    expect(await late.refused("push")).toMatch(/\[rejected\] \(fetch first\)/);
    await late.git("fetch");
    expect(await late.refused("push")).toMatch(/\[rejected\] \(non-fast-forward\)/);
    expect(await world.expectSameRefs()).toEqual({ "refs/heads/main": won });
    await late.git("pull", "--rebase");
    await late.git("push");
    await world.verify();
  });

  test("--force replaces a tip that the pusher never had", async () => {
    const { world, late, own } = await diverged();
    await late.git("push", "--force");
    expect(await world.verify()).toEqual({ "refs/heads/main": own });
  });

  test("`+` forces only its own refspec", async () => {
    const { world, late, won, base } = await diverged();
    await late.git("push", "origin", "main:other");
    await late.refused("push", "origin", `+${base}:other`, "main");
    expect(await world.verify()).toEqual({ "refs/heads/main": won, "refs/heads/other": base });
  });

  test("--force-with-lease holds only for the value named", async () => {
    const { world, late, won, own } = await diverged();
    expect(await late.refused("push", "--force-with-lease")).toMatch(/stale info/);
    await late.refused("push", "--force-with-lease=main:", "origin", "main");
    await late.git("push", "--force-with-lease=new:", "origin", "main:new");
    await late.git("push", `--force-with-lease=main:${won}`, "origin", "main");
    await late.git("push", "--force-with-lease", "origin", ":new");
    expect(await world.verify()).toEqual({ "refs/heads/main": own });
  });

  test("--force overrides a lease, on a deletion too", async () => {
    const { world, late, base, own } = await diverged();
    await late.git("push", "origin", "main:side");
    await late.refused("push", `--force-with-lease=side:${base}`, "origin", ":side");
    await late.git("push", "--force", `--force-with-lease=side:${base}`, "origin", ":side");
    await late.git("push", "--force", `--force-with-lease=main:${base}`, "origin", "main");
    expect(await world.expectSameRefs()).toEqual({ "refs/heads/main": own });
  });

  test("--force-if-includes wants the remote's tip to have been in the branch", async () => {
    const { world, late, own } = await diverged();
    await late.git("fetch");
    await late.refused("push", "--force-with-lease", "--force-if-includes");
    await late.git("reset", "--hard", "origin/main");
    await late.git("reset", "--hard", own);
    await late.git("push", "--force-with-lease", "--force-if-includes");
    expect(await world.verify()).toEqual({ "refs/heads/main": own });
  });

  test("--atomic lands all or nothing; without it, the good refs land", async () => {
    const { world, late } = await diverged();
    await late.refused("push", "--atomic", "origin", "main", "main:extra");
    await late.refused("push", "--atomic", "origin", ":main", "main:extra");
    expect(names(await world.expectSameRefs())).toEqual(["main"]);
    await late.refused("push", "origin", "main", "main:extra");
    await late.git("push", "--atomic", "origin", "+main", ":extra", "main:more");
    expect(names(await world.verify())).toEqual(["main", "more"]);
  });

  test("--dry-run gives the verdict and stores nothing", async () => {
    const { world, late } = await diverged();
    const before = [await world.store.list(), await world.store.read("manifest")];
    await late.refused("push", "--dry-run");
    await late.git("push", "--dry-run", "--force", "origin", "main", "main:new");
    expect([await world.store.list(), await world.store.read("manifest")]).toEqual(before);
  });
});

describe("the default branch", () => {
  test("is the first branch pushed, whatever its name, and stays so", async () => {
    const { world, repo } = await start({ branch: "trunk/é" });
    await repo.git("push", "origin", "HEAD:refs/heads/main", "HEAD:refs/heads/master");
    await world.expectSameRefs();
    expect(await (await world.clone()).git("branch", "--show-current")).toBe("trunk/é");
  });

  test("is the pusher's own, if several come first", async () => {
    const world = await emptyWorld(box, owner, { branch: "work" });
    const repo = await world.init();
    await repo.commit();
    await repo.git("branch", "aaa");
    await repo.git("push", "--all");
    expect(names(await world.expectSameRefs())).toEqual(["aaa", "work"]);
  });

  test("waits for a branch, if a tag comes first", async () => {
    const world = await emptyWorld(box, owner, { branch: "later" });
    const repo = await world.init();
    await repo.commit();
    await repo.git("push", "origin", "HEAD:refs/tags/v0");
    await world.expectSameRefs();
    await repo.git("push", "origin", "later");
    expect(names(await world.verify())).toEqual(["later", "refs/tags/v0"]);
  });
});

describe("beyond a bare repository", () => {
  async function alone() {
    const repo = await owner.init();
    const store = await box.store(ANY_KIND);
    await repo.git("remote", "add", "origin", store.url);
    return { repo, store, id: await repo.commit() };
  }

  test("an atomic push may delete `a` and create `a/b`", async () => {
    const { repo, id } = await alone();
    await repo.git("push", "origin", "main", "main:a");
    await repo.git("push", "--atomic", "origin", "main:refs/heads/a/b", ":a");
    expect(await repo.remoteRefs()).toEqual({ HEAD: id, "refs/heads/main": id, "refs/heads/a/b": id });
  });

  test("a dry run creates no vault", async () => {
    const { repo, store } = await alone();
    await repo.git("push", "--dry-run", "origin", "main");
    expect(await store.list()).toEqual([]);
  });

  test.each([
    ["--signed", /signed/],
    ["--push-option=x", /push.option/],
  ])("%s says that it is not supported", async (option, message) => {
    const { repo, store } = await alone();
    const { code, stderr } = await repo.tryGit("push", option, "origin", "main");
    expect(stderr).toMatch(message);
    expect(code).not.toBe(0);
    expect(await store.list()).toEqual([]);
  });
});
