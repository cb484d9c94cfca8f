// More schedules: PACKHORSE_TEST_SCHEDULES=10000. One that failed: PACKHORSE_TEST_SEED=N PACKHORSE_TEST_SCHEDULES=1.
import { afterAll, beforeAll, expect, test, vi } from "vitest";
import { simulate } from "./simulation/clients.js";

const FIRST_SEED = Number(process.env.PACKHORSE_TEST_SEED ?? 0);
const SCHEDULES = Number(process.env.PACKHORSE_TEST_SCHEDULES ?? 400);
const MUST_OCCUR = [
  "updates acknowledged",
  "updates refused",
  "clashes of x and x/y",
  "races lost by push",
  "races lost by gc",
  "merges after a push",
  "merges of any run",
  "merges abandoned",
  "bundles with inner ids",
  "rewrites by gc",
  "gcs that kept racing bundles",
  "uploads repeated below the floor",
  "fetches that outlived a deleted part",
  "crashes",
  "commits whose reply was lost",
  "commits that landed late",
  "files pushed without refs",
  "pushes that lacked a file",
  "merges of indexes",
  "packs dropped by gc",
  "packs rewritten by gc",
  "dropped files that were sent again",
  "pushes whose skipped file was dropped meanwhile",
  "files that gc kept for a push",
  "files that gc kept for a push without LFS",
];

beforeAll(() => vi.useFakeTimers({ toFake: ["Date"] }));
afterAll(() => vi.useRealTimers());

test(`${SCHEDULES} schedules lose no acknowledged push, and keep the remote whole`, {
  timeout: SCHEDULES * 1000,
}, async () => {
  const counters = {};
  for (let seed = FIRST_SEED; seed < FIRST_SEED + SCHEDULES; seed++) await simulate(seed, counters);
  if (process.env.PACKHORSE_TEST_SCHEDULES) console.table(counters);
  expect(MUST_OCCUR.filter((event) => (counters[event] ?? 0) < Math.floor(SCHEDULES / 100))).toEqual([]);
});

test("a seed always gives the same schedule", async () => {
  for (let seed = 0; seed < 10; seed++) {
    const trace = await simulate(seed);
    expect(await simulate(seed)).toEqual(trace);
    expect(await simulate(seed + 10)).not.toEqual(trace);
  }
});
