// Stores delete unconditionally, so a push could land between a deletion's last check and the deletion itself.
// A deletion therefore posts a notice before it checks, and an update looks for one after it has written: whichever
// comes second sees the other. The notice lies outside refs/, where neither git nor JGit looks.
import { sleep } from "../../../support/async.js";
import { sha256 } from "../../../support/bytes.js";
import { readText } from "../../../transport/storage/files.js";
import type { Store } from "../../shared/context.js";
import { warnOnFailure } from "../rules.js";

/** After this a notice is taken for the leftover of a crash. */
const LIFETIME_MS = 60_000;
const WAITS_MS = [0, 100, 200, 400, 800];

function noticePath(ref: string): string {
  return `../deleting/${sha256(ref).slice(0, 32)}`;
}

export async function withDeletionNotice(store: Store, ref: string, work: () => Promise<void>): Promise<void> {
  const { database, signal } = store;
  await database.writeFile(noticePath(ref), Buffer.from(`${Date.now()}\n`), { signal });
  try {
    await work();
  } finally {
    await warnOnFailure(store, "remove a deletion's notice", () => database.deleteFile(noticePath(ref), { signal }));
  }
}

/** Waits briefly for a deletion of the ref to end, and tells whether one is still under way. */
export async function isBeingDeleted({ database, signal }: Store, ref: string): Promise<boolean> {
  for (const wait of WAITS_MS) {
    await sleep(wait, signal);
    const notice = await readText(database, noticePath(ref), { signal });
    const isFresh = notice !== null && Math.abs(Date.now() - Number(notice)) < LIFETIME_MS;
    if (!isFresh) return false;
  }
  return true;
}
