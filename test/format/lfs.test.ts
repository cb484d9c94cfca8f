// How Git LFS files are stored: what docs/format.md says, and every released version for ever.
import { createHash } from "node:crypto";
import { cp, readFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { addFiles, expectFiles, lfsUser, oidOf, publishedLfs } from "../lfs/support.js";
import { sandbox } from "../support/index.js";
import { report } from "../upkeep/setup.js";
import { AT_DISPLACED_HEAD, AT_HEAD, DISPLACED_HEAD, FROZEN_LFS, TEST_KEY, TWO_COMMITS_BACK } from "./frozen-lfs.js";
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
} from "./plain-vault.js";

const box = await sandbox();
const [owner, plain] = await Promise.all([lfsUser(box), lfsUser(box, "plain")]);
await owner.gpg("--import", TEST_KEY);
await plain.git("config", "--global", "packhorse.gpg", "false");

async function cloneWithPointers(user, store) {
  return user.repo((await user.withEnv({ GIT_LFS_SKIP_SMUDGE: "1" }).clone(store.url)).dir);
}

describe("the frozen vault-1-lfs", () => {
  const INDEXES = ["1-e079f2016014bf312f32e25abe3663ac-0", "4-9601d772945af81a05777f0d315b2aef-0"];
  const MARKER = `objects/bundle/${INDEXES[1]}`;
  const WHOLE = { whole: true, notes: [], checked: { lfs: { files: 7, bytes: 50 } } };

  async function thaw() {
    const store = await box.store("dir");
    await cp(join(FROZEN_LFS, "store"), store.dir, { recursive: true });
    return store;
  }

  test("verifies, and gives every version of every file, a displaced head's too", async () => {
    const clone = await owner.clone((await thaw()).url);
    await expectFiles(clone, AT_HEAD);
    expect(await report(clone, "verify origin")).toMatchObject(WHOLE);
    await clone.git("checkout", "HEAD~2");
    await expectFiles(clone, TWO_COMMITS_BACK);
    await report(clone, `restore origin ${DISPLACED_HEAD}`);
    await clone.git("fetch");
    await clone.git("checkout", "gone");
    await expectFiles(clone, AT_DISPLACED_HEAD);
  });

  test("keeps its packs and its marker through gc, which deletes the indexes that were merged away", async () => {
    const store = await thaw();
    const clone = await cloneWithPointers(owner, store);
    for (const path of await store.list("objects/")) await store.backdate(path, 2 * 24 * 60 * 60 * 1000);
    expect(await store.list("objects/git-lfs/")).toHaveLength(8);
    await report(clone, "gc origin --expire=never");
    expect(await store.list("objects/git-lfs/")).toHaveLength(6);
    expect(await store.read(MARKER)).toHaveLength(0);
    expect(await report(clone, "verify origin")).toMatchObject(WHOLE);
  });

  test("is read, and repaired, with a clone's frozen note in place of its indexes", async () => {
    const store = await thaw();
    const clone = await cloneWithPointers(owner, store);
    for (const index of INDEXES) await store.delete(`objects/git-lfs/${index}`);
    expect((await clone.tryGit("lfs", "pull")).stderr).toContain(`${INDEXES[0]} at ${store.uri} is missing`);

    const key = createHash("sha256").update(`${store.uri}\n`).digest("hex").slice(0, 32);
    await clone.write(`.git/packhorse/${key}/lfs-indexes`, await readFile(join(FROZEN_LFS, "lfs-indexes")));
    await clone.git("lfs", "pull");
    await expectFiles(clone, AT_HEAD);
    await report(clone, "repair origin");
    expect(await report(clone, "verify origin")).toMatchObject(WHOLE);
  });
});

test("a push stores an index and a pack as described, and a merge of indexes keeps unknown fields", async () => {
  const { store, files } = await publishedLfs(box, plain, "dir", { "a.bin": 30, "b.bin": 40 });
  const [pack, ...others] = await readPlainIndex(store, indexesIn(await readPlainManifest(store))[0]);
  const inOrder = pack.files[0][1] === 30 ? [files["a.bin"], files["b.bin"]] : [files["b.bin"], files["a.bin"]];
  const joined = Buffer.concat(inOrder);
  expect([await store.read(partOf(pack)), others]).toEqual([joined, []]);
  expect(pack).toEqual({
    id: expect.stringMatching(/^[0-9a-f]{32}$/),
    kind: "git-lfs",
    sequence: 0,
    parts: [{ size: 70, sha256: oidOf(joined) }],
    time: expect.any(Number),
    files: inOrder.map((content) => [oidOf(content), content.length]),
  });

  const later = {
    ...pack,
    later: { list: [1] },
    parts: [{ ...pack.parts[0], note: 2 }],
    files: pack.files.map((file) => [...file, 3]),
  };
  await listIndexes(store, [await writePlainFile(store, toLines([later]))]);
  const clone = await plain.clone(store.url);
  await expectFiles(clone, files);
  const added = await addFiles(clone, { "c.bin": 50 });
  await clone.git("push");
  const indexes = indexesIn(await readPlainManifest(store));
  expect(indexes).toHaveLength(1);
  expect(await readPlainIndex(store, indexes[0])).toEqual([
    later,
    expect.objectContaining({ files: [[oidOf(added["c.bin"]), 50]] }),
  ]);
});

test("a malformed index is damage, and no message quotes it", async () => {
  const { store } = await publishedLfs(box, plain);
  const [pack] = await readPlainIndex(store, indexesIn(await readPlainManifest(store))[0]);
  const clone = await cloneWithPointers(plain, store);
  const malformed = [];
  for (const [, spoil] of MALFORMED_LINES) malformed.push(await writePlainFile(store, spoil(pack)));
  await listIndexes(store, malformed);

  const verify = await clone.tryGit("packhorse", "verify", "origin", "--json");
  const damageOf = (file) => ({ code: "PART_DAMAGED", file, message: `${file} is no index of LFS files` });
  expect(new Set(JSON.parse(verify.stdout).damage)).toEqual(new Set(malformed.map(partOf).map(damageOf)));
  const pull = await clone.tryGit("lfs", "pull");
  expect([pull.code === 0, pull.stderr]).toEqual([false, expect.stringMatching(/is no index of LFS files.*repair/)]);
  const gc = await clone.tryGit("packhorse", "gc", "origin", "--expire=now");
  expect(gc.stderr).toContain("An index cannot be read");
  expect(await store.list("objects/git-lfs/")).toContain(partOf(pack));
  for (const { stdout, stderr } of [verify, pull, gc]) expect(stdout + stderr).not.toContain(SECRET.slice(0, 8));
});
