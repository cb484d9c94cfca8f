import { randomBytes } from "node:crypto";
import { rm } from "node:fs/promises";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { createSessionKey, decryptWithKey, encryptInParts } from "../../src/crypto/messages.js";
import { isValidRefName } from "../../src/git/names.js";
import { areAncestors } from "../../src/git/objects/ancestry.js";
import { Quarantine } from "../../src/git/objects/quarantine.js";
import { Repository } from "../../src/git/repository.js";
import { inheritInnerIds } from "../../src/layouts/vault/files/bundle/inner-ids.js";
import { findRun } from "../../src/layouts/vault/files/bundle/merge.js";
import { StderrReader } from "../../src/protocols/native/stderr.js";
import { mapAhead, toArray } from "../../src/support/async.js";
import { collect, cutInto, MIB, sha256 } from "../../src/support/bytes.js";
import { collectProgram, streamProgram } from "../../src/support/process.js";
import { decodeText, encodeText } from "../../src/support/text.js";
import { resolveSettings } from "../../src/transport/remote/settings.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const seed = 20261221;

test("any bytes survive as text", () => {
  const piece = fc.oneof(fc.uint8Array({ maxLength: 4 }), fc.string({ unit: "binary", maxLength: 2 }).map(Buffer.from));
  const survives = (pieces) => encodeText(decodeText(Buffer.concat(pieces))).equals(Buffer.concat(pieces));
  fc.assert(fc.property(fc.array(piece), survives), { seed, numRuns: 2000 });
});

test("ref names are judged as git judges them", async () => {
  const piece = fc.constantFrom(
    "a",
    "a",
    "b/c",
    "/",
    ".",
    ".lock",
    "@",
    "{",
    "é",
    "x-",
    " ",
    "*",
    "~",
    "\\",
    "\x7f",
    "%",
    '"',
  );
  const names = fc
    .sample(fc.array(piece, { minLength: 1, maxLength: 4 }), { seed, numRuns: 300 })
    .map((pieces) => pieces.join(""));
  const script = 'for name; do git check-ref-format --allow-onelevel "$name" && echo true || echo false; done';
  const verdicts = (await owner.output("sh", ["-c", script, "sh", ...names])).split("\n");
  expect(names.map((name) => `${name} ${isValidRefName(name)}`)).toEqual(
    names.map((name, index) => `${name} ${verdicts[index]}`),
  );
  expect(new Set(verdicts).size).toBe(2);
});

test("ancestry of many pairs at once agrees with git", async () => {
  const repo = await owner.init("--bare");
  const tree = await repo.output("git", ["mktree"], { input: "" });
  const ids = [];
  const reach = new Map();
  for (const [index, picks] of fc.sample(fc.array(fc.nat(), { maxLength: 2 }), { seed, numRuns: 25 }).entries()) {
    const parents = index === 0 ? [] : [...new Set(picks.map((pick) => ids[pick % index]))];
    ids.push(await repo.git("commit-tree", ...parents.flatMap((id) => ["-p", id]), "-m", String(index), tree));
    reach.set(ids[index], await repo.git("rev-list", ids[index]));
  }
  const pairs = ids.flatMap((left) => ids.map((right) => [left, right]));
  const local = await Repository.open(repo.dir, { env: owner.env });
  expect(await areAncestors(local, pairs)).toEqual(pairs.map(([left, right]) => reach.get(right).includes(left)));
});

test("merging keeps bundles few, and rewrites each byte only a few times", () => {
  const sizeOf = (run) => run.reduce((sum, bundle) => sum + bundle.parts[0].size, 0);
  const bundles = [];
  let [most, rewritten] = [0, 0];
  for (const size of fc.sample(fc.integer({ min: 300, max: 500 }), { seed, numRuns: 5000 })) {
    most = Math.max(most, bundles.push({ parts: [{ size }] }));
    const run = findRun(bundles, 16);
    if (run.length > 0) bundles.splice(bundles.indexOf(run[0]), run.length, { parts: [{ size: sizeOf(run) }] });
    rewritten += sizeOf(run);
  }
  expect(most).toBeLessThanOrEqual(16 + Math.log2(5000));
  expect(rewritten / sizeOf(bundles)).toBeLessThan(Math.log2(5000));
});

test("a stream is cut into equal pieces, however it arrives", async () => {
  const cuts = async (chunks, size) => {
    const pieces = await toArray(cutInto(chunks, size));
    expect(Buffer.concat(pieces)).toEqual(Buffer.concat(chunks));
    expect(
      pieces.map(({ length }, index) => length === size || (index === pieces.length - 1 && length > 0)),
    ).not.toContain(false);
  };
  await fc.assert(fc.asyncProperty(fc.array(fc.uint8Array()), fc.integer({ min: 1, max: 9 }), cuts), { seed });
});

test("work that runs ahead is ended when one piece fails", async () => {
  const ended = [];
  const work = (item, signal) =>
    item === 0
      ? Promise.reject(new Error("first"))
      : new Promise((done) => signal.addEventListener("abort", () => done(ended.push(item))));
  await expect(toArray(mapAhead([0, 1, 2, 3], { width: 3 }, work))).rejects.toThrow("first");
  expect(ended).toEqual([1, 2]);
});

test("a program's input that fails at its very end is heard", async () => {
  async function* input() {
    yield Buffer.from("x");
    await new Promise((resolve) => setTimeout(resolve, 100));
    throw new Error("the last check failed");
  }
  await expect(collectProgram(streamProgram("head", ["-c1"], { input: input() }))).rejects.toThrow(
    "the last check failed",
  );
});

test("a listener that throws ends the program, not the process", async () => {
  const onStderr = () => JSON.parse("the listener broke");
  const running = streamProgram("sh", ["-c", "echo >&2; exec sleep 600"], { onStderr });
  await expect(collectProgram(running)).rejects.toThrow(SyntaxError);
});

test("a git that does not start is called missing only if it is", async () => {
  const { dir } = await owner.init();
  const local = await Repository.open(dir, { env: owner.env });
  const withPath = (PATH) => local.with({ env: { PATH } }).run(["version"]);
  await expect(withPath(box.path("empty"))).rejects.toThrow("Install git");
  await owner.write("no-execute/git", "", { mode: 0o644 });
  await expect(withPath(`${owner.dir}/no-execute`)).rejects.toThrow("EACCES");
  await rm(dir, { recursive: true });
  await expect(local.run(["version"])).rejects.toThrow(`${dir}, which is gone`);
});

describe("settings", async () => {
  const settingsOf = async (text, options = {}) => {
    const repo = await owner.init("--bare");
    await repo.write("config", text, { flag: "a" });
    return resolveSettings(
      await (await Repository.open(repo.dir, { env: owner.env })).getConfig(),
      "Up.Stream",
      options,
    );
  };

  test("options override the remote's, which override the general ones", async () => {
    const text =
      '[packhorse]\nregion=a\nprofile=a\nkeyFile=a\n[remote "Up.Stream"]\nREGION=b\nprofile=b\nsingleWriter\ngpg=no\n';
    expect(await settingsOf(text, { region: "c" })).toEqual({
      region: "c",
      profile: "b",
      keyFile: "a",
      singleWriter: true,
      gpg: false,
    });
  });

  test("fingerprints may be pasted as gpg prints them", async () => {
    const spaced = "AAAA BBBB CCCC DDDD EEEE  FFFF 0000 1111 2222 3333";
    const { gpgRecipients } = await settingsOf(
      `[packhorse]\ngpgRecipients=" ${spaced} a@example.com, b@example.com"\n`,
    );
    expect(gpgRecipients).toEqual([spaced.replaceAll(" ", ""), "a@example.com", "b@example.com"]);
  });

  test.each(["gpg=perhaps", "trust=DEADBEEF", "layout=zip", "endpoint=localhost:9000", "timeout=soon"])(
    "%s is refused by name",
    async (line) => {
      const message = expect.stringContaining(`packhorse.${line.split("=")[0]} must be`);
      await expect(settingsOf(`[packhorse]\n${line}\n`)).rejects.toMatchObject({ code: "INVALID_SETTING", message });
    },
  );
});

test("a fetched pack arrives though its index alone is there already", async () => {
  const source = await owner.init();
  const id = await source.commit();
  const { bytes } = await source.run("git", ["pack-objects", "--all", "--stdout"]);
  const local = await Repository.open((await owner.init("--bare")).dir, { env: owner.env });
  const fetchPack = async () => {
    await using quarantine = await Quarantine.create(local);
    await quarantine.addPack(bytes);
    await quarantine.promote();
  };
  await fetchPack();
  await owner.output("find", [local.objectDir, "-name", "*.pack", "-delete"]);
  await fetchPack();
  expect((await local.run(["cat-file", "-t", id])).stdout).toBe("commit\n");
});

test("a hook's words are heard though they land inside the line of git's totals", () => {
  const stderrReader = new StderrReader(undefined, (line) => line);
  for (const text of ["Total 6 (delta 0), reused 0 (delta 0), pack-reused 0", "remote: Warnings: 3  \n", "\n"])
    stderrReader.write(text);
  expect(stderrReader.end().remote).toBe("Warnings: 3\n");
});

test("a merge keeps the inner ids of a bundle only with all its tips", () => {
  const run = [
    { tips: ["a"], inner: ["below a"] },
    { tips: ["b", "held earlier"], inner: ["below either"] },
  ];
  expect(inheritInnerIds({ tips: ["a", "b"] }, run)).toEqual({ tips: ["a", "b"], inner: ["below a"] });
});

describe("a stream that is encrypted in parts", () => {
  const key = createSessionKey();

  test.each([1, MIB / 2, MIB - 1, MIB, MIB + 1, 2.5 * MIB])(
    "of %i bytes comes back whole, in full parts",
    async (size) => {
      const content = randomBytes(size);
      const parts = await toArray(encryptInParts(key, cutInto(content, 70_001), MIB));
      const opened = await Promise.all(parts.map((part) => collect(decryptWithKey(key, part))));
      expect(opened.map(sha256)).toEqual((await toArray(cutInto(content, MIB))).map(sha256));
    },
  );

  test.each([100, MIB / 2, MIB, 1.75 * MIB])(
    "and fails after %i bytes gives no part that is cut short",
    async (size) => {
      const failure = new Error("git died");
      async function* source() {
        yield randomBytes(size);
        throw failure;
      }
      const parts = encryptInParts(key, source(), MIB);
      if (size >= MIB) expect((await parts.next()).value.length).toBeGreaterThan(MIB);
      await expect(parts.next()).rejects.toBe(failure);
    },
  );
});
