import { fileURLToPath } from "node:url";

const PRELOAD = fileURLToPath(new URL("watch-folder.cjs", import.meta.url));

/** The repository, with watch-folder.cjs in every command that it runs. */
export function watching(repo, store, env) {
  return repo.withEnv({ NODE_OPTIONS: `--require "${PRELOAD}"`, WATCHED_FOLDER: store.dir, ...env });
}
