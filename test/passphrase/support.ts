import { mkdir, readFile, rm, symlink } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { expect } from "vitest";

export const PASSPHRASE = "correct horse battery staple";
export const OTHER = "quite another long passphrase";

/** A user on whose PATH there is no gpg. */
export async function withoutGpg(box, name = "newcomer") {
  const user = await box.user(name, { key: false });
  const tools = box.path("tools");
  await mkdir(tools);
  for (const tool of ["git", "git-lfs", "node", "sh", "ssh", "sed", "wc"])
    await symlink(await user.output("sh", ["-c", 'command -v "$0"', tool]), join(tools, tool));
  user.env.PATH = [box.bin, tools].join(delimiter);
  return user;
}

export const knowing = (shell, passphrase = PASSPHRASE) => shell.withEnv({ PACKHORSE_PASSPHRASE: passphrase });
export const choosing = (shell, passphrase = PASSPHRASE) => shell.withEnv({ PACKHORSE_NEW_PASSPHRASE: passphrase });

/** A repository with one commit, pushed to a new vault that has only a passphrase. */
export async function founded(box, user, kind = "dir", options = undefined) {
  const [repo, store] = [await user.init(), await box.store(kind, options)];
  const first = await repo.commit();
  await repo.git("remote", "add", "origin", store.url);
  await choosing(repo).git("packhorse", "init", "origin", "--passphrase");
  await knowing(repo).git("push", "--set-upstream", "origin", "main");
  const [keyFile] = await store.list("objects/key/");
  return { repo, store, first, keyFile, fingerprint: keyFile.slice(-40) };
}

/** The shell with an askpass program that gives these answers in turn, and then fails. `prompts()` tells what it was asked. */
export async function typing(box, shell, ...answers) {
  const dir = box.path("askpass");
  const writer = Object.assign(Object.create(shell), { dir });
  await writer.write("answers", answers.map((answer) => `${answer}\n`).join(""));
  const script = `#!/bin/sh
echo "$1" >>${dir}/prompts
turn=$(wc -l <${dir}/prompts)
[ "$turn" -le ${answers.length} ] && sed -n "$((turn))p" ${dir}/answers\n`;
  const GIT_ASKPASS = await writer.write("askpass", script, { mode: 0o755 });
  return Object.assign(shell.withEnv({ GIT_ASKPASS }), { prompts: () => takeLines(join(dir, "prompts")) });
}

/** The lines of a log, which then starts afresh. */
export async function takeLines(path) {
  const text = await readFile(path, "utf8").catch(() => "");
  await rm(path, { force: true });
  return text.split("\n").slice(0, -1);
}

/** Expects a failure with this code, whose message shows no passphrase and no stack. Gives the message. */
export async function refusal(running, code) {
  const { code: status, stdout, stderr } = await running;
  expect(stderr).toContain(`[${code}]`);
  expect(status).not.toBe(0);
  for (const secret of [PASSPHRASE, OTHER, "    at "]) expect(stdout + stderr).not.toContain(secret);
  return stderr;
}
