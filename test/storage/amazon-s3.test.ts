import { expect, test } from "vitest";
import { expectFailure } from "../layouts/other-tools.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const user = await box.user("owner", { key: false });
const { AWS_ACCESS_KEY_ID: accessKey, AWS_SECRET_ACCESS_KEY: secretKey } = user.env;
const owner = user.withEnv({ AWS_ACCESS_KEY_ID: undefined, AWS_SECRET_ACCESS_KEY: undefined, AWS_REGION: undefined });
const KEYS = `accesskey=${accessKey}\nsecretkey=${secretKey}\n`;
const repo = await owner.init();
const id = await repo.commit();

const urlOf = (store, login) => `amazon-s3://${login}@${store.bucket}/${store.prefix}`;

test("with a password nothing is readable, and no other settings read or write there", async () => {
  const store = await box.store("s3");
  const url = urlOf(store, "secret");
  const configure = (text) => owner.write("secret", KEYS + text);
  await configure("password=right\ncrypto.version=1\ncrypto.algorithm=PBEWithHmacSHA256AndAES_256\n");
  expect((await repo.tryGit("push", url, "main", "main:next")).stderr).toMatch(/weak.*git packhorse migrate/);
  const files = await store.list();
  for (const path of files) {
    expect((await store.read(path)).toString("latin1")).not.toMatch(new RegExp(`^PACK|^P pack|refs/|core|${id}`));
    expect(await store.metadata(path)).toMatchObject({ "jgit-crypto-version": "1" });
  }
  await repo.git("packhorse", "head", url, "next");
  expect(await (await owner.clone(url)).refs("refs/heads")).toEqual({ "refs/heads/next": id });
  expectFailure(await user.tryGit("ls-remote", store.url), "repo/");

  await configure("password=wrong\ncrypto.version=1\ncrypto.algorithm=PBEWithHmacSHA256AndAES_256\n");
  expectFailure(await repo.tryGit("push", url, "main:other"), "repo/HEAD", "password");
  await configure("");
  expectFailure(await repo.tryGit("push", url, "main:other"), "crypto.version = 1", "CANNOT_DECRYPT");
  expect(await store.list()).toEqual(files);
  for (const path of files) await store.delete(path);
  expectFailure(await repo.tryGit("push", url, "main"), "TURNED_PLAINTEXT");
});

test("the git directory's file comes first; domain, protocol, region and acl apply, and endpoint overrides", async () => {
  const store = await box.store("s3");
  const url = urlOf(store, ".jgit");
  await owner.write(".jgit", "accesskey=wrong\nsecretkey=wrong\n");
  const settings = "protocol=http\nregion=eu-west-1\nacl=Public_Read\naws.api.signature.version=2\n";
  await repo.write(".git/.jgit", `${KEYS}${settings}domain=127.0.0.1:${box.proxy.port}\n`);
  const direct = repo.withEnv({ AWS_ENDPOINT_URL: "http://127.0.0.1:1" });
  const { requests } = await box.proxy.meter(() => direct.git("push", url, "main"));
  expect(requests.find(({ method }) => method === "PUT").headers).toMatchObject({
    authorization: expect.stringMatching(/^AWS4-HMAC-SHA256 .*\/eu-west-1\//),
    "x-amz-acl": "public-read",
  });

  await repo.write(".git/.jgit", `${KEYS}domain=127.0.0.1:1\n`);
  expectFailure(await direct.tryGit("ls-remote", url), "https://127.0.0.1:1", "UNREACHABLE");
  expect(await direct.git("-c", `packhorse.endpoint=${box.proxy.url}`, "ls-remote", url, "main")).toContain(id);
  await repo.write(".git/.jgit", `${KEYS}password=any\n`);
  expectFailure(await repo.tryGit("push", url, "main:other"), "It is not encrypted", "CANNOT_DECRYPT");
});

test("keys in the URL work and never show; a missing file, an empty place and another layout say so", async () => {
  const store = await box.store("s3");
  const url = urlOf(store, `${accessKey}:${secretKey}`);
  const empty = await owner.tryGit("ls-remote", url);
  expectFailure(empty, "NO_REMOTE_REPOSITORY");
  expect(empty.stderr).not.toContain(secretKey);
  expectFailure(await owner.tryGit("ls-remote", urlOf(store, "absent")), "no properties file absent", "NO_CREDENTIALS");
  expectFailure(await repo.tryGit("ls-remote", urlOf(store, "..%2Fkeys")), "INVALID_URI");
  await store.write("manifest", "a vault's");
  expectFailure(await repo.tryGit("push", url, "main"), "s3:// URL", "UNRECOGNIZED_LAYOUT");
});
