import { AsyncLocalStorage } from "node:async_hooks";
import { expect, inject, test, vi } from "vitest";
import { failureOf, freshFetch, push } from "../support/in-process.js";
import { box, COMMIT, first, owner, second, vault } from "./faults-setup.js";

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

/** Reads fail only once the commit has landed. Counting them would not do, since the first may be repeated. */
function loseCommitThen(fault) {
  return ({ inBucket }) => {
    const failReads = () => rules.push(inBucket({ method: "GET", ...fault }));
    const rules = [inBucket({ ...COMMIT, lose: true, times: 1, after: failReads })];
    return rules;
  };
}

test("a push that cannot go on says what is known of it, and the next one works", async () => {
  const cases = [
    ["STORE_FAILED", first, ({ inBucket }) => [inBucket({ method: "PUT", path: "/bundle/", status: 503 })]],
    ["STORE_FULL", first, ({ inBucket }) => [inBucket({ ...COMMIT, status: 507, code: "QuotaExceeded" })]],
    ["ACCESS_DENIED", first, ({ inBucket }) => [inBucket({ ...COMMIT, status: 403 })]],
    ["OUTCOME_UNKNOWN", first, ({ inBucket }) => [inBucket({ ...COMMIT, status: 500 })]],
    ["OUTCOME_UNKNOWN", second, loseCommitThen({ drop: true })],
    ["OUTCOME_UNKNOWN", second, loseCommitThen({ status: 403 })],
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
