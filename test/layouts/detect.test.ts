import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { expectFailure, storeEncrypted, upload } from "./other-tools.js";

const box = await sandbox();
const owner = await box.user();
const repo = await owner.init();
const id = await repo.commit();
const bare = await owner.clone(repo.dir, "--bare");

const tryClone = (store) => owner.tryGit("clone", store.url, box.path());
const isListing = ({ url }) => url.includes("list-type");

async function holding(paths, options) {
  const store = await box.store("s3", options);
  for (const path of paths) await store.write(path, "something");
  return store;
}

const many = (folder, count) => Array.from({ length: count }, (_, index) => `${folder}/${index}`);

test("a vault is known from one request", async () => {
  const store = await box.store("s3");
  await repo.git("push", store.url, "main");
  expect((await box.proxy.meter(() => repo.remoteRefs(store.url))).requests).toHaveLength(1);
});

test("unrecognised files do not clone, and take a push only if layout is set", async () => {
  const store = await holding(["HEAD", "photos/cat.jpg"]);
  expectFailure(await tryClone(store), "photos/cat.jpg", "UNRECOGNIZED_LAYOUT");
  expectFailure(await repo.tryGit("push", store.url, "main"), "packhorse.layout vault", "UNRECOGNIZED_LAYOUT");
  expect(await store.list()).toHaveLength(2);
  await repo.git("-c", "packhorse.layout=vault", "push", store.url, "main");
  expect(await store.list()).toContain("manifest");
});

test("at a bucket's root a push warns and goes on, without listing to the end", async () => {
  const store = await holding(many("photos", 3500), { prefix: "" });
  const { result, requests } = await box.proxy.meter(() => repo.tryGit("push", store.url, "main"));
  expect(result).toMatchObject({ code: 0, stderr: expect.stringContaining("holds other files") });
  expect(requests.filter(isListing)).toHaveLength(3);
});

test("clutter and the leftovers of a first push count as empty, which does not clone", async () => {
  const part = `objects/bundle/0-${"a".repeat(32)}-0`;
  const store = await holding([
    ".DS_Store",
    "._x",
    "lost+found/1",
    "Thumbs.db",
    "refs/",
    "refs_$folder$",
    "probe",
    part,
  ]);
  for (const layout of ["vault", "bundles", "walk"]) {
    expectFailure(
      await owner.tryGit("-c", `packhorse.layout=${layout}`, "ls-remote", store.url),
      "NO_REMOTE_REPOSITORY",
    );
  }
  await repo.git("push", store.url, "main");
  expect(await store.list()).toContain("manifest");
});

test.each([
  ["bundles", (store) => storeEncrypted(store, owner, repo)],
  ["walk", (store) => upload(store, bare.dir)],
])("%s is found behind thousands of files; trust refuses it unless layout names it", async (layout, fill) => {
  const store = await holding(many("LFS", 1200));
  await fill(store);
  const trusting = ["-c", `packhorse.trust=${owner.fingerprint}`];
  expectFailure(await owner.tryGit(...trusting, "ls-remote", store.url), `layout ${layout}`, "UNSIGNED_REFUSED");
  const listed = await owner.tryGit(...trusting, "-c", `packhorse.layout=${layout}`, "ls-remote", store.url, "main");
  expect(listed).toMatchObject({ stdout: expect.stringContaining(id), stderr: expect.stringContaining("not signed") });
});

test("a clone that knows a vault takes no other layout in its place", async () => {
  const store = await box.store("s3");
  await repo.git("push", store.url, "main");
  for (const path of await store.list()) await store.delete(path);
  await storeEncrypted(store, owner, repo);
  expectFailure(await repo.tryGit("fetch", store.url), "VANISHED");
});

test("an empty bare repository clones and gets a HEAD that exists; a half-copied one does not clone", async () => {
  const store = await box.store("dir");
  await upload(store, (await owner.init("--bare", "--initial-branch=unborn")).dir);
  expect((await tryClone(store)).stderr).toContain("cloned an empty repository");
  await repo.git("-c", "packhorse.gpg=false", "push", store.url, "main");
  expect(String(await store.read("HEAD"))).toBe("ref: refs/heads/main\n");
  await store.delete("refs/heads/main");
  expectFailure(await tryClone(store), "git objects, but no ref");
  await store.write("HEAD", "ref: refs/heads/.invalid\n");
  expectFailure(await tryClone(store), "reftable", "NOT_SUPPORTED");
});
