import { AsyncLocalStorage } from "node:async_hooks";
import { randomBytes } from "node:crypto";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { describe, expect, inject, test, vi } from "vitest";
import { MERGE_RUN } from "../../src/layouts/vault/files/bundle/merge.js";
import { failureOf, fetchAll, freshFetch, push, readManifest, sharing, snapshotOf } from "../support/in-process.js";
import { freePort } from "../support/index.js";
import { box, COMMIT, first, owner, proxy, second, source, vault } from "./faults-setup.js";

/** Inside `pauses.run(list, work)`, the pauses that the library asks for go into that list, and are cut short. */
const pauses = new AsyncLocalStorage();
vi.mock("../../src/support/async.js", async (importOriginal) => {
  const original = await importOriginal();
  const sleep = (milliseconds, signal) =>
    original.sleep(pauses.getStore()?.push(milliseconds) ? 1 : milliseconds, signal);
  return { ...original, sleep };
});

// These spend their time waiting, so each test tries all its faults at once, each in a bucket of its own.
const FAULTS = {
  409: { status: 409 },
  429: { status: 429 },
  500: { status: 500 },
  503: { status: 503 },
  reset: { drop: true },
  stall: { stall: true },
  "cut download": { method: "GET", cut: 50 },
  "stalled download": { method: "GET", cut: 50, stall: true },
};
const impatient = { timeout: 3 };

async function forEachFault(work) {
  const results = Object.entries(FAULTS).map(async ([name, fault]) => [name, await work(fault, await vault())]);
  return Object.fromEntries(await Promise.all(results));
}

test("a passing fault is retried, on the manifest and on parts, reading and writing", async () => {
  await forEachFault(async (fault, { repo, store, inBucket }) => {
    const rules = (fault.method ? ["GET"] : ["GET", "PUT"]).flatMap((method) =>
      [/\/manifest$/, /\/bundle\//].map((path) => inBucket({ ...fault, method, path, times: 1 })),
    );
    expect(await push(repo, store, { main: second }, impatient)).toEqual({ main: "OK" });
    expect(await freshFetch(owner, store, impatient)).toEqual({ main: second });
    expect(rules.every((rule) => rule.hits === 1)).toBe(true);
  });
});

test("a lasting fault is retried a few times with growing pauses, and then named", async () => {
  const codes = await forEachFault(async (fault, { store, inBucket }) => {
    const [rule, asked] = [inBucket(fault), []];
    const { code, message } = await failureOf(pauses.run(asked, () => freshFetch(owner, store, impatient)));
    // Until the environment's proxy has carried a reply, an attempt that gets none is repeated without the proxy.
    const triesBothWays = inject("behindProxy") === true && !fault.status && !fault.cut;
    expect(message.includes("directly")).toBe(triesBothWays);
    const attempts = triesBothWays ? rule.hits / 2 : rule.hits;
    expect(attempts).toBeGreaterThanOrEqual(3);
    expect(attempts).toBeLessThanOrEqual(8);
    expect(asked).toHaveLength(attempts - 1);
    // An attempt that stalls has waited long enough by itself.
    if (!fault.stall) expect([asked[0] <= 200, asked.at(-1) > 1000], `${asked}`).toEqual([true, true]);
    expect(message).toContain(box.endpoint);
    return code;
  });
  expect(codes).toEqual({
    409: "STORE_FAILED",
    429: "STORE_FAILED",
    500: "STORE_FAILED",
    503: "STORE_FAILED",
    reset: "UNREACHABLE",
    stall: "TIMEOUT",
    "cut download": "UNREACHABLE",
    "stalled download": "TIMEOUT",
  });
});

test("a push that cannot go on says what is known of it, and the next one works", async () => {
  const cases = [
    ["STORE_FAILED", first, ({ inBucket }) => [inBucket({ method: "PUT", path: "/bundle/", status: 503 })]],
    ["STORE_FULL", first, ({ inBucket }) => [inBucket({ ...COMMIT, status: 507, code: "QuotaExceeded" })]],
    ["ACCESS_DENIED", first, ({ inBucket }) => [inBucket({ ...COMMIT, status: 403 })]],
    ["OUTCOME_UNKNOWN", first, ({ inBucket }) => [inBucket({ ...COMMIT, status: 500 })]],
    [
      "OUTCOME_UNKNOWN",
      second,
      ({ inBucket }) => [
        inBucket({ ...COMMIT, lose: true, times: 1 }),
        inBucket({ method: "GET", skip: 1, drop: true }),
      ],
    ],
    [
      "OUTCOME_UNKNOWN",
      second,
      ({ inBucket }) => [
        inBucket({ ...COMMIT, lose: true, times: 1 }),
        inBucket({ method: "GET", skip: 1, status: 403 }),
      ],
    ],
  ];
  await Promise.all(
    cases.map(async ([code, main, arrange]) => {
      const made = await vault();
      const { repo, store } = made;
      const rules = arrange(made);
      expect((await failureOf(pauses.run([], () => push(repo, store, { main: second })))).code).toBe(code);
      for (const rule of rules) rule.remove();
      expect(await freshFetch(owner, store)).toEqual({ main });
      expect(await push(repo, store, { next: second })).toEqual({ next: "OK" });
    }),
  );
});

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
