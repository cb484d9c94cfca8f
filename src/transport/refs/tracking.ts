// The rules for local refs that follow a remote's, after a fetch or a push.

import { byName, isBranchName, isTagName } from "../../git/names.js";
import { compareUpdates } from "../../git/objects/ancestry.js";
import { listCheckedOut, type Ref } from "../../git/refs/refs.js";
import { changeRefs, type RefChange } from "../../git/refs/update.js";
import type { Repository } from "../../git/repository.js";
import { RefNameConflicts } from "./name-conflicts.js";

/** What became of a local ref. A pruned one counts as `FORCED`; `REJECTED` means that it needs force. */
export type TrackingResult =
  "NEW" | "FAST_FORWARD" | "FORCED" | "REJECTED" | "REJECTED_CURRENT_BRANCH" | "REJECTED_OTHER_REASON" | "LOCK_FAILURE";

/** A change to a local ref that follows a remote one. Refs that were right already are not listed. */
export interface TrackingRefUpdate {
  /** The full name here. */
  readonly localName: string;
  /** The full name on the remote. */
  readonly remoteName: string;
  /** Null if the ref did not exist. */
  readonly oldObjectId: string | null;
  /** Null if the ref is deleted. */
  readonly newObjectId: string | null;
  /** How it went, or in a dry run how it would go. */
  readonly result: TrackingResult;
  /** Why the ref was left alone. */
  readonly message?: string;
}

export interface TrackingRequest {
  readonly localName: string;
  readonly remoteName: string;
  readonly newObjectId: string | null;
  readonly force: boolean;
}

export interface TrackingOptions {
  /** For the reflog. */
  readonly reason: string;
  readonly atomic?: boolean;
  readonly dryRun?: boolean;
  readonly updateHeadOk?: boolean;
}

type Verdict = Pick<TrackingRefUpdate, "result" | "message">;
type Move = TrackingRequest & { readonly oldObjectId: string | null };

export function isApplied({ result }: Verdict): boolean {
  return result === "NEW" || result === "FAST_FORWARD" || result === "FORCED";
}

/** Judges each request as `git fetch` does, applies what passes, and answers in order of name. */
export async function updateTrackingRefs(
  local: Repository,
  refs: ReadonlyMap<string, Ref>,
  requests: readonly TrackingRequest[],
  options: TrackingOptions,
): Promise<TrackingRefUpdate[]> {
  const names = new Set(requests.map((request) => request.localName));
  const moves = requests
    .map((request) => ({
      ...request,
      name: request.localName,
      oldObjectId: refs.get(request.localName)?.objectId ?? null,
    }))
    // A symbolic ref moves with its target, and git refuses to be told twice.
    .filter((move) => move.newObjectId !== move.oldObjectId && !names.has(refs.get(move.name)?.target ?? ""))
    .sort(byName);
  if (moves.length === 0) return [];
  const judged = await judgeMoves(local, refs, moves, options);
  const updates = judged.map((verdict, index): TrackingRefUpdate => {
    const { localName, remoteName, oldObjectId, newObjectId } = moves[index] as Move;
    return { localName, remoteName, oldObjectId, newObjectId, ...verdict };
  });
  if (options.atomic && !updates.every(isApplied)) {
    const undone = { result: "REJECTED_OTHER_REASON", message: "atomic fetch failed" } as const;
    return updates.map((update) => (isApplied(update) ? { ...update, ...undone } : update));
  }
  const failures = options.dryRun ? null : await apply(local, updates.filter(isApplied), options);
  return updates.map((update) => {
    const message = failures?.get(update.localName);
    return message === undefined ? update : { ...update, result: "LOCK_FAILURE", message };
  });
}

async function judgeMoves(
  local: Repository,
  refs: ReadonlyMap<string, Ref>,
  moves: readonly Move[],
  { updateHeadOk }: TrackingOptions,
): Promise<Verdict[]> {
  const { objects, fastForward } = await compareUpdates(local, moves);
  const guarded = !updateHeadOk && moves.some((move) => isBranchName(move.localName));
  const checkedOut = guarded ? await listCheckedOut(local) : new Set();
  const gone = moves.filter((move) => move.newObjectId === null && !checkedOut.has(move.localName));
  const taken = new RefNameConflicts(refs.keys(), new Set(gone.map((move) => move.localName)));

  return moves.map((move): Verdict => {
    const { localName: name, oldObjectId, newObjectId, force } = move;
    if (checkedOut.has(name)) return { result: "REJECTED_CURRENT_BRANCH", message: "the branch is checked out" };
    if (newObjectId === null) return { result: "FORCED" };
    if (isBranchName(name) && objects.get(newObjectId)?.type !== "commit") {
      return { result: "REJECTED_OTHER_REASON", message: "a branch must point to a commit" };
    }
    if (oldObjectId === null) {
      const clash = taken.claim(name);
      return clash === null ? { result: "NEW" } : { result: "LOCK_FAILURE", message: clash };
    }
    if (isTagName(name) && !force) return { result: "REJECTED", message: "would clobber existing tag" };
    if (!isTagName(name) && fastForward.get(move)) return { result: "FAST_FORWARD" };
    return force || !fastForward.has(move) ? { result: "FORCED" } : { result: "REJECTED", message: "non-fast-forward" };
  });
}

async function apply(
  local: Repository,
  updates: readonly TrackingRefUpdate[],
  options: TrackingOptions,
): Promise<Map<string, string>> {
  const changes = updates.map(
    (update): RefChange => ({ name: update.localName, oldId: update.oldObjectId, newId: update.newObjectId }),
  );
  if (options.atomic) return changeRefs(local, changes, options);
  // Deletions go first and apart: one transaction cannot replace `a` with `a/b`.
  const [deletions, others] = [changes.filter(({ newId }) => newId === null), changes.filter(({ newId }) => newId)];
  return new Map([...(await changeRefs(local, deletions, options)), ...(await changeRefs(local, others, options))]);
}
