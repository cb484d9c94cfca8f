import fc from "fast-check";
import { expect, test } from "vitest";
import { TreePlanner } from "../../src/layouts/vault/files/cache/tree-planner.js";

const file = (kind) => (id, size, tips, prerequisites, more) => ({
  id,
  kind,
  parts: [{ size }],
  tips,
  prerequisites,
  ...more,
});
const [bundle, snapshot] = [file("bundle"), file("snapshot")];
const namesOf = (plan) => plan?.map(({ id }) => id) ?? null;

test("the cheapest files are chosen, in an order in which they unpack", () => {
  const bundles = [
    bundle("history", 300, ["a"], [], { inner: ["old"], snapshots: [snapshot("base", 10, ["a"], [])] }),
    bundle("straight", 1, ["b"], ["a"]),
    bundle("merge", 1, ["c"], ["b", "old"], { snapshots: [snapshot("layer", 2, ["c"], ["b"])] }),
    bundle("topic", 1, ["d"], ["unlisted"]),
  ];
  const planner = new TreePlanner(bundles);
  expect(namesOf(planner.plan(["c"]))).toEqual(["base", "straight", "layer"]);
  expect(namesOf(planner.plan(["old", "b"]))).toEqual(["history", "base", "straight"]);
  expect([planner.cost(["c", "a"]), planner.cost(["d"])]).toEqual([13, Number.POSITIVE_INFINITY]);
  expect(namesOf(new TreePlanner(bundles, new Set(["b", "old"])).plan(["c"]))).toEqual(["merge"]);
});

test("whatever the files claim, circles too, a plan unpacks in order, and there is one for all that can be had", () => {
  const ids = fc.uniqueArray(fc.constantFrom(..."abcdefgh"), { maxLength: 3 });
  const entries = fc.array(fc.tuple(fc.nat(50), ids, ids), { maxLength: 12 });
  const property = fc.property(entries, ids, (fields, want) => {
    const files = fields.map((one, index) => bundle(`file-${index}`, ...one));
    const reachable = new Set();
    for (const _ of files)
      for (const { tips, prerequisites } of files)
        if (prerequisites.every((id) => reachable.has(id))) for (const id of tips) reachable.add(id);
    const plan = new TreePlanner(files).plan(want);
    expect(plan !== null).toBe(want.every((id) => reachable.has(id)));
    const unpacked = [];
    for (const { tips, prerequisites } of plan ?? []) {
      expect(unpacked).toEqual(expect.arrayContaining(prerequisites));
      unpacked.push(...tips);
    }
    if (plan) expect(unpacked).toEqual(expect.arrayContaining(want));
  });
  fc.assert(property, { seed: 1, numRuns: 2000 });
});
