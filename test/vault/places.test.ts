// A clone's state belongs to the place, however it is spelled.
import { createHash } from "node:crypto";
import { chmod, cp, readdir, rename, rm, stat, symlink } from "node:fs/promises";
import { dirname, join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { restore, snapshotOf } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { startS3Double } from "../support/s3-double.mjs";

const box = await sandbox();
const owner = await box.user();
const { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY } = owner.env;
const profile = (name, endpoint) =>
  `[profile ${name}]\nendpoint_url = ${endpoint}\naws_access_key_id = ${AWS_ACCESS_KEY_ID}\n` +
  `aws_secret_access_key = ${AWS_SECRET_ACCESS_KEY}\n`;
await owner.write(".aws/config", profile("work", box.endpoint));

const recordsOf = (repo) => join(repo.dir, ".git/packhorse");

/** A clone that has pushed twice, and the vault's files after the first push. */
async function pushedTwice(store, prepare = async (repo) => repo) {
  const plain = await owner.init();
  await plain.git("remote", "add", "origin", store.url);
  const repo = await prepare(plain);
  await repo.commit();
  await repo.git("push", "origin", "main");
  const older = await snapshotOf(store);
  await repo.commit();
  await repo.git("push", "origin", "main");
  return { repo: plain, older };
}

/** Release 0.1.0 wrote the same notes under the same names, but did not name the place. */
async function asReleaseLeftIt(repo) {
  for (const key of await readdir(recordsOf(repo))) await rm(join(recordsOf(repo), key, "place"));
}

async function otherServerWith(bucket) {
  const server = await startS3Double();
  onTestFinished(() => server.close());
  server.createBucket(bucket);
  return server;
}

async function expectRefusal(repo, code, remote = "origin") {
  const { code: status, stderr } = await repo.tryGit("fetch", remote);
  expect(stderr).toContain(`[${code}]`);
  expect(status).not.toBe(0);
  return stderr;
}

const setting = (key, value) => async (repo) => {
  await repo.git("config", `remote.origin.${key}`, value);
  return repo.withEnv({ AWS_ENDPOINT_URL: undefined });
};
const url = (rewrite) => async (repo) => {
  await repo.git("remote", "set-url", "origin", rewrite(await repo.git("remote", "get-url", "origin")));
  return repo;
};
const withProfile = url((text) => text.replace("s3://", "s3://work@"));
const asIs = async (repo) => repo;

describe.each([
  ["this release", async () => {}],
  ["release 0.1.0", asReleaseLeftIt],
])("a record that %s wrote refuses a rollback", (_, age) => {
  test.each([
    ["the endpoint moves into the config", asIs, setting("endpoint", box.endpoint)],
    ["the endpoint moves out of the config", setting("endpoint", `${box.endpoint}/`), asIs],
    ["the URL gains a profile", asIs, withProfile],
    ["the URL loses its profile", withProfile, asIs],
    [
      "a profile in the URL takes the environment's place",
      asIs,
      async (repo) => (await withProfile(repo)).withEnv({ AWS_ENDPOINT_URL: undefined }),
    ],
    ["the endpoint gets another name", asIs, setting("endpoint", box.endpoint.replace("127.0.0.1", "LOCALHOST"))],
    ["the URL gets escapes and slashes", asIs, url((text) => `packhorse::${text.replace("/repo", "//r%65po/")}`)],
  ])("when %s", async (_, before, after) => {
    const store = await box.store("s3");
    const { repo, older } = await pushedTwice(store, before);
    await age(repo);
    await restore(store, older);
    await repo.git("remote", "remove", "origin");
    await repo.git("remote", "add", "origin", store.url);
    const respelled = await after(repo);
    await expectRefusal(respelled, "ROLLED_BACK");
    await respelled.git("packhorse", "forget", "origin");
    expect(await respelled.tryGit("fetch", "--quiet")).toMatchObject({ code: 0, stderr: "" });
  });

  test("when a folder is reached through a link, and repair mends it from there", async () => {
    const store = await box.store("dir");
    const { repo, older } = await pushedTwice(store);
    await age(repo);
    await store.write("manifest", older.get("manifest"));
    const link = box.path("link");
    await symlink(dirname(store.dir), link);
    await repo.git("remote", "set-url", "origin", store.url.replace(dirname(store.dir), link));
    await expectRefusal(repo, "ROLLED_BACK");
    await repo.git("packhorse", "repair", "origin");
    expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(await repo.rev("HEAD"));
  });

  test("but takes the same URL at another endpoint for another remote", async () => {
    const store = await box.store("s3");
    const { repo } = await pushedTwice(store);
    await age(repo);
    const other = await otherServerWith(store.bucket);
    await repo.git("remote", "add", "backup", store.url);
    await repo.git("config", "remote.backup.endpoint", other.url);
    for (const remote of ["backup", "origin", "backup"])
      expect(await repo.tryGit("push", "--quiet", remote, "main")).toMatchObject({ code: 0, stderr: "" });
  });
});

test("a record's name is the one that release 0.1.0 gave it", async () => {
  const store = await box.store("s3");
  const { repo } = await pushedTwice(store, setting("endpoint", box.endpoint));
  const name = createHash("sha256").update(`${store.url}\n${box.endpoint}`).digest("hex").slice(0, 32);
  expect(await readdir(recordsOf(repo))).toEqual([name]);
});

test("what one spelling has seen binds another that was in use already", async () => {
  const store = await box.store("s3");
  const { repo } = await pushedTwice(store);
  const seenByOrigin = await snapshotOf(store);
  await repo.git("remote", "add", "work", store.url.replace("s3://", "s3://work@"));
  await repo.commit();
  await repo.git("push", "work", "main");
  await restore(store, seenByOrigin);
  await expectRefusal(repo, "ROLLED_BACK");
  await restore(store, new Map());
  await expectRefusal(repo, "VANISHED", `${store.url.replace("/repo", "/%72epo")}`);
});

test("an old record of a remote that insteadOf spells is not taken for that of another server", async () => {
  const store = await box.store("s3");
  const { repo } = await pushedTwice(store, async (fresh) => {
    await fresh.git("config", "url.s3://.insteadOf", "vault:");
    return url((text) => text.replace("s3://", "vault:"))(fresh);
  });
  await asReleaseLeftIt(repo);
  await repo.git("remote", "add", "backup", store.url);
  await repo.git("config", "remote.backup.endpoint", (await otherServerWith(store.bucket)).url);
  expect(await repo.tryGit("push", "--quiet", "backup", "main")).toMatchObject({ code: 0, stderr: "" });
});

test.each([
  ["that pushed", asIs],
  ["that has only fetched", withProfile],
])("a URL %s, sent elsewhere by the environment, starts no new vault and says where it leads", async (_, respell) => {
  const store = await box.store("s3");
  const { repo } = await pushedTwice(store);
  await (await respell(repo)).git("fetch");
  const other = await otherServerWith(store.bucket);
  const { stderr } = await repo.withEnv({ AWS_ENDPOINT_URL: other.url }).tryGit("push", "origin", "main");
  expect(stderr).toContain("[VANISHED]");
  expect(stderr).toMatch(
    new RegExp(`now leads to \\S+ at localhost:${other.port}, and last time .*:${box.proxy.port}`),
  );
  expect(other.buckets.get(store.bucket).objects.size).toBe(0);
});

test("a layout that was encrypted stays so under another spelling", async () => {
  const store = await box.store("s3");
  const { repo } = await pushedTwice(store, async (fresh) => {
    await fresh.git("config", "remote.origin.layout", "bundles");
    return fresh;
  });
  await restore(store, new Map());
  const respelled = store.url.replace("s3://", "s3://work@");
  const { stderr } = await repo.tryGit("-c", "packhorse.gpg=false", "push", respelled, "main");
  expect(stderr).toContain("[TURNED_PLAINTEXT]");
  expect(await store.list()).toEqual([]);
});

describe("a known vault at a new place", () => {
  test("is taken without a word if it has moved", async () => {
    const [store, target] = [await box.store("dir"), await box.store("dir")];
    const { repo } = await pushedTwice(store);
    await rename(store.dir, target.dir);
    await repo.git("remote", "set-url", "origin", target.url);
    await repo.commit();
    expect(await repo.tryGit("push", "--quiet", "origin", "main")).toMatchObject({ code: 0, stderr: "" });
    expect(await repo.tryGit("fetch", "--quiet")).toMatchObject({ code: 0, stderr: "" });
  });

  test("gets a warning for as long as it is older, which names a removed member who can read it", async () => {
    const [store, copy, leaver] = [await box.store("dir"), await box.store("dir"), await box.user("leaver")];
    const { repo } = await pushedTwice(store);
    await repo.git("packhorse", "members", "add", "origin", await leaver.write("key.asc", await leaver.publicKey()));
    await cp(store.dir, copy.dir, { recursive: true });
    await repo.git("packhorse", "members", "remove", "origin", leaver.fingerprint);
    await repo.git("remote", "add", "copy", copy.url);
    for (let round = 0; round < 2; round++) {
      const { code, stderr } = await repo.tryGit("fetch", "--quiet", "copy");
      expect(code).toBe(0);
      expect(stderr).toContain(`an older copy of a vault that this clone has seen at ${store.dir}: state 3 here, 4`);
      expect(stderr).toContain(leaver.fingerprint);
    }
    await cp(store.dir, copy.dir, { recursive: true });
    expect(await repo.tryGit("fetch", "--quiet", "copy")).toMatchObject({ code: 0, stderr: "" });
  });

  test("gets a warning once if it has gone its own way", async () => {
    const [store, copy] = [await box.store("dir"), await box.store("dir")];
    const { repo, older } = await pushedTwice(store);
    await restore(copy, older);
    const other = await owner.clone(copy.url);
    await other.commit();
    await other.git("push");
    await repo.git("remote", "add", "copy", copy.url);
    expect((await repo.tryGit("fetch", "--quiet", "copy")).stderr).toContain("a diverged copy");
    expect(await repo.tryGit("fetch", "--quiet", "copy")).toMatchObject({ code: 0, stderr: "" });
  });
});

test.each([
  [0o755, 0o600],
  [0o2775, 0o660],
  [0o777, 0o666],
])("in a git directory of mode %o, a record is open to those who may write there", async (folderMode, fileMode) => {
  const { repo } = await pushedTwice(await box.store("dir"));
  await chmod(join(repo.dir, ".git"), folderMode);
  await repo.git("fetch");
  const record = join(recordsOf(repo), ...(await readdir(recordsOf(repo))));
  for (const note of await readdir(record)) expect((await stat(join(record, note))).mode & 0o777).toBe(fileMode);
  for (const folder of [record, recordsOf(repo)])
    expect((await stat(folder)).mode & folderMode & 0o022).toBe(folderMode & 0o022);
});
