import { randomBytes } from "node:crypto";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, test } from "vitest";
import { MERGE_RUN } from "../../src/layouts/vault/files/bundle/merge.js";
import { failureOf, fetchAll, freshFetch, push, readManifest, sharing, snapshotOf } from "../support/in-process.js";
import { freePort } from "../support/index.js";
import { box, COMMIT, first, owner, proxy, second, source, vault } from "./faults-setup.js";

test("a merge that fails does not fail its push, and the next push merges", async () => {
  const [repo, store] = [await owner.init(), await box.store("s3")];
  const plain = { gpg: false };
  for (let count = 0; count < MERGE_RUN; count++) await push(repo, store, { main: await repo.commit() }, plain);
  const rule = proxy.rule({ ...COMMIT, skip: 1, times: 1, status: 403 });
  expect(await push(repo, store, { main: await repo.commit() }, plain)).toEqual({ main: "OK" });
  expect(rule.hits).toBe(1);
  await push(repo, store, { main: await repo.commit() }, plain);
  expect((await readManifest(repo, store, plain)).files).toHaveLength(2);
});

test.each([
  ["push", "PUT"],
  ["fetch", "GET"],
])("Ctrl-C during a %s leaves nothing half done", async (command, method) => {
  const { store } = await vault();
  const repo = await owner.init();
  await repo.commit("large", { data: randomBytes(9 * 2 ** 20) });
  const before = [await store.read("manifest"), await readdir(join(repo.dir, ".git/objects"), { recursive: true })];
  const args = [command, store.url, "main:refs/heads/other"];
  const running = repo.tryGit(...args);
  // git passes the signal on to the helper, which so gets it more than once, at no fixed time.
  const interrupt = async () => {
    for (let times = 0; times < 10; times++) {
      running.kill("SIGINT");
      await sleep(1);
    }
  };
  const rule = proxy.rule({ method, path: "/bundle/", before: interrupt, stall: true });
  const { signal, stderr } = await running;
  rule.remove();
  expect([signal, stderr]).toEqual(["SIGINT", ""]);
  expect([await store.read("manifest"), await readdir(join(repo.dir, ".git/objects"), { recursive: true })]).toEqual(
    before,
  );
  expect(await readdir(owner.env.TMPDIR)).toEqual([]);
  await repo.git(...args);
});

describe("a store that", () => {
  test.each([{ bareEtags: true }, { missingIfMatch: 412 }, { missingIfMatch: "write" }])(
    "has %o just works",
    async (quirks) => {
      const { repo, store } = await vault({ quirks });
      const other = await sharing(source, owner);
      proxy.rule({ ...COMMIT, times: 1, before: () => push(other, store, { rival: second }) });
      expect(await push(repo, store, { main: second })).toEqual({ main: "OK" });
      expect(await freshFetch(owner, store)).toEqual({ main: second, rival: second });
    },
  );

  test.each(["ignore", "reject"])("would %s conditions is refused before any harm", async (conditions) => {
    const { store } = await vault({ quirks: {} });
    store.quirks.conditions = conditions;
    const repo = await sharing(source, owner);
    const files = async () => [...(await snapshotOf(store))].filter(([path]) => path !== "probe");
    const before = await files();
    const { stderr } = await repo.tryGit("push", store.url, `${second}:refs/heads/main`);
    expect(stderr).toMatch(/singleWriter=true … \[NO_CONDITIONAL_WRITES]/);
    expect(await files()).toEqual(before);
    expect(await push(repo, store, { main: second }, { singleWriter: true })).toEqual({ main: "OK" });
    expect(await fetchAll(repo, store)).toEqual({ main: second });
    expect((await failureOf(push(repo, store, { main: first }))).code).toBe("NO_CONDITIONAL_WRITES");
  });
});

test("absent, denied and unreachable differ, and only a push into the first creates a repository", async () => {
  const store = await box.store("s3");
  const repo = await sharing(source, owner);
  expect((await failureOf(freshFetch(owner, store))).code).toBe("NO_REMOTE_REPOSITORY");
  const rule = proxy.rule({ method: "GET", status: 403 });
  for (const [place, options, code] of [
    [store, {}, "ACCESS_DENIED"],
    [store, { endpoint: `http://127.0.0.1:${await freePort()}` }, "UNREACHABLE"],
    [{ uri: "s3://no-such-bucket/repo" }, {}, "STORE_NOT_FOUND"],
  ]) {
    expect((await failureOf(freshFetch(owner, place, options))).code).toBe(code);
    expect((await failureOf(push(repo, place, { main: first }, options))).code).toBe(code);
    rule.remove();
  }
  expect(await store.list()).toEqual([]);
});
