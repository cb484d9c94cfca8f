import { expect, test } from "vitest";
import { freePort, sandbox } from "../support/index.js";
import { beforeNextCommit, published, pushCommit, report, snapshotOf } from "./setup.js";

const box = await sandbox();
const [owner, member, stranger] = await Promise.all(["owner", "member", "stranger"].map((name) => box.user(name)));
const memberFile = await owner.write("member.asc", await member.publicKey());
const strangerFile = await owner.write("stranger.asc", await stranger.publicKey());
const fingerprints = async (repo) => (await report(repo, "members list origin")).members.map((one) => one.fingerprint);

test("a new member clones with the printed command and pushes; once removed, they read nothing later", async () => {
  const { repo, store, first } = await published(box, owner, "s3");
  const { result, requests } = await box.proxy.meter(() =>
    repo.git("packhorse", "members", "add", "origin", memberFile),
  );
  expect(requests.filter(({ method }) => method === "PUT").map(({ path }) => path)).toEqual([
    expect.stringMatching(/\/manifest/),
  ]);
  const command = /git clone .*trust=[0-9a-f]{64} .*/.exec(result)[0];
  // The owner has the endpoint and region from the environment. The newcomer's must not matter.
  const elsewhere = { AWS_ENDPOINT_URL: `http://127.0.0.1:${await freePort()}`, AWS_REGION: undefined };
  await member.git("config", "--global", "clone.defaultRemoteName", "upstream");
  await member.withEnv(elsewhere).output("sh", ["-c", `${command} theirs`]);
  await member.git("config", "--global", "--unset", "clone.defaultRemoteName");
  const theirs = member.repo(`${member.dir}/theirs`);
  expect(await theirs.rev("HEAD")).toBe(first);
  const { id } = await pushCommit(theirs, store);
  await repo.git("pull");
  expect(await repo.rev("HEAD")).toBe(id);
  const own = await published(box, member);
  await theirs.git("fetch", own.store.url, "main");
  expect(await theirs.rev("FETCH_HEAD")).toBe(own.first);

  expect(await repo.git("packhorse", "members", "remove", "origin", member.email)).toContain("They keep what they had");
  await pushCommit(repo, store);
  expect((await theirs.tryGit("fetch")).stderr).toContain("CANNOT_DECRYPT");
  expect(await fingerprints(repo)).toEqual([owner.fingerprint]);
});

test("an address counts only for a key that is vouched for, and never names a file", async () => {
  const user = await box.user("careful");
  const { repo } = await published(box, user);
  await repo.write(member.email, await stranger.publicKey());
  expect((await report(repo, `members add origin ${member.email}`, 1)).error.code).toBe("KEY_NOT_FOUND");
  await user.importKey(member);
  expect((await report(repo, `members add origin ${member.email}`, 1)).error.code).toBe("KEY_UNUSABLE");
  expect((await report(repo, `members add origin ${member.fingerprint}`)).members).toMatchObject([
    { outcome: "added" },
  ]);
  await user.importKey(stranger, { certify: true });
  await report(repo, `members add origin ${stranger.email}`);
  expect(await fingerprints(repo)).toEqual([user.fingerprint, member.fingerprint, stranger.fingerprint]);
});

test("of a secret key only the public part is stored, and adding it again writes nothing", async () => {
  const { repo, store } = await published(box, owner);
  const saved = `\ufeff${await member.secretKey()}\n`.replaceAll("\n", "\r\n");
  const added = await repo.run("git", ["packhorse", "members", "add", "origin", "-"], { input: saved });
  expect(added).toMatchObject({ code: 0, stderr: expect.stringContaining("Only its public part") });
  const manifest = JSON.parse((await owner.gpg("--decrypt", `${store.dir}/manifest`)).split("\n")[1]);
  expect(Object.keys(manifest.keys)).toHaveLength(2);
  for (const key of Object.values(manifest.keys)) {
    const packets = await owner.output("gpg", ["--list-packets"], { input: Buffer.from(key, "base64") });
    expect(packets).toContain("public key packet");
    expect(packets).not.toContain("secret");
  }
  const before = await snapshotOf(store);
  expect((await report(repo, `members add origin ${memberFile}`)).members).toMatchObject([{ outcome: "unchanged" }]);
  expect(await snapshotOf(store)).toEqual(before);
});

test("a member brings in a new signing subkey by adding their key again", async () => {
  const user = await box.user("renewing");
  const { repo, store } = await published(box, user);
  await user.gpg("--passphrase", "", "--quick-add-key", user.fingerprint, "ed25519", "sign");
  await repo.commit();
  expect((await repo.tryGit("push")).stderr).toContain("members add");
  const { members } = await report(repo, `members add origin ${user.fingerprint}`);
  expect(members).toMatchObject([{ outcome: "refreshed" }]);
  await repo.git("push");
  expect(await (await user.clone(store.url)).rev("HEAD")).toBe(await repo.rev("HEAD"));
});

test("bad keys and bad removals are refused, and change nothing", async () => {
  const { repo, store } = await published(box, owner);
  const last = await report(repo, `members remove origin ${owner.email}`, 2);
  expect(last.error.message).toMatch(/last member.*members add/);
  await report(repo, `members add origin ${memberFile}`);
  const before = await snapshotOf(store);
  const lapsed = await box.user("lapsed", { key: false });
  lapsed.fingerprint = await lapsed.generateKey({ expires: "1d", gpgArgs: ["--faked-system-time=20200101T000000"] });
  const both = await owner.write("both.asc", `${await member.publicKey()}\n${await stranger.publicKey()}`);
  for (const [args, code, message] of [
    [`remove origin ${owner.fingerprint}`, 2, /your own key. Ask another member/],
    ["remove origin mem", 1, /No member has/],
    [`add origin ${both}`, 1, /holds 2 keys/],
    [`add origin ${await owner.write("lapsed.asc", await lapsed.publicKey())}`, 1, /expired/],
    [`add origin ${await owner.write("notes.txt", "no key")}`, 1, /holds no whole OpenPGP key/],
    [`add origin ${strangerFile} absent.asc`, 1, /absent.asc cannot be read/],
  ]) {
    expect((await report(repo, `members ${args}`, code)).error.message).toMatch(message);
  }
  expect(await snapshotOf(store)).toEqual(before);
});

test("an addition that loses a race to a removal does not undo it", async () => {
  const { repo, store } = await published(box, owner, "s3");
  await report(repo, `members add origin ${memberFile}`);
  const race = beforeNextCommit(box, () => report(owner, `members remove ${store.url} ${member.email}`));
  await report(repo, `members add origin ${strangerFile}`);
  expect(race.hits).toBe(1);
  expect(await fingerprints(repo)).toEqual([owner.fingerprint, stranger.fingerprint]);
});

test("a removal names the other vaults that the remote pushes to, where the member still reads", async () => {
  const { repo, store } = await published(box, owner, "dir");
  const second = await box.store("dir");
  await repo.git("remote", "set-url", "--add", "origin", second.url);
  await repo.git("push", "origin", "main");
  for (const { url } of [store, second]) await report(repo, `members add ${url} ${memberFile}`);
  const { code, stderr } = await repo.tryGit("packhorse", "members", "remove", "origin", member.email);
  expect(code).toBe(0);
  expect([...stderr.matchAll(/also pushes to (\S+),/g)].map(([, url]) => url)).toEqual([second.url]);
});
