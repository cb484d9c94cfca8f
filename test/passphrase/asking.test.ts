// Where a passphrase comes from: variables, git's credential helpers and git's prompt.
import { readFile } from "node:fs/promises";
import { delimiter } from "node:path";
import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { published, report } from "../upkeep/setup.js";
import { choosing, founded, knowing, OTHER, PASSPHRASE, refusal, takeLines, typing, withoutGpg } from "./support.js";

const box = await sandbox();
const newcomer = await withoutGpg(box);
const { store, fingerprint, first } = await founded(box, newcomer);
const list = (shell) => shell.tryGit("ls-remote", store.url);

/** A user whose helpers are git's `store`, and one that notes each action. */
async function withKeychain() {
  const [user, log] = [await withoutGpg(box), box.path("actions")];
  await user.git("config", "--global", "credential.helper", `!f() { echo "$1" >>${log}; }; f`);
  await user.git("config", "--global", "--add", "credential.helper", "store");
  const stored = () => readFile(`${user.dir}/.git-credentials`, "utf8").catch(() => "");
  return { user, stored, actions: () => takeLines(log) };
}

test("a wrong one is asked for once and not remembered, and the right one is remembered for no host", async () => {
  const { user, stored, actions } = await withKeychain();
  const wrong = await typing(box, user, OTHER, OTHER);
  await refusal(list(wrong), "BAD_PASSPHRASE");
  expect(await wrong.prompts()).toEqual([`Password for 'packhorse://passphrase@${store.dir}': `]);
  expect([await actions(), await stored()]).toEqual([["get"], ""]);

  expect((await list(await typing(box, user, PASSPHRASE))).stdout).toContain(first);
  expect(await stored()).toBe(
    `packhorse://packhorse:${encodeURIComponent(PASSPHRASE)}@${fingerprint.toLowerCase()}.invalid\n`,
  );
  expect((await list(user)).stdout).toContain(first);
});

test("a helper's wrong answer is never erased, and the user is asked past it", async () => {
  const { user, actions } = await withKeychain();
  await user.git("config", "--global", "--add", "credential.helper", `!f() { echo password=${OTHER}; }; f`);
  expect(await refusal(list(user), "BAD_PASSPHRASE")).toContain("credential helper holds does not open");
  expect((await list(await typing(box, user, PASSPHRASE))).stdout).toContain(first);
  expect(await actions()).toEqual(["get", "get", "store"]);
});

test("one helper's right answer is not handed to another", async () => {
  const { user, stored } = await withKeychain();
  await user.git("config", "--global", "credential.packhorse://.helper", `!f() { echo password=${PASSPHRASE}; }; f`);
  expect([(await list(user)).code, await stored()]).toEqual([0, ""]);
});

test("with no way to ask it says so, in git's and the helper's words, and never quotes a helper's bare answer", async () => {
  const helper = `credential.packhorse://.helper=!f() { echo the safe is locked >&2; echo ${PASSPHRASE}; }; f`;
  const message = await refusal(newcomer.tryGit("-c", helper, "ls-remote", store.url), "BAD_PASSPHRASE");
  expect(message).toMatch(/the safe is locked.*terminal prompts disabled.*PACKHORSE_PASSPHRASE/);
});

test("the variable is final, and reaches no helper", async () => {
  const { user, actions } = await withKeychain();
  const asked = await typing(box, user, PASSPHRASE);
  expect(await refusal(list(knowing(asked, OTHER)), "BAD_PASSPHRASE")).toContain("PACKHORSE_PASSPHRASE does not open");
  expect((await list(knowing(asked, `\ufeff ${PASSPHRASE} \r\n`))).stdout).toContain(first);
  expect([await asked.prompts(), await actions()]).toEqual([[], []]);
});

test("macOS's helper, which ignores other protocols, is given one that it keeps", async () => {
  const [user, log] = [await withoutGpg(box), box.path("request")];
  await user.write("bin/git-credential-osxkeychain", `#!/bin/sh\nsed -n 1,2p >${log}\n`, { mode: 0o755 });
  user.env.PATH += `${delimiter}${user.dir}/bin`;
  await user.tryGit("-c", "credential.helper=osxkeychain", "ls-remote", store.url);
  expect(await takeLines(log)).toEqual(["protocol=imaps", `host=${fingerprint.toLowerCase()}.invalid`]);
});

test("a new one is asked for twice, never taken from a helper or PACKHORSE_PASSPHRASE, and then remembered", async () => {
  const { user, actions } = await withKeychain();
  const place = await box.store("dir");
  const init = (shell) => shell.tryGit("packhorse", "init", place.url, "--passphrase");
  expect(await refusal(init(knowing(user)), "BAD_PASSPHRASE")).toContain("PACKHORSE_NEW_PASSPHRASE");
  expect(await refusal(init(await typing(box, user, PASSPHRASE, OTHER)), "BAD_PASSPHRASE")).toContain("differ");
  const token = `ghs_${"x".repeat(36)}`;
  expect(await refusal(init(await typing(box, user, token, token)), "BAD_PASSPHRASE")).toContain("host's token");
  const short = await typing(box, user, "fourteen chars");
  expect(await refusal(init(short), "BAD_PASSPHRASE")).toContain("at least 15");
  expect([(await short.prompts()).length, await actions(), await place.list()]).toEqual([1, [], []]);

  expect((await init(await typing(box, user, PASSPHRASE, PASSPHRASE))).code).toBe(0);
  await report(user, `status ${place.url}`);
  await report(await typing(box, user, OTHER, OTHER), `passphrase change ${place.url}`);
  await report(user, `status ${place.url}`);
});

test("a spare that someone with a key has typed is offered to no helper", async () => {
  const { repo } = await published(box, await box.user("holder"));
  const log = box.path("actions");
  await repo.git("config", "credential.helper", `!f() { echo "$1" >>${log}; }; f`);
  await report(await typing(box, repo, PASSPHRASE, PASSPHRASE), "members add origin --passphrase");
  await report(await typing(box, repo, OTHER, OTHER), "passphrase change origin");
  expect(await takeLines(log)).toEqual([]);
});

test("a gpg that fails is passed over if passphrases are the only members, and is otherwise reported", async () => {
  const user = await box.user("homeless", { key: false });
  user.env.GNUPGHOME = box.path("never made");
  const { repo, store } = await founded(box, user);
  const asked = await typing(box, repo, PASSPHRASE);
  for (const args of [["push"], ["clone", store.url, box.path()]]) {
    await repo.commit();
    await asked.git(...args);
    expect(await asked.prompts()).toHaveLength(1);
  }

  const file = await user.write("key.asc", await (await box.user("colleague")).publicKey());
  await report(knowing(repo), `members add origin ${file}`);
  const clone = (await typing(box, user, PASSPHRASE)).tryGit("ls-remote", store.url);
  expect(await refusal(clone, "GPG_FAILED")).toContain("PACKHORSE_PASSPHRASE");
  await knowing(repo).git("push");
});

test("someone with a member's key is never asked", async () => {
  const owner = await box.user();
  const { repo, store } = await published(box, owner);
  const asked = await typing(box, repo);
  await report(choosing(asked), "members add origin --passphrase");
  await repo.commit();
  await asked.git("push");
  await asked.git("clone", store.url, box.path());
  await report(choosing(asked, OTHER), "passphrase change origin");
  for (const command of ["verify", "gc", "repair", "doctor"]) await report(asked, `${command} origin`);
  const removal = asked.tryGit("packhorse", "members", "remove", "origin", owner.fingerprint);
  expect(await refusal(removal, "INVALID_ARGUMENT")).toContain("PACKHORSE_PASSPHRASE");
  await report(knowing(newcomer, OTHER), `members remove ${store.url} ${owner.fingerprint}`);
  expect(await refusal(asked.tryGit("fetch"), "CANNOT_DECRYPT")).toContain("PACKHORSE_PASSPHRASE");
  expect(await asked.prompts()).toEqual([]);
});
