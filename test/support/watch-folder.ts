import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import { tapped } from "./sftp-store.mjs";

const PRELOAD = fileURLToPath(new URL("watch-folder.cjs", import.meta.url));

/** The repository, whose commands are killed at that change of a folder, be it local or behind SFTP. */
export function killedAtChange(step, repo, store) {
  if (store.kind === "sftp") return repo.withEnv(tapped({ killAtName: step }));
  return store.kind === "dir" ? watching(repo, store, { KILL_AT_CHANGE: String(step) }) : repo;
}

/** Kills git after that many requests or changes. False if the command ended before it got so far. */
export async function killAtStep(box, step, repo, store, args) {
  const running = killedAtChange(step, repo, store).tryGit(...args);
  const rule = box.proxy.rule({ skip: step - 1, times: 1, after: () => running.kill() });
  const { code, stderr } = await running;
  rule.remove();
  expect(stderr).not.toMatch(/\[[A-Z_]+]/);
  return code !== 0;
}

/** The repository, with watch-folder.cjs in every command that it runs. */
export function watching(repo, store, env) {
  return repo.withEnv({ NODE_OPTIONS: `--require "${PRELOAD}"`, WATCHED_FOLDER: store.dir, ...env });
}
