import { describe, expect, test } from "vitest";
import { push, readManifest, sharing } from "../support/in-process.js";
import { box, COMMIT, first, owner, proxy, second, source, vault } from "./faults-setup.js";

describe("the commit lands and its reply is lost:", () => {
  test.each([true, 500])("git reports success, and it is made once (%s)", async (lose) => {
    const { repo, store } = await vault();
    const rule = proxy.rule({ ...COMMIT, times: 1, lose });
    const { code, stderr } = await repo.tryGit("push", store.url, `${second}:refs/heads/main`);
    expect([code, rule.hits], stderr).toEqual([0, 1]);
    expect(await readManifest(owner, store)).toMatchObject({ sequence: 2, refs: [{ id: second }] });
  });

  test("so does a first push", async () => {
    const [repo, store] = [await sharing(source, owner), await box.store("s3")];
    proxy.rule({ ...COMMIT, times: 1, lose: true });
    expect(await push(repo, store, { main: first })).toEqual({ main: "OK" });
    expect((await readManifest(owner, store)).sequence).toBe(1);
  });

  test("it is not made again after someone has undone it", async () => {
    const { repo, store } = await vault();
    const other = await sharing(source, owner);
    proxy.rule({ ...COMMIT, times: 1, after: () => push(other, store, { main: first }), lose: true });
    expect(await push(repo, store, { main: second })).toEqual({ main: "OK" });
    expect(await readManifest(owner, store)).toMatchObject({ sequence: 3, refs: [{ id: first }] });
  });
});
