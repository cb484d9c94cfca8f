import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, readdir, readFile } from "node:fs/promises";
import { basename, delimiter, join } from "node:path";
import { describe, expect, test } from "vitest";
import { AT_DISPLACED_HEAD, AT_HEAD, FROZEN_LFS, TEST_KEY, TWO_COMMITS_BACK } from "../format/frozen-lfs.js";
import {
  indexesIn,
  listIndexes,
  MALFORMED_LINES,
  partOf,
  readPlainIndex,
  readPlainManifest,
  SECRET,
  toLines,
  writePlainFile,
} from "../format/plain-vault.js";
import {
  addFiles,
  expectFiles,
  flipByte,
  LARGE,
  lfsUser,
  newLfsParts,
  oidOf,
  publishedLfs,
  startLfsServer,
} from "../lfs/support.js";
import { sandbox } from "../support/index.js";
import { programsOf } from "../support/programs.mjs";
import { COREUTILS, SCRIPT, withOnlyItsTools } from "../support/recover-script.js";

const box = await sandbox();
const [owner, plain] = await Promise.all([lfsUser(box), lfsUser(box, "plain")]);
await plain.git("config", "--global", "packhorse.gpg", "false");
const { recover, argumentLog } = await withOnlyItsTools(box, owner);

const oidsOf = (...contents) => contents.map(oidOf).sort();
const lostIn = (stderr) => Array.from(stderr.matchAll(/LOST: the LFS file (\w+)/g), ([, oid]) => oid).sort();

/** The ids of all files below lfs/, each of which must be whole and in its place. */
async function recoveredFiles(repo) {
  const lfs = join(repo.dir, "lfs");
  const entries = existsSync(lfs) ? await readdir(lfs, { recursive: true, withFileTypes: true }) : [];
  const paths = entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
  for (const path of paths) {
    const oid = oidOf(await readFile(path));
    expect(path).toBe(join(lfs, "objects", oid.slice(0, 2), oid.slice(2, 4), oid));
  }
  return paths.map((path) => basename(path)).sort();
}

/** Runs the command that the script printed. */
async function cloneAsTold(user, { stderr, repo }) {
  await user.output("sh", ["-c", /For a work tree, run: (.*)/.exec(stderr)[1]]);
  return user.repo(`${repo.dir.replace(/\.git$/, "")}-work`);
}

/** Stores a pack in a plaintext vault, and gives its entry. `stored` is what it really holds. */
async function writePack(store, contents, stored = contents) {
  const files = contents.map((content) => [oidOf(content), content.length]);
  return { ...(await writePlainFile(store, Buffer.concat(stored))), time: 0, files };
}

describe("an encrypted vault", async () => {
  const sizes = { "a.bin": 3000, "dir/b c.bin": 1, "large.bin": LARGE, "empty.bin": 0 };
  const { repo, store, files } = await publishedLfs(box, owner, "dir", sizes);
  const later = await addFiles(repo, { "a.bin": 70_000 });
  const [pack, index] = await newLfsParts(store, () => repo.git("push"));
  const first = [files["a.bin"], files["dir/b c.bin"], files["large.bin"]];

  async function damagedCopy(damage) {
    const copy = await box.store("dir");
    for (const path of await store.list()) await copy.write(path, await store.read(path));
    await damage(copy);
    return recover(owner, copy.dir);
  }

  test("gives back every version of every file, without git-lfs and without showing a key", async () => {
    const { code, stdout, stderr, repo: recovered } = await recover(owner, store.dir);
    expect([code, stderr]).toEqual([0, expect.stringContaining("LFS files recovered: 4.")]);
    expect(await recoveredFiles(recovered)).toEqual(oidsOf(...first, later["a.bin"]));
    expect(await readdir(owner.env.TMPDIR)).toEqual([]);

    const manifest = JSON.parse((await owner.gpg("--decrypt", join(store.dir, "manifest"))).split("\n")[1]);
    const keys = [];
    for (const file of indexesIn(manifest)) {
      const args = ["--override-session-key-fd=0", "--decrypt", join(store.dir, partOf(file))];
      const lines = await owner.output("gpg", args, { input: `9:${file.key}\n` });
      keys.push(file.key, ...lines.split("\n").map((line) => JSON.parse(line).key));
    }
    expect(keys).toHaveLength(5);
    const shown = (stdout + stderr + (await readFile(argumentLog))).toLowerCase();
    for (const key of keys) expect(shown).not.toContain(key);
  });

  test.each([
    ["Debian's", () => owner.env.PATH],
    ["the newest", () => programsOf("newest") + delimiter + owner.env.PATH],
  ])("is checked out by the printed command with %s git-lfs, wherever it lies", async (_, path) => {
    const user = owner.withEnv({ PATH: path() });
    for (const target of [box.path("recovered"), `${box.path("it's #1, 100%41?")}.git`]) {
      const clone = await cloneAsTold(user, await recover(owner, store.dir, target));
      await expectFiles(clone, { ...files, ...later });
      await clone.git("checkout", "HEAD~");
      await expectFiles(clone, files);
    }
  });

  test("loses only a damaged pack's files", async () => {
    const { code, stderr, repo } = await damagedCopy((copy) => flipByte(copy, pack));
    expect([code, stderr]).toEqual([3, expect.stringContaining(`${pack} is damaged`)]);
    expect(lostIn(stderr)).toEqual(oidsOf(later["a.bin"]));
    expect(await recoveredFiles(repo)).toEqual(oidsOf(...first));
  });

  test("leaves nothing of a large file whose last part is missing", async () => {
    const part = (await store.list("objects/git-lfs/")).find((path) => path.endsWith("-1"));
    const { code, stderr, repo } = await damagedCopy((copy) => copy.delete(part));
    expect([code, stderr]).toEqual([3, expect.stringContaining(`${part} is missing`)]);
    expect(lostIn(stderr)).toEqual(oidsOf(files["large.bin"]));
    expect(await recoveredFiles(repo)).toEqual(oidsOf(files["a.bin"], files["dir/b c.bin"], later["a.bin"]));
  });

  test("loses only a missing index's files, and no ref", async () => {
    const { code, stderr, repo: recovered } = await damagedCopy((copy) => copy.delete(index));
    expect([code, stderr]).toEqual([3, expect.stringContaining(`${index} is missing.\nrecover: LOST: every LFS`)]);
    expect(await recoveredFiles(recovered)).toEqual(oidsOf(...first));
    expect(await recovered.rev("HEAD")).toBe(await repo.rev("HEAD"));
  });

  test("does not take an index that fails to open for an empty one", async () => {
    const gpg = await owner.output("sh", ["-c", "command -v gpg"]);
    const picky = `#!/bin/sh\n[ /dev/stdin -ef ${join(store.dir, index)} ] && exit 2\nexec ${gpg} "$@"\n`;
    await owner.write("picky/gpg", picky, { mode: 0o755 });
    const user = owner.withEnv({ PATH: join(owner.dir, "picky") + delimiter + owner.env.PATH });
    expect(await user.run("sh", [SCRIPT, store.dir, box.path("recovered")])).toMatchObject({
      code: 3,
      stderr: expect.stringContaining(`${index} cannot be opened`),
    });
  });
});

test("the frozen vault-1-lfs is recovered with all its files", async () => {
  await owner.gpg("--import", TEST_KEY);
  const { code, stderr, repo } = await recover(owner, join(FROZEN_LFS, "store"));
  expect(code, stderr).toBe(0);
  const contents = [AT_HEAD, TWO_COMMITS_BACK, AT_DISPLACED_HEAD].flatMap(Object.values).filter(Boolean);
  expect(await recoveredFiles(repo)).toEqual(oidsOf(...contents));
});

test("the printed command asks no server that a committed .lfsconfig names", async () => {
  const server = await startLfsServer();
  const { repo, store, files } = await publishedLfs(box, plain);
  await repo.commit("server", { ".lfsconfig": `[lfs]\n\turl = ${server.url}\n` });
  await repo.git("push", "--no-verify");
  await expectFiles(await cloneAsTold(plain, await recover(plain, store.dir)), files);
  expect(server.requests).toEqual([]);
});

describe("a plaintext vault", async () => {
  const { store, files } = await publishedLfs(box, plain);
  const [index] = indexesIn(await readPlainManifest(store));
  const [pack] = await readPlainIndex(store, index);
  const listPacks = async (...packs) => listIndexes(store, [await writePlainFile(store, toLines(packs))]);
  const [one, two, three, wrong] = Array.from({ length: 4 }, () => randomBytes(100));

  test("a file that is not what its id says is removed, and its neighbours stay", async () => {
    const [lone, empty] = [randomBytes(100), Buffer.alloc(0)];
    const shared = await writePack(store, [one, two, empty, three], [one, wrong, three]);
    await listPacks(shared, await writePack(store, [lone], [wrong]));
    const { code, stderr, repo } = await recover(plain, store.dir);
    expect([code, stderr]).toEqual([3, expect.stringContaining(`${partOf(shared)} does not hold the LFS file`)]);
    expect(lostIn(stderr)).toEqual(oidsOf(two, lone));
    expect(await recoveredFiles(repo)).toEqual(oidsOf(one, three));
  });

  test("a file that is stored twice is lost only if both copies are", async () => {
    const missing = await writePack(store, [one, two]);
    await store.delete(partOf(missing));
    const bad = [missing, await writePack(store, [one], [wrong]), await writePack(store, [one, three], [wrong, three])];
    const good = await writePack(store, [one]);
    for (const packs of [
      [...bad, good],
      [good, ...bad],
    ]) {
      await listIndexes(store, await Promise.all(packs.map((pack) => writePlainFile(store, toLines([pack])))));
      const { code, stderr, repo } = await recover(plain, store.dir);
      expect([code, lostIn(stderr)]).toEqual([3, oidsOf(two)]);
      expect(await recoveredFiles(repo)).toEqual(oidsOf(one, three));
    }
  });

  test("each malformed index is refused without a word of its content, and the next one is read", async () => {
    const malformed = new Map();
    for (const [fault, spoil] of MALFORMED_LINES)
      malformed.set(fault, await writePlainFile(store, spoil(pack) + toLines([pack])));
    await listIndexes(store, [...malformed.values(), index]);
    const { code, stderr, repo } = await recover(plain, store.dir);
    expect(code, stderr).toBe(3);
    for (const [fault, file] of malformed) expect(stderr, fault).toContain(`${partOf(file)} is no index of LFS files`);
    expect(stderr).not.toContain(SECRET.slice(0, 8));
    expect(await recoveredFiles(repo)).toEqual(oidsOf(files["file.bin"]));
  });

  test("an empty index, blank lines and unknown fields do no harm", async () => {
    const padded = `\n${toLines([{ ...pack, later: { a: [1] } }])}\n`;
    await listIndexes(store, [await writePlainFile(store, ""), await writePlainFile(store, padded)]);
    const { code, stderr, repo } = await recover(plain, store.dir);
    expect(code, stderr).toBe(0);
    expect(await recoveredFiles(repo)).toEqual(oidsOf(files["file.bin"]));
  });

  test("a small file costs one process", async () => {
    const contents = Array.from({ length: 600 }, (_, at) => Buffer.from(`file ${at}`));
    await listPacks(await writePack(store, contents));
    const spies = await withOnlyItsTools(box, plain, ["git", "gpg", "jq", ...COREUTILS]);
    const { code, stderr, repo } = await spies.recover(plain, store.dir);
    expect(code, stderr).toBe(0);
    expect(await recoveredFiles(repo)).toEqual(oidsOf(...contents));
    const processes = (await readFile(spies.argumentLog, "utf8")).match(/^run /gm).length;
    expect(processes).toBeLessThan(contents.length + 150);
  });

  describe("with a small disk", async () => {
    const small = box.path("small");
    await mkdir(small);
    const recoverWith = (tmp, target) => {
      const script = `mount -t tmpfs -o size=1m tmpfs "$0"; TMPDIR=$1 sh "$2" "$3" "$4"`;
      return plain.run("unshare", ["-rm", "sh", "-ec", script, small, tmp, SCRIPT, store.dir, target]);
    };
    const [big, bigger] = [randomBytes(600_000), randomBytes(1_200_000)];

    test.each([
      ["a lone file", [bigger]],
      ["a file among others", [one, bigger]],
    ])("it is named as full when %s does not fit", async (_, contents) => {
      await listPacks(await writePack(store, contents));
      const { code, stderr } = await recoverWith(plain.env.TMPDIR, `${small}/out`);
      expect([code, stderr]).toEqual([1, expect.stringContaining(`The disk that holds ${small}/out is full`)]);
    });

    test("it is named when it is TMPDIR", async () => {
      await listPacks(await writePack(store, [one, bigger]));
      const { code, stderr } = await recoverWith(small, box.path("out"));
      expect([code, stderr]).toEqual([1, expect.stringContaining(`Cannot write in ${small}`)]);
    });

    test("a lone file needs room only once", async () => {
      await listPacks(await writePack(store, [big]));
      const { code, stderr } = await recoverWith(small, `${small}/out`);
      expect([code, stderr]).toEqual([0, expect.stringContaining("LFS files recovered: 1.")]);
    });
  });
});
