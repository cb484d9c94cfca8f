import { inspectObjects, listRevisions } from "../../git/objects/objects.js";
import { Quarantine } from "../../git/objects/quarantine.js";
import type { Repository } from "../../git/repository.js";
import { readShallow } from "../../git/shallow/shallow-file.js";
import { pending, type RemoteRefUpdate, reject } from "../../transport/push/ref-update.js";

/** A repository from which the pending updates can be packed without leaving a hole. */
interface PushSource extends AsyncDisposable {
  readonly repository: Repository;
}

interface RemoteHistory {
  /** The remote's tips, the likeliest to help first. */
  readonly tips: readonly string[];
  /** Whether a pack may leave out what those tips reach. */
  readonly isShared: boolean;
  /** Makes one tip whole in the quarantine. */
  download(tip: string, into: Quarantine): Promise<void>;
}

/**
 * A shallow clone lacks history that a push may have to write or to account for. This borrows it from the remote for
 * the length of the push, and rejects the updates whose history is not there either.
 */
export async function openPushSource(
  local: Repository,
  updates: readonly RemoteRefUpdate[],
  remote: RemoteHistory,
): Promise<PushSource> {
  let cut = await findCutUpdates(local, pending(updates), remote.isShared ? remote.tips : []);
  if (cut.length === 0) return { repository: local, [Symbol.asyncDispose]: async (): Promise<void> => {} };
  const quarantine = await Quarantine.create(local, { unshallow: true });
  try {
    const oldIds = cut.flatMap((update) => update.oldObjectId ?? []);
    const tips = [...new Set([...oldIds, ...remote.tips])];
    cut = await withoutWhole(quarantine, cut);
    for (const tip of tips) {
      if (cut.length === 0) break;
      await remote.download(tip, quarantine);
      cut = await withoutWhole(quarantine, cut);
    }
    for (const update of cut) reject(update, "shallow update not allowed");
    return quarantine;
  } catch (error) {
    await quarantine[Symbol.asyncDispose]();
    throw error;
  }
}

async function findCutUpdates(
  local: Repository,
  updates: readonly RemoteRefUpdate[],
  shared: readonly string[],
): Promise<RemoteRefUpdate[]> {
  const shallow = await readShallow(local);
  if (shallow.size === 0) return [];
  const exclude = [...(await inspectObjects(local, shared)).keys()];
  const cut: RemoteRefUpdate[] = [];
  for (const update of updates) {
    const commits = update.newObjectId === null ? [] : await listRevisions(local, [], [update.newObjectId], exclude);
    if (commits.some((id) => shallow.has(id))) cut.push(update);
  }
  return cut;
}

async function withoutWhole(quarantine: Quarantine, updates: readonly RemoteRefUpdate[]): Promise<RemoteRefUpdate[]> {
  const left: RemoteRefUpdate[] = [];
  for (const update of updates) if (!(await quarantine.isWhole([update.newObjectId ?? ""]))) left.push(update);
  return left;
}
