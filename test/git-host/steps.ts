// Stops a command at each of its steps at a git host, so that a test can do something just then.
import { once } from "node:events";
import { mkdir, readdir, writeFile } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import { GitHostStore } from "../support/git-host-store.mjs";

/** Tells the test of a step, and waits for its answer. Commands that are not watched go straight on. */
const STEP = `#!/usr/bin/env bash
step() {
  [ -n "$STEP_PORT" ] || return 0
  exec 3<>"/dev/tcp/127.0.0.1/$STEP_PORT" && echo "$1" >&3 && read -r answer <&3
  exec 3>&-
  if [ "$answer" = hang-up ]; then kill -KILL "$PPID"; fi
}`;
const SCRIPTS = {
  "upload-pack": 'step fetch; exec git upload-pack "$@"',
  "pre-receive": "cat >/dev/null; step received",
  // Unlike post-receive, it runs before the host replies.
  "reference-transaction": 'cat >/dev/null; if [ "$1" = committed ]; then step landed; fi',
};

export const HOSTS = [
  ["with filters", true],
  ["without filters", false],
];

export function newHost(box, allowFilter = true, options = {}) {
  return GitHostStore.create(box, { ...options, config: { "uploadpack.allowFilter": allowFilter } });
}

/**
 * Runs git, whose remote `origin` must be `store`, and gives its result with the names of its `steps`: "fetch" at the
 * start of each such connection, "received" when the host has a push, and "landed" when it has moved the branch.
 * @param atStep is given the steps so far. It may answer "kill" or "interrupt" for the command, or "hang-up" for the
 * host's side of a push.
 */
export async function stepThrough(shell, store, args, atStep = () => {}) {
  const hooks = join(store.dir, "hooks");
  await mkdir(hooks, { recursive: true });
  for (const [name, script] of Object.entries(SCRIPTS))
    await writeFile(join(hooks, name), `${STEP}\n${script}\n`, { mode: 0o755 });
  const [steps, answers] = [[], []];
  const answer = async (socket) => {
    steps.push(String(await once(socket, "data")).trim());
    const verdict = await atStep([...steps]);
    if (verdict === "kill") running.kill();
    else if (verdict === "interrupt") running.kill("SIGINT");
    else socket.end(`${verdict === "hang-up" ? verdict : "go"}\n`);
  };
  const server = createServer((socket) => {
    socket.on("error", () => {});
    answers.push(answer(socket));
    answers.at(-1).catch(() => running.kill());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const env = {
    STEP_PORT: `${server.address().port}`,
    GIT_CONFIG_COUNT: "1",
    GIT_CONFIG_KEY_0: "remote.origin.uploadpack",
    GIT_CONFIG_VALUE_0: join(hooks, "upload-pack"),
  };
  const running = shell.withEnv(env).tryGit(...args);
  const result = await running.finally(() => server.close());
  await Promise.all(answers);
  return { ...result, steps };
}

/** Makes `action` happen once, at the step that is the `count`th of its name. */
export function at(name, action, count = 1) {
  return (steps) => steps.at(-1) === name && steps.filter((step) => step === name).length === count && action();
}

/** The folders in which connections to a git host keep their private repositories. */
export async function workFoldersIn(folder) {
  return (await readdir(folder)).filter((name) => /^tmp_packhorse-[0-9a-f]{8}-\d+-/.test(name));
}
