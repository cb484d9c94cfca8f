// Passphrases on a real terminal, which util-linux's script provides, with real pinentries.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { box, configure, lockedUser, PASSPHRASE } from "../keys/support.js";

const user = await lockedUser("typist");
const pinentry = async (kind) => `pinentry-program ${await user.output("sh", ["-c", `command -v pinentry-${kind}`])}`;

/** Runs a command line on a terminal, and types at each prompt what `answer` makes of the screen. */
async function atTerminal(shell, command, env = {}, answer = () => PASSPHRASE) {
  const options = { cwd: shell.dir, env: { ...shell.env, TERM: "xterm", SHELL: "/bin/sh", ...env } };
  const child = spawn(
    "script",
    ["--quiet", "--return", "--command", `stty rows 24 cols 80; ${command}`, "/dev/null"],
    options,
  );
  onTestFinished(() => child.kill());
  let [screen, prompts] = ["", 0];
  child.stdout.setEncoding("utf8").on("data", (text) => {
    screen += text;
    if ((screen.match(/[Pp]assphrase:|Password for '.*': /g)?.length ?? 0) === prompts) return;
    prompts++;
    // A prompt is drawn before the terminal is switched over, which discards what was typed.
    setTimeout(() => child.stdin.write(`${answer(screen)}\r`), 500);
  });
  const [code] = await once(child, "close");
  return { code, screen, prompts };
}

async function expectToAsk(shell, settings, command, env) {
  await configure(user, settings);
  const { code, screen, prompts } = await atTerminal(shell, command, env);
  expect(code, screen).toBe(0);
  expect(prompts).toBeGreaterThan(0);
  expect(screen).not.toContain(PASSPHRASE);
  return screen;
}

test.each([
  ["pinentry-tty", async () => ({ agent: await pinentry("tty") })],
  ["pinentry-curses", async () => ({ agent: await pinentry("curses") })],
  ["pinentry-mode loopback", async () => ({ gpg: "pinentry-mode loopback" })],
])("without GPG_TTY, %s asks at the first push, a later one and a clone", async (_, settings) => {
  const [repo, store, clone] = [await user.init(), await box.store("dir"), box.path("clone")];
  for (const _ of ["first", "later"]) {
    await repo.commit();
    expect(await expectToAsk(repo, await settings(), `git push ${store.url} main`)).toContain("Sending bundle");
  }
  expect(await expectToAsk(user, await settings(), `git clone ${store.url} ${clone}`)).toContain("Receiving");
  expect(await user.repo(clone).rev("HEAD")).toBe(await repo.rev("HEAD"));
});

test("it asks when the output is piped, and when GPG_TTY names nothing that pinentry can use", async () => {
  const [repo, store, agent] = [await user.init(), await box.store("dir"), await pinentry("tty")];
  const main = await repo.commit();
  await expectToAsk(repo, { agent }, `git push ${store.url} main </dev/null >/dev/null 2>&1`);
  for (const GPG_TTY of ["not a tty", "/dev/tty"])
    expect(await expectToAsk(user, { agent }, `git ls-remote ${store.url}`, { GPG_TTY })).toContain(main);

  await configure(user, { agent });
  const silenced = await atTerminal(user, `git ls-remote ${store.url}`, { GPG_TTY: "" });
  expect(silenced).toMatchObject({ prompts: 0, screen: expect.stringContaining("[CANNOT_DECRYPT]") });

  for (const kind of ["tty", "curses"]) {
    await configure(user, { agent: await pinentry(kind) });
    expect((await user.tryGit("ls-remote", store.url)).stderr).toContain("no terminal on which to ask");
  }
  // Once it is typed, the agent serves those that have no terminal too.
  await expectToAsk(user, { agent }, `git ls-remote ${store.url}`);
  await repo.commit();
  await repo.git("push", store.url, "main");
});

test("progress is not drawn over the prompt for an encrypted bundle", async () => {
  const [repo, store] = [await user.init(), await box.store("dir")];
  await repo.commit();
  await repo.git("-c", "packhorse.layout=bundles", "push", store.url, "main");
  const screen = await expectToAsk(user, { agent: await pinentry("tty") }, `git clone ${store.url} ${box.path()}`);
  expect(screen.indexOf("Receiving bundle")).toBeGreaterThan(screen.indexOf("Passphrase:"));
});

test("init offers a generated passphrase, which git's own prompt then takes without showing it", async () => {
  const [repo, store, clone] = [await user.init(), await box.store("dir"), box.path("clone")];
  const id = await repo.commit();
  const generated = /\w{5}(?:-\w{5}){4}/g;
  const command = `git packhorse init ${store.url} --passphrase && git push ${store.url} main && git clone ${store.url} ${clone}`;
  const pasteIfShown = (screen) => screen.match(generated)?.[0] ?? "";
  const { code, screen, prompts } = await atTerminal(repo, command, { GIT_TERMINAL_PROMPT: "1" }, pasteIfShown);
  expect([code, prompts, screen.match(generated).length], screen).toEqual([0, 4, 1]);
  expect(await user.repo(clone).rev("HEAD")).toBe(id);
});
