// git gives a helper names, not ids. Whatever happens to those names during a push, only git's choice may be sent.
import { describe, expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { startedWorld } from "./twins.js";

const box = await sandbox();
const owner = await box.user();

/** `main` is two commits ahead of the remote. `private` builds on it, so that it would pass as a fast-forward. */
async function withPrivateBranch() {
  const { world, repo } = await startedWorld(box, owner);
  const [parent, main] = await repo.commits(2);
  await repo.git("tag", "--message=annotated", "v1");
  await repo.git("switch", "--create", "private");
  const secret = await repo.commit();
  await repo.git("switch", "main");
  const onPrePush = (script) =>
    repo.both((side) => side.write(".git/hooks/pre-push", `#!/bin/sh -e\n${script}\n`, { mode: 0o755 }));
  return { world, repo, parent, main, secret, onPrePush };
}

async function expectUnpublished(world, id) {
  expect((await (await world.clone("--mirror")).ours.tryGit("cat-file", "-e", id)).code).not.toBe(0);
}

const CHECK_OUT = "git checkout --quiet private";
const MOVE_ALL = "git reset --quiet --hard private; git tag --force v1 private; git branch new private";

describe("what a pre-push hook changes is not sent", () => {
  test.each([
    [CHECK_OUT, ["HEAD", "@:refs/heads/at", "@~1:refs/heads/parent", "HEAD^{tree}:refs/tags/tree", "main~1:refs/x/y"]],
    [MOVE_ALL, ["main", "v1", "HEAD:refs/heads/copy"]],
    [MOVE_ALL, ["--follow-tags", "HEAD:main"]],
    [`${MOVE_ALL}; git tag --delete v1`, ["--mirror"], "hide"],
    [MOVE_ALL, ["--all"], "hide"],
  ])("%s, during git push %j", async (script, args, hide) => {
    const { world, repo, main, secret, onPrePush } = await withPrivateBranch();
    if (hide) await repo.git("branch", "--delete", "--force", "private");
    await onPrePush(script.replaceAll("private", hide ? secret : "private"));
    await repo.git("push", "origin", ...args);
    expect(await world.expectSameRefs()).toHaveProperty("refs/heads/main", main);
    await expectUnpublished(world, secret);
  });

  test("in another work tree, from it, and in ORIG_HEAD", async () => {
    const { world, repo, parent, secret, onPrePush } = await withPrivateBranch();
    await repo.git("worktree", "add", "-b", "side", "linked", parent);
    await repo.git("update-ref", "ORIG_HEAD", parent);
    await onPrePush(`git update-ref refs/heads/side ${secret}; git update-ref ORIG_HEAD ${secret}`);
    await repo.git("push", "origin", "worktrees/linked/HEAD:refs/heads/one", "ORIG_HEAD:refs/heads/two");
    await repo.git("update-ref", "refs/heads/side", parent);
    await repo.git("-C", "linked", "push", "origin", "HEAD");
    const sent = { "refs/heads/one": parent, "refs/heads/two": parent, "refs/heads/side": parent };
    expect(await world.expectSameRefs()).toMatchObject(sent);
  });
});

describe("a revision whose meaning may have changed is refused", () => {
  test.each([
    [MOVE_ALL, "main~0:refs/heads/x"],
    [MOVE_ALL, "main@{0}:refs/heads/x"],
    ["git checkout --quiet private; git checkout --quiet --detach main", "@{-1}:refs/heads/x"],
  ])("%s, during git push %s", async (script, spec) => {
    const { repo, main, onPrePush } = await withPrivateBranch();
    await onPrePush(script);
    const { code, stderr } = await repo.ours.tryGit("push", "origin", spec, "main");
    expect(stderr).toMatch(/changed during the push; push again/);
    expect(code).not.toBe(0);
    expect(await repo.ours.remoteRefs()).toEqual({ HEAD: main, "refs/heads/main": main });
  });

  test("with the rest of an atomic push", async () => {
    const { repo, onPrePush } = await withPrivateBranch();
    const before = await repo.ours.remoteRefs();
    await onPrePush(MOVE_ALL);
    const { stderr } = await repo.ours.tryGit("push", "--atomic", "origin", "main~1:refs/heads/x", "main");
    expect(stderr).toMatch(/main -> main \(atomic push failed\)/);
    expect(await repo.ours.remoteRefs()).toEqual(before);
  });

  test("HEAD, if the destination's own branch has been checked out, since git may have seen that", async () => {
    const { repo, onPrePush } = await withPrivateBranch();
    const before = await repo.ours.remoteRefs();
    await repo.git("switch", "private");
    await onPrePush("git checkout --quiet main");
    expect((await repo.ours.tryGit("push", "origin", "HEAD:main")).stderr).toMatch(/HEAD changed during the push/);
    expect(await repo.ours.remoteRefs()).toEqual(before);
  });
});

test("while the remote is listed, git has read the branches but not yet HEAD", async () => {
  const { world, repo, main, parent } = await withPrivateBranch();
  await repo.git("branch", "side", parent);
  // Without a memory of the vault, listing it takes gpg.
  await repo.ours.git("packhorse", "forget", "origin");
  const script = `#!/bin/sh
    case "$*" in *--decrypt*) git checkout --quiet side; git branch --force main private ;; esac >&2
    exec gpg "$@"`;
  const program = await owner.write("meddling-gpg", script, { mode: 0o755 });
  await repo.ours.git("-c", `gpg.program=${program}`, "push", "origin", "HEAD", "main");
  const stored = await owner.git("ls-remote", "--heads", world.store.url);
  expect(stored).toBe(`${main}\trefs/heads/main\n${parent}\trefs/heads/side`);
});

test("the helper tells git which value it stored", async () => {
  const { repo, main } = await withPrivateBranch();
  const { stderr } = await repo.ours.withEnv({ GIT_TRANSPORT_HELPER_DEBUG: "1" }).tryGit("push");
  expect(stderr).toContain(`<- option new-oid ${main}\n`);
});

test("revisions of every form mean what they mean to git, in a subfolder too", async () => {
  const { world, repo, parent } = await withPrivateBranch();
  await repo.both((side) => side.commit("needle", { file: "top", "sub/file": "below" }));
  const revisions = ["@{u}", "main@{1}", "v1^{}", "main^{/needle}", "HEAD:./file", "main:../file", parent.slice(0, 9)];
  await repo.git("-C", "sub", "push", "origin", ...revisions.map((revision, i) => `${revision}:refs/tags/${i}`));
  expect(Object.keys(await world.expectSameRefs())).toHaveLength(revisions.length + 1);
});

test("a broken ref that is not pushed does no harm", async () => {
  const { world, repo, main } = await withPrivateBranch();
  for (const name of ["refs/heads/broken", "ORIG_HEAD"])
    await repo.both((side) => side.write(`.git/${name}`, `${"1".repeat(40)}\n`));
  await repo.both((side) => side.git("push", "origin", "HEAD"));
  expect(await world.expectSameRefs()).toEqual({ "refs/heads/main": main });
});

test("forty digits of a SHA-256 id are an abbreviation", async () => {
  const { world, repo } = await startedWorld(box, owner, { objectFormat: "sha256" });
  const id = await repo.commit();
  await repo.git("push", "origin", `${id.slice(0, 40)}:refs/heads/short`);
  expect(await world.expectSameRefs()).toHaveProperty("refs/heads/short", id);
});
