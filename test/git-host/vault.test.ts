import { randomBytes } from "node:crypto";
import { cp, readdir, readFile, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { OpenPgpKeyring } from "../../src/crypto/openpgp-keyring.js";
import { mergeRun } from "../../src/layouts/vault/files/bundle/merge.js";
import { partPathsOf } from "../../src/layouts/vault/files/parts.js";
import { withWorkspace } from "../../src/layouts/vault/workspace.js";
import { emptyWorld } from "../git/twins.js";
import { flipByte } from "../lfs/support.js";
import { failureOf, fetchAll, freshFetch, gc, push, readManifest, withVault } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { partsOf, report } from "../upkeep/setup.js";
import { HOSTS, newHost } from "./steps.js";

const box = await sandbox();
const [owner, member] = await Promise.all([box.user(), box.user("member")]);
const quickly = { keyring: await OpenPgpKeyring.load(await owner.secretKey()) };
const LARGE = 1_000_000;

/** A repository that has pushed one commit to `store`, its origin. */
async function publish(store, { files, init = [] } = {}) {
  const repo = await owner.init(...init);
  await repo.git("remote", "add", "origin", store.url);
  return { repo, store, first: await pushNew(repo, store, files) };
}

async function pushNew(repo, store, files) {
  const main = await repo.commit(undefined, files);
  expect(await push(repo, store, { main }, quickly)).toEqual({ main: "OK" });
  return main;
}

async function filesBelow(folder) {
  const entries = await readdir(folder, { recursive: true, withFileTypes: true });
  return entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
}

async function bytesBelow(folder) {
  const files = await Promise.all((await filesBelow(folder)).map((file) => stat(file)));
  return files.reduce((sum, { size }) => sum + size, 0);
}

const refusalOf = async (work) => (await failureOf(work)).code;

describe.each(HOSTS)("on a host %s", (_, allowFilter) => {
  test("git behaves as with a bare repository", async () => {
    const world = await emptyWorld(box, owner, { kind: "git" });
    world.store.configure("uploadpack.allowFilter", allowFilter);
    const repo = await world.init();
    await repo.commits(2);
    await repo.git("tag", "--annotate", "--message=one", "v1");
    await repo.git("push", "--set-upstream", "--follow-tags", "origin", "main");
    await repo.git("push", "origin", "main:topic");
    const other = await world.clone("--depth=1");
    await other.commit();
    await other.git("push", "origin", "main", ":topic");
    await repo.commit();
    await repo.refused("push", "--force-with-lease");
    await repo.git("pull", "--rebase", "--prune");
    await repo.git("push");
    await other.git("fetch", "--unshallow");
    await world.verify();
  });

  test("neither a first push nor a clone leaves a copy of the vault in .git", async () => {
    const { repo, store } = await publish(await newHost(box, allowFilter), { files: { large: randomBytes(LARGE) } });
    for (const { dir } of [repo, await owner.clone(store.url)]) {
      const gitDir = join(dir, ".git");
      const objects = await bytesBelow(join(gitDir, "objects"));
      expect(objects).toBeLessThan(LARGE * 1.1);
      expect((await bytesBelow(gitDir)) - objects).toBeLessThan(LARGE / 10);
    }
    expect(await readdir(owner.env.TMPDIR)).toEqual([]);
  });

  test("a damaged or missing cache costs only a download", async () => {
    const { repo, store } = await publish(await newHost(box, allowFilter));
    const reader = await owner.init("--bare");
    await fetchAll(reader, store, quickly);
    const [note] = (await filesBelow(reader.dir)).filter((file) => file.endsWith("git-host-cache"));
    const withCommit = (id) => (bytes) => Buffer.concat([Buffer.from(id), bytes.subarray(40)]);
    for (const harm of [
      (bytes) => bytes.subarray(0, -50),
      withCommit("1".repeat(40)),
      withCommit("1".repeat(64)),
      () => "",
      () => null,
    ]) {
      const harmed = harm(await readFile(note));
      await (harmed === null ? rm(note) : writeFile(note, harmed));
      const main = await pushNew(repo, store);
      expect(await fetchAll(reader, store, quickly)).toEqual({ main });
      expect(await readFile(note, "latin1")).toMatch(new RegExp(`^${store.tip()}\nPACK`));
    }
  });

  test("a rollback, a changed part or manifest and a deleted branch are refused, and repair mends each", async () => {
    const { repo, store } = await publish(await newHost(box, allowFilter));
    const older = store.tip();
    const main = await pushNew(repo, store);
    const listedParts = async () =>
      partPathsOf((await readManifest(repo, store)).files).map((path) => `objects/${path}`);
    for (const [harm, code, mended] of [
      [() => store.reset(older), "ROLLED_BACK", { manifest: "rolled back" }],
      [async () => flipByte(store, (await listedParts())[0]), "PART_DAMAGED", { outcome: "rebuilt", manifest: null }],
      [() => store.write("manifest", "damaged"), "MANIFEST_DAMAGED", { manifest: "damaged" }],
      [() => store.reset(""), "VANISHED", { manifest: "lost" }],
    ]) {
      await harm();
      const reading = code === "PART_DAMAGED" ? freshFetch(owner, store, quickly) : fetchAll(repo, store, quickly);
      expect(await refusalOf(reading)).toBe(code);
      expect(await report(repo, "repair origin")).toMatchObject({ ...mended, whole: true, lost: [] });
      expect(await freshFetch(owner, store, quickly)).toEqual({ main });
    }
  });

  test("gc deletes what a merge has replaced and what was dropped, and the host's clean-up frees the space", async () => {
    const { repo, store, first } = await publish(await newHost(box, allowFilter), { files: { a: randomBytes(LARGE) } });
    const behind = await owner.init("--bare");
    await fetchAll(behind, store, quickly);
    await pushNew(repo, store, { b: randomBytes(LARGE) });
    const merge = async (vault) => {
      const { manifest } = await vault.read();
      return withWorkspace(vault.context, "sha1", ({ local }) => mergeRun(vault, manifest, local, manifest.files));
    };
    expect(await withVault(repo, store, merge, quickly)).toBe(true);
    expect((await report(repo, "status origin")).gc).toMatchObject({ deletesParts: 2, sparesBytes: 0 });
    expect(await gc(repo, store, undefined, quickly)).toMatchObject({ deleted: { parts: 2 }, spared: { parts: 0 } });
    const bytesAfterCleanUp = () => {
      store.git(["gc", "--quiet", "--prune=now"]);
      return bytesBelow(store.dir);
    };
    expect(await bytesAfterCleanUp()).toBeLessThan(LARGE * 2.1);

    await push(repo, store, { main: first }, quickly);
    expect(await report(repo, "gc origin --expire=now")).toMatchObject({ historyDropped: true });
    expect(await bytesAfterCleanUp()).toBeLessThan(LARGE * 1.1);
    expect(await push(behind, store, { other: first }, quickly)).toEqual({ other: "OK" });
    expect(await freshFetch(owner, store, quickly)).toEqual({ main: first, other: first });
  });

  test("a host that uses SHA-256 holds a vault, also one that is staged", async () => {
    const [repo, store] = [await owner.init(), await newHost(box, allowFilter, { objectFormat: "sha256" })];
    await repo.commit("large", { large: randomBytes(LARGE) });
    await repo.git("-c", "packhorse.pushLimit=1m", "push", store.url, "main");
    expect(store.tip()).toHaveLength(64);
    const main = await pushNew(repo, store);
    expect(await gc(repo, store, "now", quickly)).toMatchObject({ historyDropped: true });
    expect(await freshFetch(owner, store, quickly)).toEqual({ main });
  });
});

test("the host learns no name, id, content or address, and its other branches stay", async () => {
  const [repo, store] = [await owner.init(), await newHost(box)];
  const open = await repo.commit("open");
  await repo.git("push", store.gitUrl, "main");
  const id = await repo.commit("takeover plans", { "merger.txt": "confidential figures" });
  await repo.git("-c", "core.compression=0", "push", store.url, "main:acquisition");
  await gc(repo, store, "now", quickly);
  const objects = store.git(["rev-list", "--objects", "--no-object-names", "packhorse"]);
  const seen = store.git(["cat-file", "--batch"], objects);
  expect(seen.includes(await store.read("manifest"))).toBe(true);
  for (const secret of ["acquisition", "takeover", "merger", "confidential", "owner", id, Buffer.from(id, "hex")])
    expect(seen.includes(secret), String(secret)).toBe(false);
  expect(await repo.remoteRefs(store.gitUrl)).toMatchObject({ "refs/heads/main": open });
});

test("doctor, members, status, verify and forget work", async () => {
  const { repo, store, first } = await publish(await newHost(box));
  const older = store.tip();
  const { checks } = await report(repo, "doctor origin");
  expect(checks.filter(({ status }) => status !== "ok")).toEqual([]);

  const key = await owner.write("member.asc", await member.publicKey());
  const [command] = /git clone .*/.exec(await repo.git("packhorse", "members", "add", "origin", key));
  await member.output("sh", ["-c", `${command} theirs`]);
  expect(await member.repo(join(member.dir, "theirs")).rev("HEAD")).toBe(first);
  await report(repo, `members remove origin ${member.email}`);
  expect(await refusalOf(freshFetch(member, store))).toBe("CANNOT_DECRYPT");

  expect((await report(repo, "verify origin")).checked).toMatchObject({ refs: 1, bundles: 1 });
  const [part] = await partsOf(store);
  await store.delete(part);
  expect((await report(repo, "status origin", 3)).missingParts).toBe(1);
  expect((await report(repo, "verify origin", 3)).damage).toContainEqual(
    expect.objectContaining({ code: "PART_MISSING", file: part }),
  );

  store.reset(older);
  expect((await repo.tryGit("fetch")).stderr).toContain("git packhorse forget origin [ROLLED_BACK]");
  await report(repo, "forget origin");
  expect(await fetchAll(repo, store, quickly)).toEqual({ main: first });
});

test("migrate moves gcrypt's branch to another of the same repository, and from there to a folder", async () => {
  await owner.write(".gnupg/gpg.conf", "s2k-count 65536\n");
  const [repo, store, folder] = [await owner.init(), await newHost(box), await box.store("dir")];
  const main = await repo.commit();
  await repo.git("push", `gcrypt::${store.dir}#secret`, "main");
  const before = await repo.remoteRefs(store.gitUrl);
  await report(owner, `migrate gcrypt::${store.dir}#secret ${store.url}#vault`);
  expect(await repo.remoteRefs(store.gitUrl)).toEqual({ ...before, "refs/heads/vault": expect.any(String) });
  await report(owner, `migrate ${store.url}#vault ${folder.url}`);
  expect(await freshFetch(owner, folder, quickly)).toEqual({ main });
});

test("migrate copies a plain repository into a branch of its own, and says that the plaintext stays", async () => {
  const [repo, store] = [await owner.init(), await newHost(box)];
  const main = await repo.commit();
  await repo.git("push", store.gitUrl, "main");
  const { code, stderr } = await owner.tryGit("packhorse", "migrate", store.gitUrl, store.url);
  expect({ code, stderr }).toEqual({ code: 0, stderr: expect.stringContaining("keeps its plaintext refs") });
  expect(await freshFetch(owner, store, quickly)).toEqual({ main });
});

test("migrate copies a branch of the vault's name from another account's repository of the same name", async () => {
  const [repo, homes] = [await owner.init(), box.path("homes")];
  const main = await repo.commit();
  await repo.git("branch", "other");
  for (const account of ["old", "new"]) await owner.git("init", "--bare", join(homes, account, "r.git"));
  await repo.git("push", join(homes, "old", "r.git"), "main", "other");
  const ssh = await owner.write(
    "ssh-by-account",
    `#!/bin/sh\ncd ${homes}/"$(echo "$1" | cut -d@ -f1)" && exec sh -c "$2"\n`,
    { mode: 0o755 },
  );
  const shell = owner.withEnv({ GIT_SSH_COMMAND: ssh, GIT_SSH_VARIANT: "simple" });
  const { refs } = await report(shell, "migrate old@127.0.0.1:r.git packhorse::new@127.0.0.1:r.git#main");
  expect(refs).toEqual({ "refs/heads/main": main, "refs/heads/other": main });
});

test("gc keeps the history of a branch that has a file of the user's own", async () => {
  const { repo, store } = await publish(await newHost(box));
  await store.write("README.md", "This is a vault.\n");
  const own = store.tip();
  await pushNew(repo, store);
  const { stdout, stderr } = await repo.tryGit("packhorse", "gc", "origin", "--json");
  expect(JSON.parse(stdout)).toMatchObject({ rewritten: true, historyDropped: false });
  expect(stderr).toContain("also holds README.md");
  expect(String(store.git(["rev-list", "packhorse"]))).toContain(own);

  await store.delete("README.md");
  expect(await report(repo, "gc origin")).toMatchObject({ historyDropped: true });
  expect(String(store.git(["rev-list", "--count", "packhorse"]))).toBe("1\n");
});

test.each([
  ["an encrypted", {}],
  // Its manifest is text, which a checkout would convert.
  ["a plaintext", { gpg: false }],
])("a plain clone of %s vault's branch is a vault in a folder, and can be committed again", async (_, settings) => {
  const [repo, store, options] = [await owner.init(), await newHost(box), { ...quickly, ...settings }];
  const first = await repo.commit();
  await push(repo, store, { main: first }, options);
  const checkout = await owner.clone(store.gitUrl, "--branch=packhorse", "--config=core.autocrlf=true");
  const folder = { uri: `dir://${checkout.dir}` };
  expect(await freshFetch(owner, folder, options)).toEqual({ main: first });

  const main = await repo.commit();
  await push(repo, folder, { main }, options);
  await checkout.commit("By hand", {});
  await checkout.git("push");
  expect(await freshFetch(owner, store, options)).toEqual({ main });
  expect(await gc(repo, store, "now", options)).toMatchObject({ deleted: { parts: 2 } });
  expect(await freshFetch(owner, store, options)).toEqual({ main });
});

test("a vault in a folder that is committed by hand opens through the host", async () => {
  const [{ repo, store: folder, first }, store] = [await publish(await box.store("dir")), await newHost(box)];
  const checkout = await owner.init();
  await cp(folder.dir, checkout.dir, { recursive: true });
  await checkout.commit("By hand", {});
  await checkout.git("push", store.gitUrl, "main:packhorse");
  expect(await fetchAll(repo, store, quickly)).toEqual({ main: first });
  const main = await pushNew(repo, store);
  expect(await freshFetch(owner, store, quickly)).toEqual({ main });
});
