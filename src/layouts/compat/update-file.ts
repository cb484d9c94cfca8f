// Changing a small file conditionally where the store can, and plainly where it cannot.
import { sleep } from "../../support/async.js";
import { hasCode, TRANSIENT, TransportError } from "../../support/errors.js";
import { encodeText } from "../../support/text.js";
import { isConditional } from "../../transport/storage/database.js";
import { collectText, readText, showKey } from "../../transport/storage/files.js";
import type { Store } from "../shared/context.js";

const ATTEMPTS = 8;
const MAX_FAILURES = 2;

interface FileState {
  /** Null if the file is missing. */
  readonly text: string | null;
  readonly version: string | null;
}

export async function readForUpdate({ database, signal }: Store, path: string): Promise<FileState> {
  if (!isConditional(database)) return { text: await readText(database, path, { signal }), version: null };
  const file = await database.readVersioned(path, { signal });
  const text = file && (await collectText(database, path, file.content));
  return { text, version: file && text !== null ? file.version : null };
}

/**
 * Writes what `change` makes of a file's text, and asks again whenever the write may not have landed. To leave the file
 * as it is, `change` answers null or the same text.
 * @returns false if it wrote without a condition
 */
export async function updateFile(
  store: Store,
  path: string,
  change: (text: string | null) => Promise<string | null> | string | null,
): Promise<boolean> {
  const { database, signal } = store;
  let failures = 0;
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    if (attempt > 1) await sleep(Math.random() * 25 * 2 ** attempt, signal);
    const { text, version } = await readForUpdate(store, path);
    const next = await change(text);
    if (next === null || next === text) return true;
    const content = encodeText(next);
    if (isConditional(database)) {
      try {
        if (await database.compareAndSwap(path, version, content, { signal })) return true;
        continue;
      } catch (error) {
        if (hasCode(error, ...TRANSIENT, "OUTCOME_UNKNOWN") && failures++ < MAX_FAILURES) continue;
        if (!hasCode(error, "NO_CONDITIONAL_WRITES")) throw error;
      }
    }
    await database.writeFile(path, content, { signal });
    return false;
  }
  throw new TransportError("REMOTE_BUSY", `${showKey(database, path)} at ${store.uri} keeps changing. Push again.`);
}
