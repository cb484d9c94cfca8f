import { randomBytes } from "node:crypto";
import { describe, expect, test } from "vitest";
import { DirProtocol, OpenPgpKeyring, Repository, Transport, URIish } from "../../src/index.js";
import { MERGE_RUN } from "../../src/layouts/vault/files/bundle/merge.js";
import { collectGarbage } from "../../src/layouts/vault/upkeep/gc.js";
import { Vault } from "../../src/layouts/vault/vault.js";
import { withWorkspace } from "../../src/layouts/vault/workspace.js";
import type { StorageTransport } from "../../src/protocols/storage.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { beforeNextCommit, has, newParts, partsOf, published, pushCommit, report, snapshotOf } from "./setup.js";

const DAY = 24 * 60 * 60 * 1000;
const box = await sandbox();
const owner = await box.user();
const strayPart = (sequence) => `objects/bundle/${sequence}-${randomBytes(16).toString("hex")}-0`;

/** A vault whose branch `topic`, of two commits, has been deleted. */
async function withDeletedTopic(kind, options) {
  const { repo, store } = await published(box, owner, kind, options);
  await repo.git("checkout", "-b", "topic");
  const inner = await repo.commit("large", { large: randomBytes(200_000) });
  const { id: topic } = await pushCommit(repo, store);
  await repo.git("push", "origin", ":topic");
  return { repo, store, inner, topic };
}

describe.each(STORE_KINDS)("on %s", (kind) => {
  test("gc keeps displaced heads until they expire, and has nothing to do the second time", async () => {
    const { repo, store, topic } = await withDeletedTopic(kind);
    await repo.git("tag", "-a", "-m", "release", "v1", "main");
    await repo.git("tag", "blob", "main^{tree}");
    await repo.git("push", "origin", "--tags");
    const refs = await repo.remoteRefs();
    const kept = await report(repo, "gc origin");
    expect(kept).toMatchObject({ before: { bundles: 3 }, after: { bundles: 1 }, expired: [], deleted: { parts: 3 } });
    expect(kept.after.bytes).toBeGreaterThan(200_000);
    const before = await snapshotOf(store);
    expect(await repo.git("packhorse", "gc", "origin")).toContain("Nothing to collect");
    expect(await snapshotOf(store)).toEqual(before);

    const dropped = await report(owner, `gc ${store.url} --expire=now`);
    expect(dropped.expired).toMatchObject([{ id: topic, name: "refs/heads/topic" }]);
    expect(dropped.after.bytes).toBeLessThan(5000);
    expect(await partsOf(store)).toHaveLength(1);
    expect(await repo.remoteRefs()).toEqual(refs);
    expect(await has(await owner.clone(store.url), topic)).toBe(false);
    await report(repo, "verify origin");
  });
});

test("status tells how much expired history gc then drops, and downloads only on request", async () => {
  const { repo, store } = await withDeletedTopic("s3");
  await report(repo, "gc origin");
  expect((await report(repo, "status origin")).gc).toMatchObject({ expiresHeads: 0, dropsBytes: 0 });
  const shallow = await owner.clone(store.url, "--depth=1");
  const { result, requests } = await box.proxy.meter(() => report(shallow, "status origin --expire=now"));
  expect(result.gc).toMatchObject({ expiresHeads: 1, dropsBytes: null });
  expect(requests.filter(({ path }) => /\/objects\/bundle\/\d/.test(path))).toEqual([]);
  const estimates = [
    await report(repo, "status origin --expire=now"),
    await report(shallow, "status origin --expire=now --download"),
    await report(owner, `status ${store.url} --expire=0 --download`),
  ];
  expect(await repo.git("packhorse", "status", "origin", "--expire=now")).toMatch(/free about 19\d.* KiB of history/);
  const { before, after } = await report(repo, "gc origin --expire=now");
  for (const { gc } of estimates) expect(Math.abs(before.bytes - after.bytes - gc.dropsBytes)).toBeLessThan(2000);
});

test("gc works from a shallow clone of one branch, in a SHA-256 vault", async () => {
  const { repo, store } = await published(box, owner, "dir", { init: ["--object-format=sha256"] });
  await pushCommit(repo, store);
  const { id } = await pushCommit(repo, store, "HEAD:refs/heads/other");
  const shallow = await owner.clone(store.url, "--depth=1");
  expect((await report(shallow, "gc origin")).after.bundles).toBe(1);
  expect(await has(shallow, id)).toBe(false);
  expect((await report(shallow, "verify origin")).checked).toMatchObject({ refs: 2, bundles: 1 });
});

test("gc works from a partial clone whose server is gone", async () => {
  const { repo, store } = await published(box, owner);
  await pushCommit(repo, store);
  await repo.git("config", "uploadpack.allowFilter", "true");
  const partial = await owner.clone(`file://${repo.dir}`, "--filter=blob:none", "--no-checkout");
  await partial.git("remote", "set-url", "origin", box.path("gone"));
  expect((await report(partial, `gc ${store.url}`)).after.bundles).toBe(1);
});

test("after gc, a clone that is behind uploads only what is new", async () => {
  const { repo, store } = await published(box, owner);
  await pushCommit(repo, store, "main", { large: randomBytes(200_000) });
  const behind = await owner.clone(store.url);
  await pushCommit(repo, store);
  await report(repo, "gc origin");
  const { part } = await pushCommit(behind, store, "HEAD:refs/heads/late");
  expect((await store.read(part)).length).toBeLessThan(5000);
});

test("unlisted parts go once they and all before them are a day old; other files never do", async () => {
  const { repo, store } = await published(box, owner);
  await pushCommit(repo, store);
  await pushCommit(repo, store);
  const [old, young, oldButLater, future] = [0, 1, 2, 99].map(strayPart);
  const foreign = ["notes.txt", "objects/bundle/README", `${old}.bak`, old.replace("bundle", "lfs")];
  for (const path of [old, young, oldButLater, future, ...foreign]) {
    await store.write(path, "x");
    if (path !== young) await store.backdate(path, 2 * DAY);
  }
  const left = async () => (await store.list()).filter((path) => [old, young, oldButLater, future].includes(path));
  expect((await report(repo, "gc origin")).spared.parts).toBe(3);
  expect(await left()).toEqual([young, oldButLater, future]);
  expect(await report(repo, "gc origin --expire=now")).toMatchObject({ rewritten: false, deleted: { parts: 2 } });
  expect(await left()).toEqual([future]);
  expect(await store.list()).toEqual(expect.arrayContaining(foreign));
  await report(repo, "verify origin");
});

test("a clock that is days ahead of the store's deletes no young upload", async () => {
  const { store } = await published(box, owner);
  await store.write(strayPart(1), "under way");
  await using transport = await new DirProtocol().open(URIish.parse(store.uri), null, undefined, { env: owner.env });
  const context = await (transport as StorageTransport).openSite();
  const now = () => Date.now() + 10 * DAY;
  const result = await withWorkspace(context, "sha1", (space) => collectGarbage(new Vault(context), space, {}, now));
  expect(result).toMatchObject({ changed: false, spared: { parts: 1 } });
});

test("if the new bundle does not read back, nothing is committed or deleted", async () => {
  const { repo, store } = await withDeletedTopic("s3");
  const before = await snapshotOf(store);
  const spoil = async () => {
    for (const path of await partsOf(store)) if (!before[path]) await store.write(path, "rot");
  };
  box.proxy.rule({ method: "PUT", path: /bundle/, after: spoil });
  expect((await report(repo, "gc origin --expire=now", 1)).error.code).toBe("PART_DAMAGED");
  expect(await snapshotOf(store)).toMatchObject(before);
});

test("without the right to delete, gc says that it committed, and the next one finishes", async () => {
  const { repo, store } = await withDeletedTopic("s3");
  const denial = box.proxy.rule({ method: "DELETE", status: 403, code: "AccessDenied" });
  expect((await report(repo, "gc origin", 1)).error.message).toMatch(/gc committed.*s3:DeleteObject/);
  denial.remove();
  await report(repo, "gc origin --expire=now");
  expect(await partsOf(store)).toHaveLength(1);
});

test.each(["merge", "gc"])("when gc races a merge and the %s commits first, nothing is lost or left", async (first) => {
  const { repo, store } = await withDeletedTopic("s3");
  await repo.git("checkout", "main");
  await using transport = await Transport.open(await Repository.open(repo.dir, { env: owner.env }), store.uri, {
    keyring: await OpenPgpKeyring.load(await owner.secretKey()),
  });
  // With the two bundles there already, the next push finds a full run behind its own.
  for (let bundles = 2; bundles < MERGE_RUN; bundles++) {
    await repo.commit();
    await transport.push(["main"]);
  }
  await repo.commit();
  let said = "";
  const push = async () => (said = (await repo.tryGit("push", "-v", "origin", "main")).stderr);
  const gc = () => report(owner, `gc ${store.url} --expire=now`);
  // A push's second write of the manifest is its merge.
  if (first === "gc") box.proxy.rule({ method: "PUT", path: /manifest/, skip: 1, times: 1, before: gc });
  else beforeNextCommit(box, push);
  await (first === "gc" ? push() : gc());
  expect(said).toMatch(first === "gc" ? /merge is left to a later push/ : /Merged 16 small bundles/);

  const { checked } = await report(owner, `verify ${store.url}`);
  expect(checked.bytes).toBeLessThan(50_000);
  expect(await partsOf(store)).toHaveLength(checked.parts);
  expect((await repo.remoteRefs()).HEAD).toBe(await repo.rev("HEAD"));
});

describe("a gc that drops a branch, and loses a race to", () => {
  const rivals = {
    "a push that builds on it": async ({ repo }) => {
      const id = await repo.commit();
      await repo.git("push", "origin", "HEAD:refs/heads/revived");
      return id;
    },
    "a push of only a ref, into its middle": async ({ repo, store, inner }) => {
      expect(await newParts(store, () => repo.git("push", "origin", `${inner}:refs/heads/revived`))).toEqual([]);
      return inner;
    },
    "a restore": async ({ store, topic }) => {
      await report(owner, `restore ${store.url} ${topic} revived`);
      return topic;
    },
    "a push on it and a second gc": async (vault) => {
      const id = await rivals["a push that builds on it"](vault);
      await report(vault.repo, "gc origin --expire=now");
      return id;
    },
  };
  test.each(Object.keys(rivals))("%s, keeps all that is needed", async (name) => {
    const vault = await withDeletedTopic("s3");
    let id = "";
    beforeNextCommit(box, async () => {
      id = await rivals[name](vault);
    });
    await report(owner, `gc ${vault.store.url} --expire=now`);
    const { checked } = await report(owner, `verify ${vault.store.url}`);
    expect(await partsOf(vault.store)).toHaveLength(checked.parts);
    expect(await (await owner.clone(vault.store.url)).rev("origin/revived")).toBe(id);
  });

  test("a push elsewhere, still drops it", async () => {
    const { repo, store, topic } = await withDeletedTopic("s3");
    await repo.git("checkout", "main");
    beforeNextCommit(box, () => pushCommit(repo, store));
    expect(await report(owner, `gc ${store.url} --expire=now`)).toMatchObject({ racingBundles: 1 });
    const clone = await owner.clone(store.url);
    expect([await clone.rev("HEAD"), await has(clone, topic)]).toEqual([await repo.rev("HEAD"), false]);
    expect((await report(repo, "verify origin")).checked.bytes).toBeLessThan(5000);
  });
});
