import { expect, test } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { run } from "../support/process.mjs";

test("docs/api.md shows the public API, and every export has a doc comment", async () => {
  const { code, stdout, stderr } = await run("node", ["scripts/api.mjs", "--check"], { cwd: ROOT, env: process.env });
  expect({ code, stdout, stderr }).toEqual({ code: 0, stdout: "", stderr: "" });
});
