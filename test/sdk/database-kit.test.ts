// databaseConformance must pass stores that keep the contract, and catch a breach of each of its rules.
import { mkdirSync, readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { databaseConformance } from "../../src/testing.js";
import { sandbox } from "../support/index.js";
import { conforms } from "./conformance.js";
import { BROKEN } from "./stores/broken.js";
import { Files, Memory } from "./stores/sound.js";
import { BROKEN_OPTIONS, Thrifty } from "./stores/thrifty.js";

const box = await sandbox();
const FAULTS = ["denied", "unreachable", "cutShort", "stalled"];
const names = (list) => list.map(({ name }) => name);

function kitFor(Store, { faults = [], lacks } = {}) {
  const server = { files: new Map(), folder: box.path("store") };
  mkdirSync(server.folder);
  const opener = (fault) => async (place) => new Store(server, place, fault);
  const hooks = faults.length > 0 && { faults: Object.fromEntries(faults.map((fault) => [fault, opener(fault)])) };
  return databaseConformance({ openDatabase: opener(), lacks, ...hooks });
}

describe("a sound store in memory", () => conforms(kitFor(Memory, { faults: FAULTS })));
describe("a sound store in files", () => conforms(kitFor(Files)));
describe("a sound store that uses every option", () => conforms(kitFor(Thrifty)));

describe.each(Object.entries({ ...BROKEN, ...BROKEN_OPTIONS }))("rule %s", (_, stores) => {
  for (const { what, check, unchecked, Store } of stores) {
    test(`${check ? "caught" : "reported as unchecked"}: ${what}`, async () => {
      const kit = kitFor(Store, { faults: FAULTS });
      if (unchecked) return expect(names(kit.unchecked).join()).toContain(unchecked);
      const [{ run }, ...others] = kit.checks.filter(({ name }) => name.includes(check));
      expect(others).toEqual([]);
      // A TypeError would be a slip in the broken store, not its breach.
      await expect(run()).rejects.not.toBeInstanceOf(TypeError);
    });
  }
});

test("each rule has a broken store, and each check catches one", () => {
  const numbersIn = (file, pattern) =>
    Array.from(readFileSync(new URL(file, import.meta.url), "utf8").matchAll(pattern), ([, number]) => number);
  expect(numbersIn("../../src/transport/storage/database.ts", /^ \* (\d+)\. /gm)).toEqual(Object.keys(BROKEN));
  expect(numbersIn("../../docs/writing-a-protocol.md", /^\| (\d+) \|/gm)).toEqual(Object.keys(BROKEN));
  const stores = Object.values({ ...BROKEN, ...BROKEN_OPTIONS }).flat();
  const checks = names(kitFor(Memory, { faults: FAULTS }).checks);
  expect(checks.filter((name) => !stores.some(({ check }) => check && name.includes(check)))).toEqual([]);
});

describe("the report", () => {
  class Plain extends Memory {
    readVersioned = undefined;
    compareAndSwap = undefined;
  }

  test("has what is lacking and what cannot be provoked, and passes neither", async () => {
    const kit = kitFor(Plain, { lacks: ["compareAndSwap"], faults: ["denied"] });
    const { passed, failed, unsupported, unchecked } = await kit.run();
    expect([passed, failed]).toEqual([names(kit.checks), []]);
    expect(unsupported.map((check) => check.capability)).toEqual(Array(5).fill("compareAndSwap"));
    expect(unchecked.map(({ reason }) => reason)).toEqual(
      ["faults.unreachable", "faults.cutShort", "faults.stalled", "crash", "one process"].map((words) =>
        expect.stringContaining(words),
      ),
    );
    expect(names([...unsupported, ...unchecked]).filter((name) => passed.includes(name))).toEqual([]);
  });

  test("fails a lack that is not declared", async () => {
    const { unsupported } = kitFor(Plain, { lacks: ["compareAndSwap"] });
    expect(names((await kitFor(Plain).run()).failed)).toEqual(names(unsupported));
  });

  test("fails a fault that does not happen", async () => {
    await expect(
      kitFor(Files, { faults: ["denied"] })
        .checks.at(-1)
        .run(),
    ).rejects.toThrow(/No call failed/);
  });

  test("is refused for a misspelt capability or fault", () => {
    expect(() => kitFor(Plain, { lacks: ["cas"] })).toThrow(/not a capability/);
    expect(() => kitFor(Plain, { faults: ["offline"] })).toThrow(/not a fault/);
  });
});
