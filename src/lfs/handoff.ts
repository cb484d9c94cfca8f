// Under `git push`, git-lfs's hook offers files before the remote helper is told to push. The agent does not store them
// then: it hands their ids to the waiting helper, which commits them together with the refs.
import { constants, writeFileSync } from "node:fs";
import { open, readdir, rm } from "node:fs/promises";
import { join } from "node:path";
import { randomId, sha256 } from "../support/bytes.js";
import { isRunning } from "../support/process-list.js";
import { withoutHelperPrefix } from "../transport/remote/helper-url.js";
import type { LocalLfsStore } from "./local-store.js";
import type { LfsPointer } from "./pointers.js";

/** The helper's end. */
export interface Handoff extends AsyncDisposable {
  read(): Promise<LfsPointer[]>;
}

/** git gives the hook a URL with the prefix, and the helper the same without it. */
function stemFor(url: string): string {
  return `packhorse-push-${sha256(withoutHelperPrefix(url)).slice(0, 16)}-`;
}

export async function awaitHandoff(store: LocalLfsStore, url: string): Promise<Handoff> {
  const path = join(await store.makeTemporaryFolder(), `${stemFor(url)}${process.pid}-${randomId()}`);
  // It stays open, so that git-lfs's clearing of old files cannot take what has been handed over.
  const file = await open(path, "wx+", 0o600);
  return {
    async read(): Promise<LfsPointer[]> {
      const lines = (await file.readFile("latin1")).matchAll(/^([0-9a-f]{64}) (\d+)$/gm);
      return Array.from(lines, ([, oid = "", size]) => ({ oid, size: Number(size) }));
    },
    async [Symbol.asyncDispose](): Promise<void> {
      await file.close();
      await rm(path, { force: true });
    },
  };
}

/** The agent's end. Its function tells whether a helper that pushes to `url` has taken the file over. */
export async function findHandoff(store: LocalLfsStore, url: string): Promise<(pointer: LfsPointer) => boolean> {
  const [folder, stem] = [await store.makeTemporaryFolder(), stemFor(url)];
  // Of two pushes at once, it cannot be told which runs the hook, so both get every id.
  const waiting = (await readdir(folder)).filter(
    (name) => name.startsWith(stem) && isRunning(Number.parseInt(name.slice(stem.length), 10)),
  );
  const flag = constants.O_WRONLY | constants.O_APPEND;
  return ({ oid, size }: LfsPointer): boolean => {
    try {
      for (const name of waiting) writeFileSync(join(folder, name), `${oid} ${size}\n`, { flag: flag as never });
      return waiting.length > 0;
    } catch {
      return false;
    }
  };
}
