import { fileURLToPath } from "node:url";
import { tapped } from "./sftp-store.mjs";

const PRELOAD = fileURLToPath(new URL("watch-folder.cjs", import.meta.url));

/** The repository, whose commands are killed at that change of a folder, be it local or behind SFTP. */
export function killedAtChange(step, repo, store) {
  if (store.kind === "sftp") return repo.withEnv(tapped({ killAtName: step }));
  return store.kind === "dir" ? watching(repo, store, { KILL_AT_CHANGE: String(step) }) : repo;
}

/** The repository, with watch-folder.cjs in every command that it runs. */
export function watching(repo, store, env) {
  return repo.withEnv({ NODE_OPTIONS: `--require "${PRELOAD}"`, WATCHED_FOLDER: store.dir, ...env });
}
