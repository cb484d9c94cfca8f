import { expect, test } from "vitest";

/** Makes a test of each check, and one that pins what the target declares that it lacks. */
export function conforms(suite, lacks = []) {
  for (const { name, run } of suite.checks) test(name, run);
  test(`left out: ${suite.unsupported.length} checks${lacks.length > 0 ? `, for lack of ${lacks.join(", ")}` : ""}`, () => {
    expect([...new Set(suite.unsupported.map((check) => check.capability))].sort()).toEqual(lacks.toSorted());
  });
}
