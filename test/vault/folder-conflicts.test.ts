// Two machines write to their own copies of a vault, and a sync service brings the files together.
import { describe, expect, test } from "vitest";
import { restore, snapshotOf } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { beforeNextCommit, has, newParts, partsOf, published, pushCommit, report } from "../upkeep/setup.js";

const box = await sandbox();
const [owner, member] = await Promise.all([box.user(), box.user("member")]);
const COPY = "manifest (Ann's conflicted copy 2026-01-05)";
const PLAIN = { config: { "packhorse.gpg": "false" } };

/** Runs both from the same state. The winner's manifest stays, and the loser's becomes `name`. */
async function race(store, loser, winner, name = COPY) {
  const start = await snapshotOf(store);
  const result = await loser();
  const theirs = await snapshotOf(store);
  await restore(store, start);
  await winner();
  for (const [path, bytes] of theirs) if (!start.has(path) && path !== "manifest") await store.write(path, bytes);
  await store.write(name, theirs.get("manifest"));
  return result;
}

async function conflicted(kind = "dir", options = PLAIN) {
  const { repo: winner, store } = await published(box, owner, kind, options);
  const loser = await owner.clone(store.url, ...(options === PLAIN ? ["-c", "packhorse.gpg=false"] : []));
  const lost = await race(
    store,
    () => pushCommit(loser, store),
    () => pushCommit(winner, store),
  );
  return { winner, loser, store, lost };
}

/** Types the command that a check-up prints, and gives what that prints. */
async function recoverAsTold(shell, command, remote = "origin") {
  const { code, stdout } = await shell.tryGit("packhorse", command, remote);
  expect([code, stdout]).toEqual([3, expect.stringContaining("conflicted copy")]);
  return shell.output("sh", ["-c", /then run: (.*)/.exec(stdout)[1]]);
}

async function move(store, from, to) {
  await store.write(to, await store.read(from));
  await store.delete(from);
}

const rescuedOf = async (repo) =>
  Object.entries(await repo.remoteRefs()).flatMap(([name, id]) =>
    name.includes("/conflict-") ? [[name.replace(/-[0-9a-f]{8}/, ""), id]] : [],
  );

test.each(STORE_KINDS)("in %s, gc spares a conflicted push, and the printed command recovers it", async (kind) => {
  const { winner, store, lost } = await conflicted(kind, {});
  const before = await snapshotOf(store);
  expect(await report(winner, "gc origin --expire=now")).toMatchObject({ changed: false, conflicts: [COPY] });
  expect(await report(winner, "status origin", 3)).toMatchObject({ conflicts: [COPY] });
  expect(await snapshotOf(store)).toEqual(before);
  expect(await report(winner, "verify origin", 3)).toMatchObject({
    whole: false,
    damage: [],
    conflicts: [{ file: COPY, unresolved: true }],
  });

  // From outside any clone, so the history can come only from the store.
  await recoverAsTold(owner, "doctor", store.url);
  expect(await report(winner, "gc origin --expire=now")).toMatchObject({ rewritten: true, conflicts: [] });
  expect(await rescuedOf(winner)).toEqual([["refs/heads/conflict/main", lost.id]]);
  const clone = await owner.clone(store.url);
  expect([await clone.rev("HEAD"), await has(clone, lost.id)]).toEqual([await winner.rev("HEAD"), true]);
  expect(await report(winner, "verify origin")).toMatchObject({ whole: true, conflicts: [], recovery: null });
});

test("it works in the clone whose push lost, also if an older gc has deleted the parts", async () => {
  const { winner, loser, store, lost } = await conflicted("dir", {});
  await store.delete(lost.part);
  const { conflicts } = await report(winner, "repair origin", 3);
  expect(conflicts).toMatchObject([{ obstacle: expect.stringContaining(lost.id) }]);
  expect((await report(loser, "repair origin", 1)).error.message).toContain("forget origin && git packhorse repair");
  await recoverAsTold(loser, "verify");
  expect(await rescuedOf(loser)).toEqual([["refs/heads/conflict/main", lost.id]]);
  await report(winner, "verify origin");
});

test("every service's name is found, and other files are not taken for copies", async () => {
  const { winner, store } = await conflicted();
  const names = [
    "manifest (conflicted copy 2026-01-05 101500)",
    "manifest (In Konflikt stehende Kopie von Ann 2026-01-05)",
    "manifest (アンの競合コピー 2026-01-05)",
    "manifest.sync-conflict-20260105-101500-ABCDEFG",
    "manifest_conflict-20260105-101500",
    "manifest-DESKTOP-4F2A9C1",
    "manifest (1)",
    "manifest 2",
    "manifest.Conflict",
    "manifest_Ann-PC_Jan-05-1015-2026_Conflict",
    "manifest.conflict1",
    "manifest..path2",
    "manifest (SFConflict ann@example.com 2026-01-05-10-15-00)",
    "Copy of manifest",
    "Manifest",
  ];
  for (const name of names) await store.write(name, await store.read(COPY));
  for (const name of ["manifest.json", "._manifest", "manifests/x"]) await store.write(name, "{}");
  expect((await report(winner, "gc origin")).conflicts).toEqual([COPY, ...names].sort());
  expect((await report(winner, "repair origin")).deletedCopies).toHaveLength(names.length + 1);
  expect(await rescuedOf(winner)).toHaveLength(1);
  expect(await store.list("manifest")).toEqual(["manifest", "manifest.json", "manifests/x"]);
});

test("a copy that does not open holds gc up until it is moved; an earlier state does not", async () => {
  const { repo, store } = await published(box, owner, "dir", PLAIN);
  await store.write("manifest.bak", await store.read("manifest"));
  await pushCommit(repo, store);
  await store.write(COPY, "cut sho");
  expect(await report(repo, "gc origin")).toMatchObject({ changed: false, conflicts: [COPY] });
  expect(await report(repo, "repair origin", 3)).toMatchObject({ deletedCopies: [] });
  await store.delete(COPY);
  expect(await report(repo, "gc origin")).toMatchObject({ rewritten: true });
  expect((await report(repo, "verify origin")).conflicts).toMatchObject([{ file: "manifest.bak", unresolved: false }]);
});

test("a copy that arrives during gc stops its deletions, and can be recovered after the rewrite", async () => {
  const { winner, store, lost } = await conflicted("s3");
  const copy = await store.read(COPY);
  await store.delete(COPY);
  beforeNextCommit(box, () => store.write(COPY, copy));
  expect(await report(winner, "gc origin --expire=now")).toMatchObject({ rewritten: true, deleted: { parts: 0 } });
  await recoverAsTold(winner, "verify");
  expect(await rescuedOf(winner)).toEqual([["refs/heads/conflict/main", lost.id]]);
});

test("tags and forced-away commits are kept, and branches that are merely behind are not added", async () => {
  const { repo: winner, store } = await published(box, owner, "dir", PLAIN);
  await winner.git("push", "origin", "main:gone");
  const loser = await owner.clone(store.url, "-c", "packhorse.gpg=false");
  const forcedAway = await race(
    store,
    async () => {
      const { id } = await pushCommit(loser, store, "HEAD:refs/heads/topic");
      await loser.git("tag", "-a", "-m", "one", "v1", "HEAD^");
      await loser.git("push", "origin", "v1", ":topic");
      return id;
    },
    () => winner.commit().then(() => winner.git("push", "origin", "main", ":gone")),
  );
  await report(winner, "repair origin");
  expect((await rescuedOf(winner)).map(([name]) => name)).toEqual([
    "refs/tags/conflict/v1",
    "refs/tags/conflict/v1^{}",
  ]);
  expect((await report(winner, "heads origin")).heads.map(({ id }) => id)).toContain(forcedAway);
});

test("a branch that the losing side brought back is added", async () => {
  const { repo, store } = await published(box, owner, "dir", PLAIN);
  const winner = await owner.clone(store.url, "-c", "packhorse.gpg=false");
  const { id } = await pushCommit(repo, store, "HEAD:refs/heads/topic");
  await repo.git("push", "origin", ":topic");
  await race(
    store,
    () => repo.git("push", "origin", "HEAD:refs/heads/topic"),
    () => pushCommit(winner, store),
  );
  await report(winner, "repair origin");
  expect(await rescuedOf(winner)).toEqual([["refs/heads/conflict/topic", id]]);
});

describe("a gc on the losing side, whose deletions are carried over", () => {
  async function collected() {
    const { repo, store } = await published(box, owner, "dir", PLAIN);
    const winner = await owner.clone(store.url, "-c", "packhorse.gpg=false");
    const { id } = await pushCommit(repo, store, "HEAD:refs/heads/side");
    const old = await partsOf(store);
    const [rewritten] = await race(
      store,
      () => newParts(store, () => report(repo, "gc origin")),
      () => pushCommit(winner, store),
    );
    for (const part of old) await store.delete(part);
    return { winner, store, id, rewritten };
  }

  test("loses nothing, even without a clone", async () => {
    const { winner, store, id } = await collected();
    const outside = owner.withEnv({ GIT_CONFIG_PARAMETERS: "'packhorse.gpg=false'" });
    expect(await report(outside, `repair ${store.url}`)).toMatchObject({
      whole: true,
      lost: [],
      deletedCopies: [COPY],
    });
    expect(await winner.remoteRefs()).toMatchObject({ "refs/heads/side": id, HEAD: await winner.rev("HEAD") });
    await report(winner, "verify origin");
  });

  test("keeps its copy if history is given up before the parts arrive", async () => {
    const { winner, store, id, rewritten } = await collected();
    await move(store, rewritten, "on its way");
    expect(await report(winner, "repair origin --accept-loss")).toMatchObject({ lost: [{ id }], deletedCopies: [] });
    await move(store, "on its way", rewritten);
    await report(winner, "repair origin");
    expect(await rescuedOf(winner)).toEqual([["refs/heads/conflict/side", id]]);
  });
});

test("migrate names a copy, and does not say to switch over", async () => {
  const { winner } = await conflicted();
  const { code, stdout } = await winner.tryGit("packhorse", "migrate", "origin", (await box.store("dir")).url);
  expect([code, stdout]).toEqual([3, expect.stringContaining(COPY)]);
  expect(stdout).not.toContain("set-url");
});

test("no new vault is founded beside a first push whose manifest has a machine's name", async () => {
  const { store } = await published(box, owner, "dir", PLAIN);
  await move(store, "manifest", "manifest-LAPTOP");
  expect((await owner.tryGit("ls-remote", store.url)).stderr).toMatch(/manifest-LAPTOP.*\[MANIFEST_MISSING]/);
});

test("a copy that is simply ahead takes the manifest's place, once its parts have arrived", async () => {
  const { repo, store, first } = await published(box, owner, "dir", PLAIN);
  const other = await owner.clone(store.url, "-c", "packhorse.gpg=false");
  const { id, part } = await race(
    store,
    () => pushCommit(other, store),
    () => {},
  );
  await move(store, part, "on its way");
  await report(repo, "repair origin", 3);
  expect((await repo.remoteRefs()).HEAD).toBe(first);
  await move(store, "on its way", part);
  await recoverAsTold(repo, "verify");
  expect(await other.remoteRefs()).toEqual({ HEAD: id, "refs/heads/main": id });
});

test("both manifests renamed, as by rclone bisync", async () => {
  const { winner, store, lost } = await conflicted("dir", {});
  await move(store, COPY, "manifest.conflict1");
  await move(store, "manifest", "manifest.conflict2");
  expect((await owner.tryGit("ls-remote", store.url)).stderr).toMatch(/manifest.conflict1.*\[MANIFEST_MISSING]/);
  await recoverAsTold(owner, "verify", store.url);
  const ids = Object.values(await (await owner.clone(store.url)).remoteRefs());
  expect(ids).toEqual(expect.arrayContaining([lost.id, await winner.rev("HEAD")]));
});

test("two first pushes, with the folder of parts in conflict too", async () => {
  const [store, winner, loser] = [await box.store("dir"), await owner.init(), await owner.init()];
  for (const repo of [winner, loser]) await repo.git("remote", "add", "origin", store.url);
  const { id, part } = await race(
    store,
    () => pushCommit(loser, store),
    () => pushCommit(winner, store),
  );
  await move(store, part, part.replace("objects", "objects (1)"));
  expect((await report(loser, "verify origin", 3)).recovery).toMatch(/forget.*repair/);
  await recoverAsTold(winner, "verify");
  expect(await rescuedOf(winner)).toEqual([["refs/heads/conflict/main", id]]);
});

test("a part is put back from a copy that has its bytes", async () => {
  const { repo, store } = await published(box, owner, "dir", PLAIN);
  const behind = await owner.clone(store.url, "-c", "packhorse.gpg=false");
  const [moved, damaged] = [await pushCommit(repo, store), await pushCommit(repo, store)];
  await move(store, moved.part, moved.part.replace("bundle", "bundle 2"));
  await move(store, damaged.part, `${damaged.part}-LAPTOP`);
  for (const path of [damaged.part, `${damaged.part} (1)`]) await store.write(path, "other bytes");
  expect(await recoverAsTold(behind, "doctor")).toContain("Put back 2 parts");
  const { conflicts } = await report(behind, "verify origin");
  expect(conflicts.map(({ unresolved }) => unresolved)).toEqual([false, false, false]);
});

describe("members", () => {
  async function team() {
    const { repo, store } = await published(box, owner);
    await report(repo, `members add origin ${await owner.write("member.asc", await member.publicKey())}`);
    return { repo, store, remove: (shell) => report(shell, `members remove origin ${member.fingerprint}`) };
  }

  test("what was pushed after a removal does not go into a vault that still has that member", async () => {
    const { repo, store, remove } = await team();
    const loser = await owner.clone(store.url);
    const { id } = await race(
      store,
      () => remove(loser).then(() => pushCommit(loser, store)),
      () => pushCommit(repo, store),
    );
    const { conflicts } = await report(repo, "repair origin --accept-loss", 3);
    expect(conflicts).toMatchObject([{ obstacle: expect.stringContaining(member.fingerprint), refs: [] }]);
    await remove(repo);
    await report(repo, "repair origin");
    expect(await rescuedOf(repo)).toEqual([["refs/heads/conflict/main", id]]);
  });

  test("a removed member's copy brings nothing in", async () => {
    const { repo, store, remove } = await team();
    const theirs = await member.clone(store.url, "-c", `packhorse.trust=${owner.fingerprint}`);
    await race(
      store,
      () => pushCommit(theirs, store),
      () => remove(repo),
    );
    expect((await report(repo, "repair origin", 3)).conflicts[0].obstacle).toContain("no member now");
    expect(await rescuedOf(repo)).toEqual([]);
  });
});
