import { randomBytes } from "node:crypto";
import { expect, test } from "vitest";
import { Repository } from "../../src/index.js";
import { findPointers } from "../../src/lfs/find-pointers.js";
import { parsePointer } from "../../src/lfs/pointers.js";
import { sandbox } from "../support/index.js";
import { lfsUser, oidOf, pointerTo } from "./support.js";

const box = await sandbox();
const owner = await lfsUser(box);
const repo = await owner.init();
const usual = pointerTo("content");
const extension = `ext-0-x sha256:${oidOf("other")}\n`;

test.each([
  usual,
  usual.trim(),
  `\n ${usual}\n\n`,
  usual.replaceAll("\n", "\r\n"),
  usual.replace("\noid", "\n\noid"),
  usual.replace("git-lfs.github.com", "hawser.github.com"),
  usual.replace("https://git-lfs.github.com/spec/v1", "http://git-media.io/v/2"),
  usual.replace("oid ", `${extension}oid `),
  usual.replace("size ", "size +"),
  usual.replace("size ", "size -"),
  usual.replace("v1", "v2"),
  usual.replace(oidOf("content"), oidOf("content").toUpperCase()),
  usual.replace("sha256:", "sha256:../"),
  `${usual}more text\n`,
  `See:\n${usual}`,
])("a blob is a pointer if git-lfs takes it for one: %j", async (text) => {
  const { code } = await repo.run("git", ["lfs", "pointer", "--check", "--stdin"], { input: text });
  expect(parsePointer(text)).toEqual(code === 0 ? { oid: oidOf("content"), size: 7 } : null);
});

test("pointers are found among many other objects, behind tags, and only in what is asked for", async () => {
  const old = await repo.commit("old", { "old.txt": pointerTo("old") });
  const names = Array.from({ length: 600 }, (_, index) => `folder ${index % 7}/é ${index}`);
  const noise = names.map((name, index) => [`${name}.noise`, `blob 5 x\n${randomBytes(index * 2).toString("hex")}`]);
  const padded = pointerTo("padded").padEnd(1024, "\n");
  const tip = await repo.commit("new", {
    ...Object.fromEntries([...names.map((name) => [name, pointerTo(name)]), ...noise]),
    padded,
  });
  const blob = (input) => repo.output("git", ["hash-object", "-w", "--stdin"], { input });
  const tips = [await blob(`\nblob 128 x\n${usual}`.repeat(5000)), await blob(pointerTo("tagged")), tip];
  const found = await findPointers(await Repository.open(repo.dir, { env: repo.env }), tips, [old]);
  expect(new Map(found.map(({ oid, path }) => [oid, path]))).toEqual(
    new Map([[oidOf("tagged"), ""], ...names.map((name) => [oidOf(name), name])]),
  );
});
