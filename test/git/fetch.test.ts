import { describe, expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { emptyWorld, gitIsAtLeast, startedWorld } from "./twins.js";

const box = await sandbox();
const owner = await box.user();
const start = (options) => startedWorld(box, owner, options);
const tagsOf = async (twin) => (await twin.git("tag")).split("\n").filter(Boolean);

describe("fetch", () => {
  test("follows new, moved, rewound and deleted branches", async () => {
    const { world, repo, ids } = await start({ commits: 2 });
    await repo.git("push", "origin", "main:doomed", "main:rewound");
    const clone = await world.clone();
    const tip = await repo.commit();
    await repo.git("push", "origin", "main", "main:new", ":doomed", `+${ids[0]}:rewound`);
    await clone.git("fetch", "--dry-run");
    await clone.git("pull", "--prune");
    expect(await clone.git("rev-parse", "HEAD", "origin/rewound")).toBe(`${tip}\n${ids[0]}`);
    await clone.refused("fetch", "origin", "no-such-branch");
    await clone.ours.fsck();
  });

  test("takes one ref, or a tip's id, into FETCH_HEAD", async () => {
    const { world, repo } = await start();
    const [byName, byId] = [await world.clone(), await world.clone()];
    const id = await repo.commit();
    await repo.git("push", "origin", "main:refs/pull/1/head");
    await byName.git("fetch", "origin", "pull/1/head");
    await byId.git("fetch", "origin", id);
    for (const clone of [byName, byId]) expect(await clone.git("rev-parse", "FETCH_HEAD^{commit}")).toBe(id);
  });

  test("brings back what the clone has since pruned", async () => {
    const { world, repo } = await start();
    const id = await repo.commit();
    await repo.git("push", "origin", "main:topic");
    const clone = await world.clone();
    await clone.git("update-ref", "-d", "refs/remotes/origin/topic");
    await clone.git("reflog", "expire", "--expire=now", "--all");
    await clone.git("gc", "--prune=now");
    await clone.refused("cat-file", "-e", id);
    await clone.git("fetch");
    await clone.ours.fsck();
  });

  test("joins unrelated histories and merges", async () => {
    const { world, repo } = await start();
    const other = await world.init();
    await other.commit();
    await other.git("push", "origin", "main:unrelated");
    await repo.git("fetch");
    await repo.git("merge", "--allow-unrelated-histories", "--message=join", "origin/unrelated");
    await repo.git("push");
    await other.git("pull", "--ff-only", "origin", "main");
    await world.verify();
  });

  test("a single-branch clone gets one branch and its tags, and can widen", async () => {
    const { world, repo } = await start();
    await repo.git("tag", "--message=on main", "on-main");
    await repo.git("switch", "--create", "side");
    await repo.commit();
    await repo.git("tag", "--message=on side", "on-side");
    await repo.git("switch", "main");
    await repo.commit();
    await repo.git("push", "origin", "--tags", "main", "side");
    const clone = await world.clone("--single-branch");
    await clone.git("fetch");
    expect(await tagsOf(clone)).toEqual(["on-main"]);
    await clone.git("remote", "set-branches", "origin", "*");
    await clone.git("fetch");
    expect(await tagsOf(clone)).toEqual(["on-main", "on-side"]);
    await clone.ours.fsck();
  });

  test("notes travel", async () => {
    const { world, repo } = await start();
    await repo.git("notes", "add", "--message=reviewed");
    await repo.git("push", "origin", "refs/notes/*");
    const clone = await world.clone();
    await clone.git("fetch", "origin", "refs/notes/*:refs/notes/*");
    expect(await clone.git("notes", "show")).toBe("reviewed");
  });

  test("a replace ref does not hide history from a push", async () => {
    const { world, repo, ids } = await start();
    const [, tip] = await repo.commits(2);
    await repo.git("replace", "--graft", tip, ids[0]);
    await repo.git("push");
    expect(await (await world.clone()).git("rev-list", "--count", "HEAD")).toBe("3");
    await repo.git("push", "origin", "refs/replace/*");
    await world.verify();
  });
});

describe("tags", () => {
  test("every kind is pushed, advertised with its peeled id, and cloned", async () => {
    const { world, repo } = await start({ commits: 2 });
    const blob = await repo.both((side) => side.output("git", ["hash-object", "-w", "--stdin"], { input: "loose" }));
    const targets = { old: "main~1", tip: "main", tree: "main^{tree}", blob: blob[0] };
    for (const [name, target] of Object.entries(targets)) {
      await repo.git("tag", `light-${name}`, target);
      await repo.git("tag", "--message=annotated", `annotated-${name}`, target);
    }
    await repo.git("tag", "--message=nested", "nested", "annotated-old");
    await repo.ours.git("tag", "--sign", "--message=signed", "signed");
    await repo.stock.git("fetch", repo.ours.dir, "tag", "signed");
    const early = await world.clone();
    await repo.git("push", "--tags");
    await world.verify();
    await early.git("fetch", "--tags");
    expect(await tagsOf(early)).toHaveLength(10);
    await early.git("verify-tag", "signed");
  });

  test.each([
    ["an old commit", "main~1"],
    ["an old tree", "main~1^{tree}"],
  ])("a lone tag on %s brings its history", async (_, target) => {
    const { world, repo } = await start({ commits: 2 });
    await repo.git("tag", "--message=annotated", "annotated", target);
    await repo.git("push", "origin", "annotated");
    await repo.git("push", "origin", `${target}:refs/tags/light`);
    for (const name of ["annotated", "light"]) {
      const empty = await world.init();
      await empty.git("fetch", "--no-tags", "origin", "tag", name);
      await empty.ours.fsck();
    }
  });

  test("a fetch follows the tags of what it brings, and no others", async () => {
    const { world, repo, ids } = await start();
    const [clone, tagless] = [await world.clone(), await world.clone("--no-tags")];
    await repo.commit();
    await repo.git("tag", "--message=new", "new");
    await repo.git("tag", "--message=old", "old", ids[0]);
    await repo.git("tag", "light");
    await repo.git("switch", "--detach");
    await repo.commit();
    await repo.git("tag", "--message=astray", "astray");
    await repo.git("push", "--tags", "origin", "main");
    await clone.git("fetch");
    await tagless.git("fetch");
    expect(await tagsOf(clone)).toEqual(["light", "new", "old"]);
    expect(await tagsOf(tagless)).toEqual([]);
  });

  test("--follow-tags pushes annotated tags; a tag moves only by force, and can be deleted", async () => {
    const { world, repo } = await start();
    await repo.commit();
    await repo.git("tag", "--message=first", "v1");
    await repo.git("tag", "light");
    await repo.git("push", "--follow-tags");
    const clone = await world.clone();
    expect(await tagsOf(clone)).toEqual(["v1"]);
    await repo.commit();
    await repo.git("tag", "--force", "--message=second", "v1");
    expect(await repo.refused("push", "origin", "v1")).toMatch(/already exists/);
    await repo.git("push", "--force", "origin", "v1");
    await clone.refused("fetch", "--tags");
    await clone.git("fetch", "--tags", "--force");
    await repo.git("push", "origin", ":v1");
    await clone.git("fetch", "--prune", "--prune-tags");
    expect(await tagsOf(clone)).toEqual([]);
  });
});

describe("SHA-256", () => {
  test("pushes, clones, pulls and deepens", async () => {
    const { world, repo } = await start({ objectFormat: "sha256", commits: 2 });
    const clone = await world.clone("--depth=1");
    expect(await clone.git("rev-parse", "--show-object-format")).toBe("sha256");
    await clone.commit();
    await clone.git("tag", "--message=annotated", "v1");
    await clone.git("push", "--follow-tags");
    await clone.git("fetch", "--unshallow");
    await repo.git("pull");
    expect((await world.verify())["refs/heads/main"]).toHaveLength(64);
  });

  test("is kept by a clone of a vault that has no ref left", async () => {
    const world = await emptyWorld(box, owner, { objectFormat: "sha256" });
    const repo = await world.init();
    await repo.commit();
    await repo.git("push", "origin", "HEAD:refs/tags/only");
    await repo.git("push", "origin", ":refs/tags/only");
    const clone = await owner.clone(world.store.url);
    // An older git clone takes no format from an empty remote of any kind.
    const expected = (await gitIsAtLeast(owner, "2.41")) ? "sha256" : "sha1";
    expect(await clone.git("rev-parse", "--show-object-format")).toBe(expected);
  });

  test("does not mix with SHA-1", async () => {
    const { world } = await start({ objectFormat: "sha256" });
    const sha1 = await owner.init();
    await sha1.commit();
    for (const command of [
      ["push", world.store.url, "main:other"],
      ["fetch", world.store.url, "main:other"],
    ]) {
      const { code, stderr } = await sha1.tryGit(...command);
      expect(stderr).toMatch(/sha-?256|hash algorithm/i);
      expect(code).not.toBe(0);
    }
    expect(Object.keys(await world.expectSameRefs())).toEqual(["refs/heads/main"]);
  });
});
