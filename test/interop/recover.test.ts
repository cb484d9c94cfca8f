import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { choosing, founded, knowing, PASSPHRASE, typing } from "../passphrase/support.js";
import { sandbox } from "../support/index.js";
import { SCRIPT, withOnlyItsTools } from "../support/recover-script.js";
import { published, pushCommit, report } from "../upkeep/setup.js";

const box = await sandbox();
const [owner, member] = await Promise.all([box.user(), box.user("member")]);
const { recover, tools, argumentLog } = await withOnlyItsTools(box, owner);

const listing = async (repo, ...args) => (await repo.run("git", ["ls-remote", ...args])).bytes.toString("latin1");

test("a copy of a bucket becomes the same repository, without node and without showing a key", async () => {
  const { repo, store } = await published(box, owner, "s3");
  await pushCommit(repo, store, "main", { large: randomBytes(9 << 20) });
  const { id: displaced } = await pushCommit(repo, store, "HEAD:refs/heads/gone");
  await repo.git("reset", "--hard", "HEAD^");
  await repo.git("tag", "-a", "-m", "release", "v1%41");
  await repo.git("branch", "größe/$(x)'");
  const id = await repo.commit();
  const input = Buffer.from(`create refs/heads/caf\xe9 ${id}\n`, "latin1");
  await repo.output("git", ["update-ref", "--stdin"], { input });
  await repo.git("push", "--prune", "origin", "refs/heads/*:refs/heads/*", "refs/tags/*:refs/tags/*");
  await report(repo, "head origin größe/$(x)'");
  const copy = await box.store("dir");
  for (const path of await store.list()) await copy.write(path, await store.read(path));

  const { code, stdout, stderr, repo: recovered } = await recover(owner, copy.dir);
  expect(code, stderr).toBe(0);
  expect(stderr).toContain(`Good signature by the member ${owner.fingerprint}`);
  await recovered.fsck();
  expect((await listing(recovered, "--symref", ".")).replace(/.*refs\/displaced\/.*\n/g, "")).toBe(
    await listing(repo, "--symref", "origin"),
  );
  expect(Object.entries(await recovered.refs("refs/displaced"))).toEqual([
    [expect.stringMatching(/heads\/gone$/), displaced],
  ]);

  const { files } = JSON.parse((await owner.gpg("--decrypt", join(copy.dir, "manifest"))).split("\n")[1]);
  const shown = (stdout + stderr + (await readFile(argumentLog))).toLowerCase();
  expect(shown).toContain("--override-session-key-fd");
  expect(files.some(({ parts }) => parts.length > 1)).toBe(true);
  for (const { key } of files) expect(shown).not.toContain(key);
  expect(await readdir(owner.env.TMPDIR)).toEqual([]);
});

test("a plaintext SHA-256 vault; damage is named, and what is whole is still recovered", async () => {
  const options = { init: ["--object-format=sha256"], config: { "packhorse.gpg": "false" } };
  const { repo, store, first } = await published(box, owner, "dir", options);
  const { id, part } = await pushCommit(repo, store, "HEAD:refs/heads/topic");
  const whole = await recover(member, store.dir);
  expect(whole).toMatchObject({ code: 0, stderr: expect.stringContaining("NO signature") });
  expect(await whole.repo.refs()).toEqual({ "refs/heads/main": first, "refs/heads/topic": id });

  await store.write(part, Buffer.concat([await store.read(part), Buffer.from("x")]));
  const partial = await recover(member, store.dir);
  expect(partial).toMatchObject({ code: 3, stderr: expect.stringContaining(`${part} is damaged`) });
  expect(partial.stderr).toContain("LOST: refs/heads/topic");
  expect(await partial.repo.refs()).toEqual({ "refs/heads/main": first });
});

test("it says when it cannot vouch for the signer, and refuses a forgery, a stranger and an existing repository", async () => {
  const { repo, store, first } = await published(box, owner);
  const stranger = await recover(member, store.dir);
  expect(stranger).toMatchObject({ code: 1, stderr: expect.stringContaining("cannot be decrypted") });
  expect(existsSync(stranger.repo.dir)).toBe(false);
  expect(await recover(owner, store.dir, repo.dir)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("exists"),
  });

  await report(repo, `members add origin ${await owner.write("member.asc", await member.publicKey())}`);
  const unvouched = await recover(member, store.dir);
  expect(unvouched).toMatchObject({ code: 0, stderr: expect.stringContaining("could NOT be checked") });
  expect(await unvouched.repo.rev("HEAD")).toBe(first);

  const input = (await owner.gpg("--decrypt", join(store.dir, "manifest"))).replaceAll("heads/main", "heads/evil");
  await store.write("manifest", (await owner.run("gpg", ["--encrypt", "-r", owner.fingerprint], { input })).bytes);
  expect(await recover(owner, store.dir)).toMatchObject({ code: 1, stderr: expect.stringContaining("forged") });
});

test("it names a conflicted copy, and recovers from that on request", async () => {
  const { repo, store, first } = await published(box, owner);
  const earlier = await store.read("manifest");
  const { id } = await pushCommit(repo, store);
  await store.write("manifest (conflicted copy)", await store.read("manifest"));
  await store.write("manifest", earlier);
  const usual = await recover(owner, store.dir);
  expect(usual.stderr).toContain("manifest (conflicted copy) may be");
  expect(await usual.repo.rev("HEAD")).toBe(first);
  const other = await recover(owner, store.dir, undefined, join(store.dir, "manifest (conflicted copy)"));
  expect(await other.repo.rev("HEAD")).toBe(id);
});

test("it works if it was saved with CRLF, and with a jq that prints CRLF", async () => {
  const { store, first } = await published(box, owner);
  const script = await owner.write("recover.sh", (await readFile(SCRIPT, "utf8")).replaceAll("\n", "\r\n"));
  const jq = `#!/bin/sh\nanswer=$(${tools}/jq "$@") || exit\n[ -z "$answer" ] || printf '%s\\n' "$answer" | sed 's/$/\\r/'\n`;
  await owner.write("windows/jq", jq, { mode: 0o755 });
  const target = box.path("recovered");
  await owner.withEnv({ PATH: `${owner.dir}/windows:${owner.env.PATH}` }).output("sh", [script, store.dir, target]);
  expect(await owner.repo(target).rev("HEAD")).toBe(first);
});

test("a passphrase opens a copy with openssl and gpg, and never shows in an argument", async () => {
  const user = await box.user("keyless", { key: false });
  const { recover, argumentLog } = await withOnlyItsTools(
    box,
    user,
    ["gpg", "jq", "openssl"],
    ["od", "openssl", "sed"],
  );
  const { repo, store, first } = await founded(box, user);
  const changed = "naïve café passphrase";
  await report(choosing(knowing(repo), changed), "passphrase change origin");
  expect((await recover(knowing(user), store.dir)).stderr).toContain("The passphrase does not open");
  expect((await recover(user, store.dir)).stderr).toContain("could not ask");
  for (const shell of [knowing(user, `\ufeff${changed} \r\n`), await typing(box, user, changed)]) {
    const { code, stderr, repo: recovered } = await recover(shell, store.dir);
    expect([code, stderr]).toEqual([0, expect.stringContaining("a key that you vouch for.")]);
    expect(await recovered.rev("main")).toBe(first);
  }
  expect(await readFile(argumentLog, "utf8")).toMatch(/^(?!.*café).*run openssl/s);

  const forged = await published(box, owner);
  for (const path of await store.list("objects/key/")) {
    await forged.store.write(path, await store.read(path));
    const { publicKey } = JSON.parse(String(await store.read(path)).split("\n")[1]);
    await report(forged.repo, `members add origin ${await owner.write("key.gpg", Buffer.from(publicKey, "base64"))}`);
  }
  expect((await recover(knowing(user, changed), forged.store.dir)).stderr).toContain(
    "not of the vault that it was made for",
  );
});

test("any passphrase that git's helpers remember will do, and perl composes accents", async () => {
  const user = await box.user("forgetful", { key: false });
  const { recover } = await withOnlyItsTools(box, user, [], ["od", "openssl", "perl"]);
  const { repo, store, fingerprint } = await founded(box, user);
  const second = "naïve café passphrase";
  const [added] = (await report(choosing(knowing(repo), second), "members add origin --passphrase")).members;
  for (const [member, password] of [
    [fingerprint, PASSPHRASE],
    [added.fingerprint, second.normalize("NFD")],
  ]) {
    const helper = `credential.packhorse://${member.toLowerCase()}.invalid.helper`;
    await user.git("config", "--global", helper, `!f() { echo password=${password}; }; f`);
    expect(await recover(user, store.dir)).toMatchObject({ code: 0 });
    await user.git("config", "--global", "--unset", helper);
  }
});
