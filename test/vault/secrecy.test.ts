import { readdir, stat } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { failureOf, freshFetch, push, readManifest, snapshotOf } from "../support/in-process.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user("owner");

test("the store learns no name, id, content or key, and the terminal no secret", async () => {
  const [plainRepo, store] = [await owner.init(), await box.store("s3")];
  const secretKey = await owner.secretKey();
  const repo = plainRepo.withEnv({ PACKHORSE_DEBUG: "1" });
  await repo.git("config", "core.compression", "0");
  await owner.write(".gnupg/gpg.conf", "verbose\nshow-session-key\n");
  const id = await repo.commit("takeover plans", { "merger.txt": "confidential figures" });
  const keepBodies = box.proxy.rule({});
  const said = [
    await repo.tryGit("push", "-v", "--progress", store.url, "main:refs/heads/acquisition"),
    await repo.withEnv({ PACKHORSE_KEY: secretKey }).tryGit("clone", "-v", "--progress", store.url, box.path()),
    await repo.tryGit("packhorse", "verify", "--json", store.url),
    await repo.tryGit("packhorse", "status", "--json", store.url),
  ];
  expect(said.map(({ code }) => code)).toEqual([0, 0, 0, 0]);
  keepBodies.remove();
  const [{ key }] = (await readManifest(repo, store)).files;
  const [part] = await store.list("objects/");
  await store.write(part, "damaged");
  said.push(await repo.tryGit("clone", "-v", store.url, box.path()));
  await owner.write(".gnupg/gpg.conf", "");

  const sent = box.proxy.requests.flatMap(({ url, headers, body = "" }) => [url, JSON.stringify(headers), body]);
  const seen = Buffer.concat(sent.map((piece) => Buffer.from(piece)));
  expect(seen.includes(await store.read("manifest"))).toBe(true);
  const words = ["acquisition", "refs/", "takeover", "merger", "confidential", "git bundle", owner.email];
  for (const secret of [...words, id, key, Buffer.from(id, "hex"), Buffer.from(key, "hex")])
    expect(seen.includes(secret), String(secret)).toBe(false);
  const shown = said.map(({ stdout, stderr }) => stdout + stderr).join("");
  expect(shown).toContain("PART_DAMAGED");
  for (const secret of [key, "session key", secretKey.split("\n")[3], owner.env.AWS_SECRET_ACCESS_KEY])
    expect(shown).not.toContain(secret);

  const memory = join(repo.dir, ".git/packhorse");
  const [folder] = await readdir(memory);
  expect((await stat(join(memory, folder, "manifest"))).mode & 0o077).toBe(0);
});

test("without a key, nothing is sent at all", async () => {
  const [repo, store] = [await (await box.user("keyless", { key: false })).init(), await box.store("dir")];
  expect((await failureOf(push(repo, store, { main: await repo.commit() }))).code).toBe("KEY_NOT_FOUND");
  expect(await store.list()).toEqual([]);
});

test("a plaintext vault takes a push only on request", async () => {
  const [repo, store] = [await owner.init(), await box.store("dir")];
  await push(repo, store, { main: await repo.commit() }, { gpg: false });
  const before = await snapshotOf(store);
  expect((await failureOf(push(repo, store, { main: await repo.commit() }))).code).toBe("PLAINTEXT_REFUSED");
  expect(await snapshotOf(store)).toEqual(before);
});

test("gpg=false does not decrypt a vault that is encrypted", async () => {
  const [repo, store] = [await owner.init(), await box.store("dir")];
  await push(repo, store, { main: await repo.commit() });
  const main = await repo.commit();
  await push(repo, store, { main }, { gpg: false });
  for (const bytes of (await snapshotOf(store)).values()) expect(bytes.includes(main)).toBe(false);
  expect(await freshFetch(owner, store)).toEqual({ main });
});
