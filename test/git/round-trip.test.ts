// The shortest way through the whole product, on each kind of store. It is the heart of `npm run test:quick`.
import { describe, expect, test } from "vitest";
import { STORE_KINDS, sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user();

describe.each(STORE_KINDS)("on %s", (kind) => {
  async function published() {
    const [repo, store] = [await owner.init(), await box.store(kind)];
    await repo.commit("first", { "secret-name": "secret content" });
    await repo.git("remote", "add", "origin", store.url);
    await repo.git("push", "--set-upstream", "origin", "main");
    return { repo, store };
  }

  test("push, clone and pull; the store sees no name, id or content", async () => {
    const { repo, store } = await published();
    const clone = await owner.clone(store.url);
    const id = await repo.commit();
    await repo.git("push", "origin", "main", "main:secret-branch");
    await clone.git("pull");
    expect(await clone.rev("HEAD")).toBe(id);
    await clone.fsck();
    const paths = await store.list();
    expect(paths).toContain("manifest");
    for (const path of paths) {
      const seen = `${path} ${(await store.read(path)).toString("latin1")}`;
      for (const secret of ["secret", "refs/heads", "git bundle", id, owner.email]) expect(seen).not.toContain(secret);
    }
  });

  test("only a forced push rewrites history, and gc then leaves one sound bundle", async () => {
    const { repo, store } = await published();
    await repo.git("commit", "--amend", "--message=rewritten");
    expect(await repo.tryGit("push")).toMatchObject({ code: 1, stderr: expect.stringContaining("non-fast-forward") });
    await repo.git("push", "--force");
    await repo.git("packhorse", "gc", "origin", "--expire=now");
    expect(await store.list("objects/bundle/")).toHaveLength(1);
    await repo.git("packhorse", "verify", "origin");
    expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(await repo.rev("HEAD"));
  });
});
