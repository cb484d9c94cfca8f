import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, readdir, readFile, rm, symlink, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { basename, join } from "node:path";
import { expect, test } from "vitest";
import { Repository, Transport, Upkeep, URIish } from "../../src/index.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const [owner, member, stranger] = await Promise.all(["owner", "member", "stranger"].map((name) => box.user(name)));
await owner.importKey(member);
await owner.importKey(stranger);
// gcrypt's passphrases are random, and stretching them takes most of its time.
await owner.write(".gnupg/gpg.conf", "s2k-count 65536\n");

const content = "a large file\n";
const oid = createHash("sha256").update(content).digest("hex");
const pointer = `version https://git-lfs.github.com/spec/v1\noid sha256:${oid}\nsize ${content.length}\n`;

// A folder with master and one commit, and a branch of a git repository with more refs but no master.
const repo = await owner.init();
const [folder, host] = [box.path("folder"), await owner.init("--bare")];
const first = await repo.commit();
await repo.git("push", `gcrypt::${folder}`, "main:master", "main");
await repo.commit("large", { "large.bin": pointer });
await repo.write(`.git/lfs/objects/${oid.slice(0, 2)}/${oid.slice(2, 4)}/${oid}`, content);
await repo.git("tag", "--annotate", "--message=one", "v1");
for (const name of ["refs/heads/a-first", "refs/notes/other"]) await repo.git("update-ref", name, first);
const refs = await repo.refs();
await repo.git("remote", "add", "backup", `gcrypt::../${basename(host.dir)}#secret`);
const strangerId = stranger.fingerprint.slice(-16);
await repo.git("config", "remote.backup.gcrypt-participants", `${owner.email} ${member.fingerprint} ${strangerId}`);
await repo.git("push", "backup", "refs/*:refs/*");

const migrate = (shell, ...args) => shell.tryGit("packhorse", "migrate", ...args);
// The clone gains its record of the new vault, as it does from any source.
const snapshot = (...folders) =>
  owner.output("find", [...folders, "-name", "packhorse", "-prune", "-o", "-type", "f", "-exec", "cksum", "{}", "+"]);

/** Gives the message. `shell` is a user outside any repository, or a clone. */
async function expectRefusal({ dir, env }, from, ...words) {
  const local = dir === env.HOME ? null : await Repository.open(dir, { env });
  const to = box.path("vault");
  const { message } = await Upkeep.migrate(local, from, to, { env }).catch((error) => error);
  for (const word of words) expect(message).toContain(word);
  expect([existsSync(to), await readdir(env.TMPDIR)]).toEqual([false, []]);
  return message;
}

/** A clone whose remote is reached through an ssh command of its own, which first runs `script`. */
async function behindSsh(script) {
  const clone = await owner.init();
  const ssh = await clone.write("ssh", `#!/bin/sh\n${script}\nexec sh -c "$2"\n`, { mode: 0o755 });
  const settings = await clone.write("settings", `[core]\nsshCommand = ${ssh}\n[ssh]\nvariant = simple\n`);
  await owner.git("config", "--global", `includeIf.gitdir:${clone.dir}/.path`, settings);
  await clone.git("config", "url.gcrypt::nas.invalid:.insteadOf", "nas:");
  return { clone, url: `nas:${host.dir}#secret` };
}

test("a remote's name brings every ref, the LFS files and the participants, and changes nothing", async () => {
  const to = await box.store("dir");
  await mkdir(join(repo.dir, "below"));
  const before = await snapshot(repo.dir, host.dir);
  const { code, stdout, stderr } = await migrate(owner.repo(join(repo.dir, "below")), "backup", to.url, "--json");
  expect(code, stderr).toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({ head: "refs/heads/main", lfs: { files: 1 }, changed: [] });
  expect(stderr).toContain("gcrypt stores no HEAD, so refs/heads/main was chosen");
  // Anyone can make a key with a given id, and the owner has not certified this one.
  expect(stderr.match(/participant \S+ cannot read/g)).toEqual([`participant ${strangerId} cannot read`]);
  expect(await snapshot(repo.dir, host.dir)).toBe(before);
  expect(await readdir(owner.env.TMPDIR)).toEqual([]);

  const trust = `packhorse.trust=${owner.fingerprint}`;
  expect(await (await member.clone(to.url, "--mirror", "--config", trust)).refs()).toEqual(refs);
  expect((await stranger.tryGit("-c", trust, "ls-remote", to.url)).code).not.toBe(0);
});

test("the SDK copies a folder without a repository, and master stays HEAD", async () => {
  const warnings = [];
  const options = { env: owner.env, monitor: { warning: (text) => warnings.push(text) } };
  const from = URIish.parse(`gcrypt::${folder}`);
  expect(await Upkeep.migrate(null, from, box.path("vault"), options)).toMatchObject({
    from: `gcrypt::${folder}`,
    head: "refs/heads/master",
    refs: { "refs/heads/master": first, "refs/heads/main": first },
  });
  expect(warnings).toEqual([expect.stringContaining("only you can read the vault")]);
  await expect(Upkeep.migrate(null, from, `${folder}/vault`, options)).rejects.toThrow("inside the source");
});

test("a URL takes its remote's settings, gpgRecipients overrules them, and a push meanwhile is reported", async () => {
  const copy = box.path("folder");
  await owner.output("cp", ["-R", folder, copy]);
  const clone = await owner.init();
  const url = `gcrypt::../${basename(copy)}`;
  await clone.git("remote", "add", "old", url);
  await clone.git("config", "remote.old.gcrypt-participants", `${owner.fingerprint} ${member.fingerprint}`);
  await clone.git("config", "packhorse.gpgRecipients", owner.fingerprint);
  const to = await box.store("s3", { quirks: {} });
  const before = () => repo.git("push", `gcrypt::${copy}`, `${first}:refs/heads/late`);
  box.proxy.rule({ method: "PUT", path: "manifest", before });
  const { code, stdout, stderr } = await migrate(clone, url, to.url);
  expect([code, stdout]).toEqual([3, expect.stringContaining("from a clone: refs/heads/late")]);
  expect(stderr.match(/members add \S+ \w+/g)).toEqual([expect.stringContaining(member.fingerprint)]);
});

test("the clone's includeIf, ssh command and insteadOf apply, and its gcrypt-id is checked", async () => {
  const { clone, url } = await behindSsh("");
  await clone.git("remote", "add", "origin", url);
  await clone.git("config", "remote.origin.gcrypt-id", ":id:another");
  const id = await repo.git("config", "remote.backup.gcrypt-id");
  await expectRefusal(clone, "origin", `from :id:another to ${id}`, "--unset remote.origin.gcrypt-id");
  expect(await clone.git("config", "remote.origin.gcrypt-id")).toBe(":id:another");
});

test("Ctrl-C leaves no decrypted history behind", async () => {
  // The first connection after the packs are decrypted signals the command, as a terminal would.
  const { clone, url } = await behindSsh(
    `if ls "$TMPDIR"/objects/pack/*.pack >seen 2>/dev/null; then kill -INT 0; sleep 60; fi`,
  );
  expect(await migrate(clone, url, box.path("vault"))).toMatchObject({ signal: "SIGINT", stdout: "" });
  expect(await readFile(join(clone.dir, "seen"), "utf8")).toContain(owner.env.TMPDIR);
  expect(await readdir(owner.env.TMPDIR)).toEqual([]);
});

test("gpg asks for a passphrase on the terminal, even without GPG_TTY", async () => {
  const user = await box.user("locked", { key: false });
  const answer = `echo OK; while read -r line; do case $line in *ttyname=/dev/*) pin=sesame;; GETPIN) echo "D $pin";; esac; echo OK; done`;
  const pinentry = await user.write("pinentry", `#!/bin/sh\n${answer}\n`, { mode: 0o755 });
  await user.write(".gnupg/gpg-agent.conf", `pinentry-program ${pinentry}\ns2k-count 65536\n`);
  await user.write(".gnupg/gpg.conf", "s2k-count 65536\n");
  await user.generateKey({ passphrase: "sesame" });
  const url = `gcrypt::${box.path("folder")}`;
  await user.repo(repo.dir).withEnv({ GPG_TTY: "/dev/null" }).git("push", url, `${first}:refs/heads/only`);
  await user.output("gpgconf", ["--reload", "gpg-agent"]);
  const command = `git packhorse migrate ${url} ${box.path("vault")}`;
  expect((await user.run("script", ["-qec", command, "/dev/null"])).stdout).toContain("Copied 1 ref");
});

test("a missing key, an unknown signer and a damaged pack get gcrypt's words and a remedy", async () => {
  const url = `gcrypt::${host.dir}#secret`;
  await expectRefusal(stranger, `gcrypt::${folder}`, "Failed to decrypt manifest", "Import the secret key");
  await expectRefusal(member, url, "Can't check signature", "whoever pushed last");
  const clone = await member.init();
  await clone.git("config", "gcrypt.participants", owner.fingerprint);
  await expectRefusal(clone, url, "No public key", "public key of each participant");

  const copy = box.path("folder");
  await owner.output("cp", ["-R", folder, copy]);
  await rm(
    join(
      copy,
      (await readdir(copy)).find((name) => !name.startsWith("91bd0c09")),
    ),
  );
  await expectRefusal(owner, `gcrypt::${copy}`, "does not match digest", "git clone");
});

test("a missing repository is told from a denied login, and no password is shown", async () => {
  await expectRefusal(owner, `gcrypt::${host.dir}`, "couldn't find remote ref", "#BRANCH");
  const server = createServer(({ url }, response) => response.writeHead(url.startsWith("/denied") ? 403 : 404).end());
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  box.closeLater(server);
  for (const [path, words] of Object.entries({ denied: "denied access", missing: "gcrypt: Repository not found" })) {
    const url = `gcrypt::http://me:hunter2@127.0.0.1:${server.address().port}/${path}`;
    expect(await expectRefusal(owner, url, words)).not.toContain("hunter2");
  }
  const [token, bin] = ["a-token-of-some-length", box.path("bin")];
  await mkdir(bin);
  await writeFile(join(bin, "rclone"), `#!/bin/sh\necho "$3 refused ${token}" >&2; exit 1\n`, { mode: 0o755 });
  const shell = owner.withEnv({ PATH: `${bin}:${owner.env.PATH}` });
  expect(await expectRefusal(shell, `gcrypt::rclone://:local,key=${token}:x`, "refused ***")).not.toContain(token);
});

test("without the helper, the advice is to install it", async () => {
  const bin = box.path("bin");
  await mkdir(bin);
  for (const name of ["git", "node"]) await symlink(await owner.output("which", [name]), join(bin, name));
  const shell = owner.withEnv({ PATH: `${box.bin}:${bin}` });
  await expectRefusal(shell, `gcrypt::${folder}`, "needs git-remote-gcrypt", "Install it");
});

test("no other helper runs, and no part of the URL becomes an option", async () => {
  const clone = await owner.init();
  await clone.git("config", "url.other::.insteadOf", "short:");
  const local = await Repository.open(clone.dir, { env: owner.env });
  const attempt = (from) => Upkeep.migrate(local, from, box.path("vault"));
  for (const address of ["ext::true", "other://place", "short:place", "gitception://other::place", "gcrypt::place"])
    await expect(attempt(`gcrypt::${address}`)).rejects.toThrow("a further remote helper");
  for (const address of ["--version", "rsync://--version"])
    await expect(attempt(`gcrypt::${address}`)).rejects.toThrow("dash");
  await expect(attempt("gcrypt::http://me:hunter#2@127.0.0.1/x")).rejects.toThrow("write # as %23");
  await expect(attempt("ext::true")).rejects.toMatchObject({ code: "UNSUPPORTED_PROTOCOL" });
  await expect(Transport.open(local, `gcrypt::${folder}`)).rejects.toMatchObject({ code: "UNSUPPORTED_PROTOCOL" });
});
