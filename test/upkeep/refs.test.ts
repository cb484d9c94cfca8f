import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { beforeNextCommit, newParts, published, pushCommit, report } from "./setup.js";

const box = await sandbox();
const owner = await box.user();
const errorOf = async (shell, args, code = 1) => (await report(shell, args, code)).error;

test("head shows and sets what clones check out, and takes only an existing branch", async () => {
  const { repo, store, first } = await published(box, owner);
  await repo.git("push", "origin", "main:next", "main:refs/tags/v1");
  expect(await repo.git("packhorse", "head", "origin")).toBe("refs/heads/main");
  for (const name of ["absent", "refs/tags/v1"]) {
    expect((await errorOf(repo, `head origin ${name}`)).code).toBe("REMOTE_REF_NOT_FOUND");
  }
  expect(await report(repo, "head origin next")).toEqual({ head: "refs/heads/next", changed: true });
  expect(await repo.git("ls-remote", "--symref", store.url, "HEAD")).toBe(`ref: refs/heads/next\tHEAD\n${first}\tHEAD`);
});

test("a protected branch only moves forward, by push or by restore", async () => {
  const { repo, store, first } = await published(box, owner);
  const { id: second } = await pushCommit(repo, store);
  await repo.git("push", "--force", "origin", `${first}:main`);
  expect((await errorOf(repo, "protect origin mian")).code).toBe("REMOTE_REF_NOT_FOUND");
  await report(repo, "protect origin main");
  expect(await report(owner, `restore ${store.url} ${second}`)).toMatchObject({ previous: first, changed: true });
  expect((await repo.tryGit("push", "--force", "origin", `${first}:main`)).stderr).toContain("protected");

  await report(repo, "unprotect origin main");
  await repo.git("commit", "--amend", "--message", "rewritten");
  await repo.git("push", "--force");
  await report(repo, "protect origin refs/heads/main");
  expect(await errorOf(repo, `restore origin ${second}`)).toMatchObject({
    code: "REF_REJECTED",
    message: expect.stringContaining("protected"),
  });
});

test("restore undoes a force push and a deletion from outside any clone, and can itself be undone", async () => {
  const { repo, store, first } = await published(box, owner);
  const { id: second } = await pushCommit(repo, store);
  await repo.git("tag", "-a", "-m", "release", "v1");
  await repo.git("push", "origin", "v1");
  const [before, tag] = [await repo.remoteRefs(), await repo.rev("v1")];
  await repo.git("push", "--force", "origin", `${first}:main`, ":v1");
  expect((await report(repo, "heads origin")).heads).toEqual(
    expect.arrayContaining([
      { id: second, name: "refs/heads/main", reason: "forced", time: expect.stringMatching(/^20.*Z$/) },
      expect.objectContaining({ id: tag, name: "refs/tags/v1", reason: "deleted" }),
    ]),
  );
  expect((await errorOf(repo, `restore origin ${tag} refs/heads/tagged`)).message).toContain("no commit");
  expect((await errorOf(repo, `restore origin ${second} main/sub`)).message).toContain("'refs/heads/main' exists");
  expect((await errorOf(repo, `restore origin ${second} a..b`, 2)).code).toBe("INVALID_ARGUMENT");
  expect((await errorOf(repo, `restore origin ${first}`)).code).toBe("REMOTE_REF_NOT_FOUND");

  const uploaded = await newParts(store, async () => {
    await report(owner, `restore ${store.url} ${second.slice(0, 7)} main`);
    await report(owner, `restore ${store.url} ${tag}`);
  });
  expect([uploaded, await repo.remoteRefs()]).toEqual([[], before]);
  expect((await report(repo, "heads origin")).heads[0]).toMatchObject({ id: first, name: "refs/heads/main" });
});

test("a restore that loses a race overwrites no push, and revives nothing that gc has dropped", async () => {
  const { repo, store, first } = await published(box, owner, "s3");
  const { id } = await pushCommit(repo, store);
  await repo.git("reset", "--hard", first);
  await repo.git("push", "--force");
  beforeNextCommit(box, () => pushCommit(repo, store));
  expect((await errorOf(owner, `restore ${store.url} ${id}`)).code).toBe("REF_REJECTED");
  beforeNextCommit(box, () => report(repo, "gc origin --expire=now"));
  expect((await errorOf(owner, `restore ${store.url} ${id} rescued`)).code).toBe("REMOTE_REF_NOT_FOUND");
  const head = await repo.rev("HEAD");
  expect(await repo.remoteRefs()).toEqual({ HEAD: head, "refs/heads/main": head });
});
