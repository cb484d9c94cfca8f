import { cp, rm } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { readFile as readStoredFile } from "../../src/layouts/vault/files/parts.js";
import { collect } from "../../src/support/bytes.js";
import { readManifest, snapshotOf, withVault } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { report } from "../upkeep/setup.js";
import {
  addFiles,
  expectFiles,
  flipByte,
  LARGE,
  lfsParts,
  lfsRepo,
  lfsUser,
  newLfsParts,
  oidOf,
  publishedLfs,
  storedAt,
} from "./support.js";

const box = await sandbox();
const owner = await lfsUser(box);
const pointersOnly = owner.withEnv({ GIT_LFS_SKIP_SMUDGE: "1" });
const indexesOf = async (store) =>
  (await readManifest(owner, store)).files
    .filter(({ kind }) => kind === "git-lfs")
    .map(({ sequence, id }) => `objects/git-lfs/${sequence}-${id}-0`);
const largestPart = async (store) => {
  const parts = [...(await snapshotOf(store))].filter(([path]) => path.includes("git-lfs"));
  return parts.sort(([, one], [, other]) => other.length - one.length)[0][0];
};

describe("secrecy", () => {
  test("the store sees neither content nor ids, in files or in requests", async () => {
    const { result, requests } = await box.proxy.meter(async () => {
      const published = await publishedLfs(box, owner, "s3", { "secret-name.bin": 5000 });
      await owner.clone(published.store.url);
      return published;
    });
    const content = result.files["secret-name.bin"];
    const seen = Buffer.concat([...(await snapshotOf(result.store)).values(), Buffer.from(JSON.stringify(requests))]);
    const oid = oidOf(content);
    for (const secret of [content.subarray(0, 16), oid.slice(0, 16), Buffer.from(oid, "hex"), "secret-name"])
      expect(seen.includes(secret)).toBe(false);
  });

  test("no key that a removed member has seen opens a later file or index", async () => {
    const member = await lfsUser(box, "member");
    const { repo, store } = await publishedLfs(box, owner);
    await repo.git("packhorse", "members", "add", "origin", await owner.write("member.asc", await member.publicKey()));
    const clone = await member.clone(store.url, `--config=packhorse.trust=${owner.fingerprint}`);
    const keysNow = () =>
      withVault(owner, store, async (vault) => {
        const indexes = (await vault.read()).manifest.files.filter(({ kind }) => kind === "git-lfs");
        const texts = await Promise.all(indexes.map((file) => collect(readStoredFile(vault.context, file))));
        const packs = texts.flatMap((text) =>
          `${text}`
            .trim()
            .split("\n")
            .map((line) => JSON.parse(line)),
        );
        return new Map([...indexes, ...packs].map(({ id, key }) => [id, key]));
      });
    const seen = await keysNow();
    await repo.git("packhorse", "members", "remove", "origin", member.fingerprint);
    const later = await addFiles(repo);
    await repo.git("push");
    const fresh = [...(await keysNow())].filter(([id]) => !seen.has(id)).map(([, key]) => key);
    expect(new Set([...seen.values(), ...fresh]).size).toBe(seen.size + 2);

    await clone.git("fetch", repo.dir, "main");
    const { code, stderr } = await clone.tryGit("lfs", "fetch", "origin", await repo.rev("main"));
    expect([code === 0, stderr]).toEqual([false, expect.stringContaining("[CANNOT_DECRYPT]")]);
    await expectFiles(await owner.clone(store.url), later);
  });
});

describe("damage", () => {
  test.each([
    ["a changed pack", largestPart, flipByte, "PART_DAMAGED"],
    ["a lost pack", largestPart, (store, path) => store.delete(path), "PART_MISSING"],
    ["a changed index", async (store) => (await indexesOf(store))[0], flipByte, "PART_DAMAGED"],
  ])("%s is refused, found by verify, and repaired from a clone", async (_, choose, harm, code) => {
    const { repo, store, files } = await publishedLfs(box, owner, "dir", { "a.bin": 3000, "b.bin": 4000 });
    const file = await choose(store);
    await harm(store, file);
    const refused = await owner.tryGit("clone", store.url, box.path("clone"));
    expect([refused.code === 0, refused.stderr]).toEqual([false, expect.stringContaining(`[${code}]`)]);
    expect(await report(repo, "verify origin", 3)).toMatchObject({ damage: [{ code, file }] });
    expect(await report(repo, "repair origin")).toMatchObject({ whole: true, outcome: "rebuilt" });
    await repo.git("packhorse", "gc", "origin", "--expire=now");
    expect(await report(repo, "verify origin")).toMatchObject({ notes: [], checked: { lfs: { files: 2 } } });
    await expectFiles(await owner.clone(store.url), files);
  });

  test("clones that each have some of the files repair a pack together", async () => {
    const { repo, store, files } = await publishedLfs(box, owner, "dir", { "a.bin": 3000, "b.bin": 4000 });
    const other = await owner.clone(store.url);
    await rm(storedAt(repo, files["a.bin"]));
    await rm(storedAt(other, files["b.bin"]));
    await store.delete(await largestPart(store));
    expect(await report(repo, "status origin", 3)).toMatchObject({ missingParts: 1 });
    const { code, stdout } = await repo.tryGit("packhorse", "repair", "origin");
    expect([code, stdout]).toEqual([
      3,
      expect.stringContaining(`cannot rebuild: the LFS file a.bin (${oidOf(files["a.bin"])})`),
    ]);
    expect(await report(other, "repair origin")).toMatchObject({ whole: true, lfs: { restored: 1, lost: [] } });
    await expectFiles(await owner.clone(store.url), files);
  });

  test("a file that nobody has is dropped only on request, and is then a note", async () => {
    const { repo, store, files } = await publishedLfs(box, owner);
    await rm(storedAt(repo, files["file.bin"]));
    await store.delete(await largestPart(store));
    expect(await report(repo, "repair origin", 3)).toMatchObject({ outcome: "blocked" });
    expect(await report(repo, "repair origin --accept-loss")).toMatchObject({ lfs: { lost: [{ path: "file.bin" }] } });
    expect(await repo.git("packhorse", "verify", "origin")).toContain("note: the vault has no LFS file for file.bin");
  });

  test("a lost index keeps gc from its packs, and a clone's copy puts it back without the files", async () => {
    const { repo, store, files } = await publishedLfs(box, owner);
    await rm(storedAt(repo, files["file.bin"]));
    await store.delete((await indexesOf(store))[0]);
    const parts = await lfsParts(store);
    const stranger = await pointersOnly.clone(store.url);
    await stranger.commit();
    await stranger.git("push");
    const { code, stderr } = await stranger.tryGit("packhorse", "gc", "origin", "--expire=now");
    expect([code, stderr]).toEqual([0, expect.stringContaining("An index cannot be read")]);
    expect(await report(stranger, "repair origin", 3)).toMatchObject({ outcome: "blocked" });
    expect(await lfsParts(store)).toEqual(parts);
    expect(await report(repo, "repair origin")).toMatchObject({ whole: true, lfs: { restored: 0 } });
    await expectFiles(await owner.clone(store.url), files);
  });

  test("repair adds files that were never pushed, and then has nothing to do", async () => {
    const { repo, store } = await publishedLfs(box, owner);
    const files = await addFiles(repo);
    await repo.git("-c", "lfs.storage=elsewhere", "push", "--no-verify");
    expect(await repo.git("packhorse", "repair", "origin")).toBe("Stored 1 LFS file anew.");
    expect(await repo.git("packhorse", "repair", "origin")).toBe("Nothing to repair: the vault is whole.");
    await expectFiles(await owner.clone(store.url), files);
  });

  test("a sync service's conflicted copy is recovered with its files", async () => {
    const { repo, store } = await publishedLfs(box, owner);
    const elsewhere = await box.store("dir");
    await cp(store.dir, elsewhere.dir, { recursive: true });
    const other = await owner.clone(elsewhere.url);
    const theirs = await addFiles(other, { "theirs.bin": 500 });
    await other.git("push");
    await addFiles(repo, { "ours.bin": 600 });
    await repo.git("push");
    await store.write("manifest (conflicted copy)", await elsewhere.read("manifest"));
    await cp(`${elsewhere.dir}/objects/bundle`, `${store.dir}/objects/bundle`, { recursive: true });
    const waiting = await report(repo, "repair origin", 3);
    expect(waiting.conflicts[0].obstacle).toContain("the LFS file theirs.bin");

    await cp(`${elsewhere.dir}/objects/git-lfs`, `${store.dir}/objects (conflicted copy)/git-lfs`, { recursive: true });
    const [{ refs }] = (await report(repo, "repair origin")).conflicts;
    await repo.git("packhorse", "gc", "origin", "--expire=now");
    await expectFiles(await owner.clone(store.url, "--branch", refs[0].name.replace("refs/heads/", "")), theirs);
  });
});

describe("gc", () => {
  test("frees what only expired heads reach, and rewrites only the packs that hold it", async () => {
    const { repo, store, files } = await publishedLfs(box, owner, "s3", { "kept.bin": 3000 });
    const untouched = await largestPart(store);
    const shared = await addFiles(repo, { "shared.bin": 5000 });
    await repo.git("switch", "--create", "topic");
    await addFiles(repo, { "small.bin": 7000, "large.bin": LARGE });
    const outgoing = await newLfsParts(store, () => repo.git("push", "origin", "main", "topic"));
    await repo.git("push", "origin", ":topic");
    expect(await report(repo, "gc origin")).toMatchObject({ lfs: { after: { files: 4 } } });
    expect(await report(repo, "status origin")).toMatchObject({ gc: { dropsLfsBytes: 0 } });
    expect(await report(repo, "status origin --expire=now")).toMatchObject({ gc: { dropsLfsBytes: LARGE + 7000 } });

    expect(await owner.git("packhorse", "gc", store.url, "--expire=now")).toContain("Dropped 2 LFS files (9.01 MiB)");
    const parts = await lfsParts(store);
    expect([parts.length, parts.includes(untouched), parts.filter((path) => outgoing.includes(path))]).toEqual([
      3,
      true,
      [],
    ]);
    expect(await report(repo, "gc origin --expire=now")).toMatchObject({ changed: false, spared: { parts: 0 } });
    await expectFiles(await owner.clone(store.url), { ...files, ...shared });
  });

  test("gives files without refs the grace of displaced heads, and a push brings a dropped one back", async () => {
    const { repo, store } = await publishedLfs(box, owner);
    const files = await addFiles(repo);
    await repo.git("lfs", "push", "origin", "main");
    expect(await report(repo, "gc origin")).toMatchObject({ lfs: { after: { files: 2 } } });
    expect(await report(repo, "gc origin --expire=0")).toMatchObject({ lfs: { after: { files: 1 } } });
    await repo.git("push", "--no-verify");
    await expectFiles(await owner.clone(store.url), files);
  });
});

describe("migrate", () => {
  test("carries old files too, from a vault, a repository and a linked work tree", async () => {
    const { repo, store, files } = await publishedLfs(box, owner, "s3", { "a.bin": 100, "large.bin": LARGE });
    await addFiles(repo, { "a.bin": 200 });
    await repo.git("push");
    const tree = box.path("tree");
    await repo.git("worktree", "add", "--no-checkout", "--force", tree, "main");
    for (const source of [store.url, repo.dir, tree]) {
      const target = await box.store("dir");
      expect(await report(owner, `migrate ${source} ${target.url}`)).toMatchObject({ lfs: { files: 3 } });
      const clone = await owner.clone(target.url);
      await clone.git("checkout", "HEAD~1");
      await expectFiles(clone, files);
    }
  });

  test("names the files that it cannot find, and stops at a damaged one", async () => {
    const repo = await lfsRepo(owner);
    await rm(storedAt(repo, (await addFiles(repo))["file.bin"]));
    const lacking = await owner.tryGit("packhorse", "migrate", repo.dir, (await box.store("dir")).url);
    expect([lacking.code, lacking.stderr]).toEqual([0, expect.stringContaining("file.bin")]);
    expect(lacking.stdout).toContain("Keep the source, since the copy lacks 1 LFS file.");

    const [{ store }, target] = [await publishedLfs(box, owner), await box.store("dir")];
    await flipByte(store, await largestPart(store));
    expect(await report(owner, `migrate ${store.url} ${target.url}`, 1)).toMatchObject({
      error: { code: "PART_DAMAGED" },
    });
    expect(await target.list()).not.toContain("manifest");
  });
});
