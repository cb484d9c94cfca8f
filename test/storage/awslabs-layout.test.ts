import { describe, expect, test } from "vitest";
import { bundleKey, expectFailure, storePlain, unbundle } from "../layouts/other-tools.js";
import { STORE_KINDS, sandbox } from "../support/index.js";

const LOCK = "refs/heads/main/LOCK#.lock";
const box = await sandbox();
const owner = await box.user("owner", { key: false });

/** A repository of two commits that awslabs' git-remote-s3 has pushed. */
async function published(kind = "s3", options = {}) {
  const [repo, store] = [await owner.init(), await box.store(kind, options)];
  const base = await repo.commit();
  await repo.commit();
  await repo.git("remote", "add", "origin", store.url);
  await repo.git("config", "remote.origin.gpg", "false");
  await store.write("HEAD", "refs/heads/main");
  return { repo, store, base, key: await storePlain(store, repo) };
}

describe.each(STORE_KINDS)("on %s", (kind) => {
  test("it clones at its HEAD; a push needs gpg=false, and leaves one plain bundle even if forced", async () => {
    const { repo, store, base, key } = await published(kind);
    await repo.git("branch", "master", base);
    const others = ["HEAD", "lfs/0123", await storePlain(store, repo, "refs/heads/master"), "refs/heads/main/repo.zip"];
    for (const path of [others[1], others[3]]) await store.write(path, "other");
    const clone = await owner.clone(store.url);
    expect(await clone.git("symbolic-ref", "HEAD")).toBe("refs/heads/main");
    await clone.git("reset", "--hard", base);
    const id = await clone.commit();
    expectFailure(await clone.tryGit("push", "--force"), "git config remote.origin.gpg false", "PLAINTEXT_REFUSED");
    expect(await store.list()).toEqual([...others, key].sort());

    await clone.git("config", "remote.origin.gpg", "false");
    expect((await clone.tryGit("push", "--force")).stderr).toContain("repo.zip is not renewed");
    expect(await store.list()).toEqual([...others, bundleKey(id)].sort());
    const stored = await store.read(bundleKey(id));
    expect(await unbundle(owner, stored, { encrypted: false })).toEqual({ "refs/heads/main": id });
    expectFailure(await clone.tryGit("push", "origin", ":main"), "current branch");
    await clone.git("packhorse", "head", "origin", "master");
    expect(String(await store.read("HEAD"))).toBe("refs/heads/master");
  });

  test("layout=bundles with gpg=false creates it", async () => {
    const [repo, store] = [await owner.init("--initial-branch=work"), await box.store(kind)];
    const id = await repo.commit();
    await repo.git("-c", "packhorse.layout=bundles", "-c", "packhorse.gpg=false", "push", store.url, "work");
    expect(await store.list()).toEqual(["HEAD", bundleKey(id, "refs/heads/work")]);
    expect(String(await store.read("HEAD"))).toBe("refs/heads/work");
  });
});

test("a protected branch moves only forward", async () => {
  const { repo, store } = await published();
  await repo.git("branch", "stable");
  await storePlain(store, repo, "refs/heads/stable");
  await store.write("refs/heads/stable/PROTECTED#", "");
  expectFailure(await repo.tryGit("push", "--force", "origin", "main~:stable"), "protected");
  expectFailure(await repo.tryGit("push", "origin", ":stable"), "protected");
  const id = await repo.commit();
  await repo.git("push", "origin", "main:stable");
  const kept = [bundleKey(id, "refs/heads/stable"), "refs/heads/stable/PROTECTED#"];
  expect(await store.list("refs/heads/stable")).toEqual(kept.sort());
});

describe("the lock", () => {
  test("another's is respected until it is stale", async () => {
    const { repo, store, key } = await published("s3", { quirks: {} });
    const id = await repo.commit();
    await store.write(LOCK, "");
    await store.backdate(LOCK, -600_000);
    expectFailure(await repo.tryGit("push", "origin", "main"), "locked by another push");
    expect(await store.list("refs")).toEqual([key, LOCK].sort());
    await store.backdate(LOCK, 661_000);
    await repo.git("push", "origin", "main");
    expect(await store.list("refs")).toEqual([bundleKey(id)]);
  });

  test("it is held while bundles change, also when the reply to taking it is lost", async () => {
    const { repo, store } = await published();
    const id = await repo.commit();
    const held = [];
    box.proxy.rule({ method: "PUT", path: LOCK, times: 1, lose: true });
    const before = async ({ method }) => held.push([method, (await store.list()).includes(LOCK)]);
    box.proxy.rule({ path: ".bundle", when: ({ method }) => method !== "GET", before });
    await repo.git("push", "origin", "main");
    expect(held).toEqual([
      ["PUT", true],
      ["DELETE", true],
    ]);
    expect(await store.list("refs")).toEqual([bundleKey(id)]);
  });

  test("it is renewed during a long upload, and released after a failed one", async () => {
    const { repo, store, key } = await published();
    await repo.commit();
    const renewed = new Promise((after) => box.proxy.rule({ method: "PUT", path: LOCK, skip: 1, after }));
    box.proxy.rule({ method: "PUT", path: ".bundle", before: () => renewed, status: 403 });
    const impatient = repo.withEnv({ GIT_REMOTE_S3_LOCK_TTL_SECONDS: "1" });
    expectFailure(await impatient.tryGit("push", "origin", "main"), "ACCESS_DENIED");
    expect(await store.list("refs")).toEqual([key]);
  });

  test.each([
    ["before it is taken, even a forced push is refused", LOCK, false],
    ["after it was broken, both heads are kept", ".bundle", true],
  ])("if the other helper pushes %s", async (_, path, lands) => {
    const { repo, store, key } = await published();
    const other = await owner.clone(repo.dir);
    const [mine, theirs] = [await repo.commit(), await other.commit()];
    const before = async () => {
      await storePlain(store, other);
      await Promise.all([store.delete(key), store.delete(LOCK)]);
    };
    box.proxy.rule({ method: "PUT", path, times: 1, before });
    const { code, stderr } = await repo.tryGit("push", "--force", "origin", "main");
    expect([code === 0, stderr]).toEqual([lands, expect.stringContaining(lands ? "2 heads" : "stale info")]);
    expect(await store.list("refs")).toEqual([bundleKey(theirs), ...(lands ? [bundleKey(mine)] : [])].sort());
  });

  test("a store without conditional writes does without", async () => {
    const { repo, store } = await published("s3", { quirks: { conditions: "reject" } });
    const id = await repo.commit();
    await repo.git("push", "origin", "main");
    expect(await store.list()).toEqual(["HEAD", bundleKey(id)]);
  });
});
