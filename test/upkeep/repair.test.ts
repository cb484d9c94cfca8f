import { truncate } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { beforeNextCommit, partsOf, published, pushCommit, report, snapshotOf } from "./setup.js";

const box = await sandbox();
const [owner, member] = await Promise.all([box.user(), box.user("member")]);

async function flipByte(store, path) {
  const bytes = await store.read(path);
  bytes[bytes.length - 30] ^= 1;
  await store.write(path, bytes);
}

async function expectRefusal(shell, store, message, args = "repair origin") {
  const before = await snapshotOf(store);
  expect((await report(shell, args, 1)).error).toEqual({
    code: "REPAIR_REFUSED",
    message: expect.stringMatching(message),
  });
  expect(await snapshotOf(store)).toEqual(before);
}

describe.each(STORE_KINDS)("on %s", (kind) => {
  test("verify names all damage though the clone has every object; repair mends it from clone and vault", async () => {
    const { repo, store } = await published(box, owner, kind);
    const lost = await pushCommit(repo, store);
    const changed = await pushCommit(repo, store);
    const other = await owner.clone(store.url);
    await pushCommit(other, store, "HEAD:refs/heads/only-in-the-vault");
    await store.delete(lost.part);
    await flipByte(store, changed.part);

    const { damage } = await report(other, "verify origin", 3);
    expect(damage.map(({ code, file, ref }) => `${code} ${file ?? ref}`).sort()).toEqual([
      "HISTORY_INCOMPLETE refs/heads/main",
      "HISTORY_INCOMPLETE refs/heads/only-in-the-vault",
      `PART_DAMAGED ${changed.part}`,
      `PART_MISSING ${lost.part}`,
    ]);
    expect((await report(repo, "status origin", 3)).missingParts).toBe(1);
    expect(await report(repo, "repair origin")).toMatchObject({ outcome: "rebuilt", lost: [], manifest: null });
    expect((await report(other, "verify origin")).checked).toMatchObject({ refs: 2, bundles: 2 });
    expect(await repo.git("packhorse", "repair", "origin")).toContain("Nothing to repair");
  });
});

test("a ref that cannot be rebuilt is dropped only on request", async () => {
  const { repo, store } = await published(box, owner);
  const { id, part } = await pushCommit(await owner.clone(store.url), store, "HEAD:refs/heads/theirs");
  await store.delete(part);
  const before = await snapshotOf(store);
  const lost = [{ name: "refs/heads/theirs", id, displaced: false }];
  expect(await report(repo, "repair origin", 3)).toMatchObject({ outcome: "blocked", lost });
  expect(await snapshotOf(store)).toEqual(before);
  expect(await report(repo, "repair origin --accept-loss")).toMatchObject({ outcome: "rebuilt", lost });
  expect((await report(repo, "verify origin")).checked.refs).toBe(1);
});

test("a push that races a repair is kept", async () => {
  const { repo, store } = await published(box, owner, "s3");
  const other = await owner.clone(store.url);
  await store.delete((await partsOf(store))[0]);
  beforeNextCommit(box, () => pushCommit(other, store));
  await report(repo, "repair origin");
  expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(await other.rev("HEAD"));
});

test("a lost, damaged, plaintext or rolled-back manifest is put back, and other clones carry on", async () => {
  const { repo, store } = await published(box, owner);
  await report(repo, `members add origin ${await owner.write("member.asc", await member.publicKey())}`);
  const withMember = await store.read("manifest");
  const other = await owner.clone(store.url);
  await report(repo, `members remove origin ${member.email}`);
  await pushCommit(repo, store);
  const plain = await owner.gpg("--decrypt", `${store.dir}/manifest`);
  const emptyStore = async () => Promise.all((await store.list()).map((path) => store.delete(path)));
  for (const [harm, code, fault] of [
    [() => store.delete("manifest"), "VANISHED", "lost"],
    [() => flipByte(store, "manifest"), "MANIFEST_DAMAGED", "damaged"],
    [() => store.write("manifest", plain), "TURNED_PLAINTEXT", "damaged"],
    [() => store.write("manifest", withMember), "ROLLED_BACK", "rolled back"],
    [emptyStore, "VANISHED", "lost"],
  ]) {
    await harm();
    expect((await report(repo, "verify origin", 3)).damage).toMatchObject([{ code }]);
    expect(await report(repo, "repair origin")).toMatchObject({ whole: true, manifest: fault });
  }
  await other.git("pull");
  expect(await other.rev("HEAD")).toBe(await repo.rev("HEAD"));
  expect((await report(other, "members list origin")).members).toMatchObject([{ fingerprint: owner.fingerprint }]);
});

test("a manifest past the size limit is put back", async () => {
  const { repo, store, first } = await published(box, owner);
  await truncate(`${store.dir}/manifest`, 2 ** 30);
  expect((await report(repo, "verify origin", 3)).damage).toMatchObject([{ code: "MANIFEST_TOO_LARGE" }]);
  expect(await report(repo, "repair origin")).toMatchObject({ whole: true, manifest: "damaged" });
  expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(first);
});

test("a clone that is behind repairs only on request, and one that is not can still mend that", async () => {
  const { repo, store } = await published(box, owner);
  const behind = await owner.clone(store.url);
  const { id } = await pushCommit(repo, store);
  await store.delete("manifest");
  await expectRefusal(owner, store, /no record of it here/, `repair ${store.url}`);
  await expectRefusal(behind, store, /others have probably pushed/);
  await report(behind, "repair origin --accept-loss");
  expect((await report(repo, "repair origin")).manifest).toBe("rolled back");
  expect((await behind.remoteRefs()).HEAD).toBe(id);
});

test("repair leaves a fork, another vault and other files alone; forget accepts what is there", async () => {
  const { repo, store } = await published(box, owner);
  await report(repo, `members add origin ${await owner.write("member.asc", await member.publicKey())}`);
  const earlier = await store.read("manifest");
  await report(repo, `members remove origin ${member.email}`);
  await store.write("manifest", earlier);
  await pushCommit(await owner.clone(store.url), store);
  const forced = "repair origin --accept-loss";
  await expectRefusal(repo, store, new RegExp(`is sound.*remove these members again: ${member.fingerprint}`), forced);

  const strangers = (await published(box, member)).store;
  await store.write("manifest", await strangers.read("manifest"));
  await expectRefusal(repo, store, /may be sound/, forced);
  for (const path of await store.list()) await store.delete(path);
  await store.write("notes.txt", "not a vault");
  await expectRefusal(repo, store, /holds other files/, forced);
  await store.delete("notes.txt");
  const successor = await owner.init();
  const id = await successor.commit();
  await successor.git("push", store.url, "main");
  await expectRefusal(repo, store, /Another vault/, forced);

  expect(await report(repo, "forget origin")).toEqual({ forgotten: true });
  expect((await repo.remoteRefs()).HEAD).toBe(id);
});

test("verify finds history that a sound manifest promises but no bundle holds", async () => {
  const { repo, store } = await published(box, owner, "dir", { config: { "packhorse.gpg": "false" } });
  await pushCommit(repo, store);
  const [label, json] = (await store.read("manifest")).toString().split("\n");
  const manifest = JSON.parse(json);
  await store.write("manifest", `${label}\n${JSON.stringify({ ...manifest, files: manifest.files.slice(1) })}\n`);
  expect((await report(repo, "verify origin", 3)).damage).toMatchObject([{ ref: "refs/heads/main" }]);
  await report(repo, "repair origin");
  await report(repo, "verify origin");
});

test("objects that git fsck dislikes are noted, and are no damage", async () => {
  const { repo } = await published(box, owner);
  const input = `tree ${await repo.rev("HEAD^{tree}")}\nauthor nobody 1 +0000\ncommitter A <a@example.com> 1 +0000\n\nodd\n`;
  const odd = await repo.output("git", ["hash-object", "-w", "--literally", "-t", "commit", "--stdin"], { input });
  await repo.git("push", "origin", `${odd}:refs/heads/odd`);
  expect(await report(repo, "verify origin")).toMatchObject({ whole: true, notes: [expect.stringContaining(odd)] });
});

test("a verify or status that races gc finds no damage", async () => {
  const { repo, store } = await published(box, owner, "s3");
  await pushCommit(repo, store);
  box.proxy.rule({ method: "GET", path: /bundle\/0-/, times: 1, before: () => report(repo, "gc origin") });
  expect((await report(owner, `verify ${store.url}`)).checked.bundles).toBe(1);
  await pushCommit(repo, store);
  const isListing = (request) => request.url.includes("list-type");
  box.proxy.rule({ when: isListing, times: 1, before: () => report(repo, "gc origin") });
  expect((await report(owner, `status ${store.url}`)).bundles).toBe(1);
});
