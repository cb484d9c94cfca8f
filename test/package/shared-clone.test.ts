// Two Unix users in one clone. It needs root or sudo.
import { chmod, mkdir } from "node:fs/promises";
import { expect, onTestFinished, test } from "vitest";
import { sandbox } from "../support/index.js";
import { pack, projectWith } from "../support/install.js";
import { Shell } from "../support/shell.mjs";

const [ROOT_USER, ANN, BOB, TEAM] = [0, 61001, 61002, 61000];

const box = await sandbox();
await chmod(box.dir, 0o755);
const installed = await projectWith(box, await pack(box));
const owner = await box.user();
const key = await owner.secretKey();
await owner.git("config", "--global", "safe.directory", "*");
await chmod(owner.dir, 0o755);
// As after sudo -u, every command starts in a folder that is closed to its user.
const closed = new Shell(box.path("closed"), owner.env);
await mkdir(closed.dir, { mode: 0o700 });

const asRoot = (...args) =>
  process.getuid() === 0 ? closed.run(args[0], args.slice(1)) : closed.run("sudo", ["-n", ...args]);

function as(uid, ...command) {
  const env = {
    ...owner.env,
    PATH: owner.env.PATH.replace(box.bin, installed.bin),
    PACKHORSE_KEY: key,
    TMPDIR: "/tmp",
  };
  const variables = Object.entries(env).map(([name, value]) => `${name}=${value}`);
  return asRoot("setpriv", `--reuid=${uid}`, `--regid=${uid}`, `--groups=${TEAM}`, "env", ...variables, ...command);
}

/** A clone that Ann has made. `publish` pushes a commit from elsewhere. */
async function annsClone() {
  const [source, store, dir] = [await owner.init(), await box.store("s3"), box.path("shared")];
  const publish = async () => {
    await source.commit();
    await source.git("push", store.url, "main");
  };
  const pull = (uid) => as(uid, "git", "-C", dir, "pull", "--ff-only");
  await publish();
  await asRoot("install", "-d", "-o", `${ANN}`, dir);
  onTestFinished(() => asRoot("rm", "-rf", dir));
  await expectClean(as(ANN, "git", "clone", store.url, dir));
  return { store, dir, publish, pull };
}

async function expectClean(running) {
  const { code, stderr } = await running;
  expect(stderr).not.toContain("packhorse:");
  expect(code, stderr).toBe(0);
}

/** The usual recipe, which leaves private files unreadable. */
async function shareWithTeam(dir) {
  await as(ANN, "git", "-C", dir, "config", "core.sharedRepository", "group");
  await asRoot("chgrp", "-R", `${TEAM}`, dir);
  await asRoot("chmod", "-R", "g+w", dir);
  await asRoot("find", dir, "-type", "d", "-exec", "chmod", "g+s", "{}", "+");
}

test("two users pull in turn, and what one has seen protects the other", async () => {
  const { store, dir, publish, pull } = await annsClone();
  // git itself would leave FETCH_HEAD closed to the team, if it were made later.
  await expectClean(pull(ANN));
  await shareWithTeam(dir);
  await publish();
  const early = await pull(BOB);
  expect(early.stderr).toContain("private to another user");
  expect(early.code).toBe(0);

  await expectClean(pull(ANN));
  for (const [first, second] of [
    [BOB, ANN],
    [ANN, BOB],
  ]) {
    const older = await store.read("manifest");
    await publish();
    await expectClean(pull(first));
    const newer = await store.read("manifest");
    await store.write("manifest", older);
    expect((await pull(second)).stderr).toContain("[ROLLED_BACK]");
    await store.write("manifest", newer);
  }
});

test("a fetch by root leaves the record to the clone's owner", async () => {
  const { store, dir, pull } = await annsClone();
  const [older, source] = [await store.read("manifest"), await owner.clone(store.url)];
  await source.git("push", "origin", "main:other");
  await expectClean(as(ROOT_USER, "git", "-C", dir, "ls-remote"));
  await store.write("manifest", older);
  expect((await pull(ANN)).stderr).toContain("[ROLLED_BACK]");
});

test("a command on a URL needs no access to the folder that it starts in", async () => {
  const { store } = await annsClone();
  await expectClean(as(ANN, "git", "packhorse", "verify", store.url));
});
