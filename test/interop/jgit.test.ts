// Debian's JGit 4.11 and our helper take turns on one bucket.
import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";

const JARS = "/usr/share/java";
const NEEDED =
  /^(?:org\.eclipse\.jgit[a-z.]*|args4j|javaewah|jsch|jzlib|slf4j-(?:api|nop)|jaxb-api|http(?:client|core)|commons-(?:compress|logging))\.jar$/;
const classPath = readdirSync(JARS).flatMap((name) => (NEEDED.test(name) ? `${JARS}/${name}` : []));

const box = await sandbox();
const owner = await box.user("owner", { key: false });

/** JGit 4.11 can only ask for http://BUCKET.DOMAIN/KEY, so the proxy stands in for that host. */
function jgit(shell, ...args) {
  const system = { "user.home": owner.dir, "http.proxyHost": "127.0.0.1", "http.proxyPort": box.proxy.port };
  const flags = ["-XX:TieredStopAtLevel=1", ...Object.entries(system).map(([name, value]) => `-D${name}=${value}`)];
  return shell.output("java", [...flags, "-cp", classPath.join(":"), "org.eclipse.jgit.pgm.Main", ...args]);
}

const profile = (cipher) =>
  `crypto.version=2\ncrypto.algorithm=x\nx.algo=${cipher}\nx.key.algo=PBKDF2WithHmacSHA256\nx.key.size=256\nx.key.iter=1000`;

async function remote(settings) {
  const store = await box.store("s3");
  const keys = `accesskey=${owner.env.AWS_ACCESS_KEY_ID}\nsecretkey=${owner.env.AWS_SECRET_ACCESS_KEY}`;
  await owner.write(store.bucket, `${keys}\ndomain=s3.test\n${settings}\n`);
  await owner.git("config", "--global", "packhorse.endpoint", box.proxy.url);
  return `amazon-s3://${store.bucket}@${store.bucket}/${store.prefix}`;
}

async function jgitClone(url) {
  const clone = owner.repo(box.path("clone"));
  await jgit(owner, "clone", url, clone.dir);
  await clone.fsck();
  return clone;
}

test.each([
  ["plain", ""],
  ["version 0, DES", "password=two words "],
  ["version 0, AES", "password=secret\ncrypto.algorithm=PBEWithHmacSHA256AndAES_256"],
  ["version 1, DES", "password=secret\ncrypto.version=1"],
  ["version 1, AES", "password=secret\ncrypto.version=1\ncrypto.algorithm=PBEWithHmacSHA512AndAES_128"],
  ["version 2, CBC", `password=sécret\n${profile("AES/CBC/PKCS5Padding")}`],
  ["version 2, CTR", `password=secret\n${profile("AES/CTR/NoPadding")}`],
])("%s: JGit pushes and we clone, then we push and JGit clones", async (_, settings) => {
  const [url, theirs] = [await remote(settings), await owner.init("--initial-branch=master")];
  await theirs.commit();
  await theirs.git("tag", "--annotate", "--message=one", "v1");
  await theirs.git("branch", "doomed");
  await jgit(theirs, "push", url, "refs/heads/master", "refs/heads/doomed", "refs/tags/v1");

  const ours = await owner.clone(url);
  expect(await ours.refs("refs/heads", "refs/tags")).toEqual(await theirs.refs("refs/heads/master", "refs/tags"));
  const id = await ours.commit();
  await ours.git("tag", "--annotate", "--message=two", "v2");
  await ours.git("push", "origin", "master", "v2", ":doomed");

  const clone = await jgitClone(url);
  expect(await clone.refs("refs/remotes")).toEqual({ "refs/remotes/origin/master": id });
  expect(await clone.refs("refs/tags")).toEqual(await ours.refs("refs/tags"));
});

test.each([
  ["plain", ""],
  ["encrypted", "password=secret"],
])("%s: we create it, JGit clones and pushes, and we pull", async (_, settings) => {
  const [url, ours] = [await remote(settings), await owner.init()];
  await ours.commit();
  await ours.git("remote", "add", "origin", url);
  await ours.git("push", "--set-upstream", "origin", "main");

  const theirs = await jgitClone(url);
  const id = await theirs.commit();
  await theirs.git("tag", "--annotate", "--message=one", "v1");
  await jgit(theirs, "push", url, "refs/heads/main", "refs/tags/v1");
  await ours.git("pull");
  expect([await ours.rev("HEAD"), await ours.rev("v1")]).toEqual([id, await theirs.rev("v1")]);
});
