// The stored format: what docs/format.md says, and every released version for ever.
import { createHash } from "node:crypto";
import { cp, readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const FIXTURES = join(ROOT, "test/fixtures");
const frozen = (await readdir(FIXTURES)).filter((name) => name.startsWith("vault-"));
const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

test.each(frozen)("the frozen %s clones whole, and takes a push", async (name) => {
  const fixture = join(FIXTURES, name);
  const user = await box.user("owner", { key: false });
  if (name.endsWith("passphrase")) user.env.PACKHORSE_PASSPHRASE = "the frozen vault's café";
  else if (!name.endsWith("plain")) await user.gpg("--import", join(FIXTURES, "test-key.asc"));
  else await user.git("config", "--global", "packhorse.gpg", "false");
  const store = await box.store("dir");
  await cp(join(fixture, "store"), store.dir, { recursive: true });

  const clone = await user.clone(store.url, "--config=remote.origin.fetch=+refs/notes/*:refs/notes/*");
  expect(`${await clone.git("ls-remote", "--symref", "origin")}\n`).toBe(
    await readFile(join(fixture, "refs.txt"), "utf8"),
  );
  await clone.fsck();
  const id = await clone.commit();
  await clone.git("push");
  expect(await (await user.clone(store.url)).rev("HEAD")).toBe(id);
});

test("the frozen vault-1-caches gives a clone of depth 1 from its snapshots, and a full one with its pack index", async () => {
  const user = await box.user("owner", { key: false });
  await user.gpg("--import", join(FIXTURES, "test-key.asc"));
  const store = await box.store("dir");
  await cp(join(FIXTURES, "vault-1-caches/store"), store.dir, { recursive: true });
  expect(await user.git("packhorse", "verify", store.url)).toMatch(/^Checked 2 snapshots .* and a pack index/);
  const trace = box.path("trace");
  await (await user.withEnv({ GIT_TRACE: trace }).clone(store.url, "-c", "packhorse.trustIndex=true")).fsck();
  expect((await readFile(trace, "utf8")).match(/built-in: git index-pack/g)).toHaveLength(1);

  for (const path of await store.list("objects/bundle/")) await store.delete(path);
  const clone = await user.clone(store.url, "--depth=1");
  expect([await clone.git("ls-files"), await clone.git("describe")]).toEqual(["a\nb\nc", "v1"]);
  await clone.fsck();
});

test("stock gpg and git read a vault by the steps of the format's description", async () => {
  const owner = await box.user("owner");
  const [repo, store] = [await owner.init(), await box.store("dir")];
  const first = await repo.commit();
  await repo.git("push", store.url, "main");
  await repo.commit();
  await repo.git("tag", "--annotate", "--message=old", "é%", first);
  await repo.git("push", store.url, "é%");

  const payload = await owner.gpg("--decrypt", join(store.dir, "manifest"));
  const [label, json, ...signature] = payload.split("\n");
  expect(label).toBe("packhorse manifest 1");
  const verify = async (text, armored) =>
    owner.gpg("--verify", await owner.write("signature", armored), await owner.write("signed", text));
  await verify(`${label}\n${json}\n`, signature.join("\n"));
  const manifest = JSON.parse(json);
  await verify(manifest.rosters[0].text, manifest.rosters[0].signature);
  const [member] = JSON.parse(manifest.rosters[0].text.split("\n")[1]).members;
  expect(member).toEqual({
    fingerprint: owner.fingerprint,
    key: sha256(Buffer.from(manifest.keys[member.key], "base64")),
  });
  const tag = await repo.rev("é%");
  expect(manifest).toMatchObject({
    sequence: 2,
    head: "refs/heads/main",
    refs: [
      { name: "refs/heads/main", id: first },
      { name: "refs/tags/%C3%A9%25", id: tag, peeled: first },
    ],
    files: [
      { sequence: 0, tips: [first], prerequisites: [] },
      { sequence: 1, tips: [tag], prerequisites: [first] },
    ],
  });

  const copy = await owner.init("--bare");
  for (const { sequence, id, key, parts } of manifest.files) {
    const path = `objects/bundle/${sequence}-${id}-0`;
    expect(parts).toEqual([{ size: (await store.read(path)).length, sha256: sha256(await store.read(path)) }]);
    const bundle = box.path("bundle");
    await owner.output("gpg", ["--override-session-key-fd=0", "--output", bundle, "--decrypt", join(store.dir, path)], {
      input: `9:${key}\n`,
    });
    await copy.git("bundle", "unbundle", bundle);
  }
  expect(await copy.rev(`${tag}^{commit}`)).toBe(first);
});

test("a push keeps the fields and files of a later release, and stops at a feature that it lacks", async () => {
  const user = await box.user("owner", { key: false });
  await user.git("config", "--global", "packhorse.gpg", "false");
  const [repo, store] = [await user.init(), await box.store("dir")];
  await repo.commit();
  await repo.git("push", store.url, "main", "main:still");
  const read = async () => JSON.parse(String(await store.read("manifest")).split("\n")[1]);
  const write = (manifest) => store.write("manifest", `packhorse manifest 1\n${JSON.stringify(manifest)}\n`);
  const manifest = await read();
  const large = { id: "a".repeat(32), kind: "lfs", sequence: 1, parts: [], oid: "x" };
  await write({
    ...manifest,
    later: [1],
    refs: manifest.refs.map((ref) => ({ ...ref, note: 2 })),
    files: [{ ...manifest.files[0], depth: 3 }, large],
  });

  await repo.commit();
  await repo.git("push", store.url, "main");
  const pushed = await read();
  expect(pushed).toMatchObject({ later: [1], files: [{ depth: 3 }, large, { kind: "bundle" }] });
  expect(pushed.refs).toEqual([
    { name: "refs/heads/main", id: await repo.rev("main") },
    { name: "refs/heads/still", id: await repo.rev("main~"), note: 2 },
  ]);

  await write({ ...pushed, features: { ...pushed.features, write: ["shards"] } });
  await (await user.clone(store.url)).fsck();
  expect((await repo.tryGit("push", store.url, "main:other")).stderr).toMatch(/needs shards.*Upgrade/);
  await write({ ...pushed, features: { ...pushed.features, read: ["shards"] } });
  expect((await repo.tryGit("ls-remote", store.url)).stderr).toContain("FORMAT_TOO_NEW");
});
