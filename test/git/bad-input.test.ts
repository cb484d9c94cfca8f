import { existsSync } from "node:fs";
import { mkdir, symlink } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { describe, expect, test } from "vitest";
import { freePort, STORE_KINDS, sandbox } from "../support/index.js";
import { ANY_KIND } from "./twins.js";

const box = await sandbox();
const owner = await box.user();
const repo = await owner.init();
await repo.commit();

/** The command fails with one message of ours, which says all of `phrases`, and with no trace or secret. */
async function expectFailure(shell, args, ...phrases) {
  const { code, stderr } = await shell.tryGit(...args);
  expect(stderr.match(/^packhorse: /gm), stderr).toHaveLength(1);
  for (const phrase of phrases) expect(stderr).toMatch(phrase);
  expect(stderr).not.toMatch(/^\s+at .*:\d+|node:internal|undefined|\[object /m);
  expect(stderr).not.toContain(owner.env.AWS_SECRET_ACCESS_KEY);
  expect(code).not.toBe(0);
  return stderr;
}

async function expectCloneFailure(user, url, ...phrases) {
  const target = box.path();
  await expectFailure(user, ["clone", url, target], ...phrases);
  expect(existsSync(target)).toBe(false);
}

async function expectPushFailure(user, url, ...phrases) {
  const source = await user.clone(repo.dir);
  await source.git("remote", "add", "vault", url);
  await expectFailure(source, ["push", "vault", "main:new"], ...phrases);
  expect(await source.refs("refs/remotes/vault")).toEqual({});
}

async function published(kind) {
  const store = await box.store(kind);
  await repo.git("push", store.url, "main");
  return store;
}

describe("URLs", () => {
  test.each([
    ["s3://", /s3:\/\/\S*bucket/i],
    ["s3:///prefix", /bucket/i],
    ["s3://bucket/a/../b", /\.\./],
    ["packhorse::", /dir:\/\/|s3:\/\//],
    ["packhorse::dir://", /dir:\/\/\//],
    ["packhorse::nonesuch://place/x", /nonesuch.*packhorse\.plugin/s],
  ])("%s is refused before any request", async (url, phrase) => {
    await expectPushFailure(owner, url, phrase);
    expect(box.proxy.requests).toEqual([]);
  });

  test("a password in a URL is not repeated", async () => {
    const stderr = await expectFailure(owner, ["ls-remote", "s3://name:hunter2@bucket/x"], /password|profile/i);
    expect(stderr).not.toContain("hunter2");
  });

  test("packhorse:: refuses a URL of git's that cannot hold a vault", async () => {
    for (const scheme of ["ftp", "HTTP"]) {
      await expectPushFailure(
        owner,
        `packhorse::${box.proxy.url.replace("http", scheme)}/repo.git`,
        /no place for a vault/,
      );
    }
    expect(box.proxy.requests).toEqual([]);
  });

  test.each(STORE_KINDS)(
    "a mistyped place on %s is an error to clone or fetch, not an empty repository",
    async (kind) => {
      const store = await published(kind);
      const typo = `${store.url}x`;
      await expectCloneFailure(owner, typo, `${store.uri}x`, /push/);
      await expectFailure(repo, ["fetch", typo], `${store.uri}x`);
      await expectCloneFailure(owner, typo);
    },
  );

  test("a file where the folder should be", async () => {
    const file = await owner.write("not-a-folder", "mine");
    await expectPushFailure(owner, `packhorse::${file}`, file);
  });
});

describe("S3", () => {
  const without = (...names) => owner.withEnv(Object.fromEntries(names.map((name) => [name, undefined])));

  test("a missing bucket", async () => {
    await expectPushFailure(
      owner,
      "s3://no-such-bucket/repo",
      /bucket.*no-such-bucket|no-such-bucket.*bucket/is,
      /create/i,
    );
    await expectCloneFailure(owner, "s3://no-such-bucket/repo", /no-such-bucket/, /create/i);
  });

  test("no credentials", async () => {
    const { url } = await box.store("s3");
    const user = without("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY");
    await expectPushFailure(user, url, /credentials/, /AWS_ACCESS_KEY_ID|aws configure/);
    await expectPushFailure(user, url.replace("//", "//nonesuch@"), /nonesuch/);
  });

  test("wrong credentials", async () => {
    const store = await box.store("s3");
    await expectPushFailure(owner.withEnv({ AWS_ACCESS_KEY_ID: "wrong" }), store.url, /credentials|access key/i);
    expect(await store.list()).toEqual([]);
  });

  test("a malformed region", async () => {
    const misspelled = owner.withEnv({ AWS_REGION: "eu west/1" });
    await expectPushFailure(misspelled, (await box.store("s3")).url, /region/, /AWS_REGION/);
  });

  test("an unreachable endpoint", async () => {
    const address = `127.0.0.1:${await freePort()}`;
    await expectCloneFailure(
      owner.withEnv({ AWS_ENDPOINT_URL: `http://${address}` }),
      "s3://bucket/repo",
      address,
      /endpoint/,
    );
  });

  test("a denied read is not taken for an empty place", async () => {
    const store = await published("s3");
    const manifest = await store.read("manifest");
    box.proxy.rule({ method: "GET", status: 403 });
    await expectPushFailure(owner, store.url, /denied/i);
    expect(await store.read("manifest")).toEqual(manifest);
  });
});

describe("keys", () => {
  test("no gpg", async () => {
    const tools = box.path("tools");
    await mkdir(tools);
    await symlink(process.execPath, join(tools, "node"));
    await symlink(await owner.output("sh", ["-c", "command -v git"]), join(tools, "git"));
    const user = owner.withEnv({ PATH: [box.bin, tools].join(delimiter) });
    const store = await box.store(ANY_KIND);
    await expectPushFailure(user, store.url, /gpg/, /install/i);
    expect(await store.list()).toEqual([]);
    await expectCloneFailure(user, (await published(ANY_KIND)).url, /gpg/, /install/i);
  });

  test("no key for user.email", async () => {
    const user = await box.user("newcomer", { key: false });
    await user.generateKey({ email: "not-newcomer@example.com" });
    const store = await box.store(ANY_KIND);
    await expectPushFailure(user, store.url, / <?"?newcomer@example\.com/, /gpg --\S*gen/);
    expect(await store.list()).toEqual([]);
  });

  test("a key that cannot decrypt", async () => {
    const stranger = await box.user("stranger");
    const store = await published(ANY_KIND);
    const manifest = await store.read("manifest");
    await expectCloneFailure(stranger, store.url, /decrypt/, /members add/);
    await expectPushFailure(stranger, store.url, /decrypt/, /members add/);
    expect(await store.read("manifest")).toEqual(manifest);
  });
});

test.each([
  ["gpg", "perhaps", /gpg/],
  ["layout", "pile", /layout.*vault/s],
  ["gpgRecipients", "nobody@example.com", /nobody@example\.com/],
  ["keyFile", "no-such-file.asc", /no-such-file\.asc/],
])("a bad value of %s is named", async (key, value, phrase) => {
  const store = await box.store(ANY_KIND);
  await expectFailure(repo, ["-c", `packhorse.${key}=${value}`, "push", store.url, "main"], phrase);
  expect(await store.list()).toEqual([]);
});
