// Changes to a repository's own config file.
import { open, readFile, realpath, rename, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { sleep } from "../support/async.js";
import { GitError, messageOf } from "../support/errors.js";
import { withRetries } from "../support/files.js";
import { encodeText } from "../support/text.js";
import type { Repository } from "./repository.js";
import { USUAL_CONFIG } from "./run.js";

const NO_SUCH_KEY = 5;
const LOCK_TRIES = 8;

/** Runs `git config --local`, and waits a little if another process has the lock. To unset what is absent is no error. */
export async function editConfig(repository: Repository, args: readonly string[]): Promise<void> {
  for (let tries = 1; ; tries++) {
    try {
      const options = { env: { ...USUAL_CONFIG, LC_ALL: "C" }, accept: [NO_SUCH_KEY] };
      return void (await repository.run(["config", "--local", ...args], options));
    } catch (error) {
      if (tries === LOCK_TRIES || !messageOf(error).includes("File exists")) throw error;
    }
    await sleep(Math.random() * 10 * 2 ** tries);
  }
}

/**
 * Adds sections in one step, under the lock that git takes, unless a rival process has just added the same. Unlike
 * arguments of `git config`, they do not show in `ps`.
 */
export async function appendToConfig({ commonDir }: Repository, sections: string): Promise<void> {
  const file = await realpath(join(commonDir, "config"));
  const lock = await withRetries(() => open(`${file}.lock`, "wx", 0o600), ["EEXIST"]).catch((cause: unknown) => {
    const message = `git config cannot be changed (${messageOf(cause)}). If no git is running, remove the lock.`;
    throw new GitError("GIT_FAILED", message, { cause });
  });
  try {
    const old = await readFile(file);
    const added = encodeText(`\n${sections}\n`);
    await lock.writeFile(old.includes(added) ? old : Buffer.concat([old, added.subarray(old.at(-1) === 0x0a ? 1 : 0)]));
    await lock.chmod((await stat(file)).mode);
    await lock.close();
    await rename(`${file}.lock`, file);
  } catch (error) {
    await lock.close();
    await rm(`${file}.lock`, { force: true });
    throw error;
  }
}
