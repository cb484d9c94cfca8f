// The rules of a push, for every protocol: first those that git's client applies, then those of its server.

import { isBranchName, isFullRefName, isObjectId, isTagName, type ObjectFormat } from "../../git/names.js";
import { compareUpdates } from "../../git/objects/ancestry.js";
import type { ObjectInfo } from "../../git/objects/object-info.js";
import type { Ref } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";
import { UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { RefNameConflicts } from "../refs/name-conflicts.js";
import { type PushRequest, pending, type RemoteRefUpdate, reject, rejectAsMoved } from "./ref-update.js";

/** Applies leases and the fast-forward rule. What passes is left `NOT_ATTEMPTED`. */
export async function judgeRequests(
  local: Repository,
  advertised: ReadonlyMap<string, Ref>,
  requests: readonly PushRequest[],
): Promise<RemoteRefUpdate[]> {
  checkRequests(requests, local.objectFormat);
  const moves = requests.map((request) => ({
    ...request,
    oldObjectId: advertised.get(request.remoteName)?.objectId ?? null,
  }));
  const changing = moves.filter((move) => move.newObjectId !== move.oldObjectId);
  const { objects, fastForward } = await compareUpdates(local, changing);
  return moves.map((move) => {
    const to = objects.get(move.newObjectId ?? "");
    const update: RemoteRefUpdate = {
      ...move,
      ...(to?.type === "tag" && { peeledObjectId: to.peeledId }),
      fastForward: move.oldObjectId === null || fastForward.get(move) === true,
      status: "NOT_ATTEMPTED",
    };
    judge(update, objects.get(move.oldObjectId ?? ""), to);
    return update;
  });
}

function checkRequests(requests: readonly PushRequest[], format: ObjectFormat): void {
  const names = new Set<string>();
  for (const { remoteName, newObjectId } of requests) {
    if (names.has(remoteName)) {
      throw new UsageError("INVALID_ARGUMENT", `${printable(remoteName)} is pushed to twice. Name it once.`);
    }
    if (newObjectId !== null && !isObjectId(newObjectId, format)) {
      throw new UsageError(
        "INVALID_ARGUMENT",
        `The new value of ${printable(remoteName)} must be a full object id, or null.`,
      );
    }
    names.add(remoteName);
  }
}

function judge(update: RemoteRefUpdate, from: ObjectInfo | undefined, to: ObjectInfo | undefined): void {
  const { remoteName, oldObjectId, newObjectId, expectedOldObjectId: lease } = update;
  if (newObjectId !== null && newObjectId === oldObjectId) update.status = "UP_TO_DATE";
  else if (lease !== undefined && lease !== oldObjectId) reject(update, "stale info", "REJECTED_REMOTE_CHANGED");
  else if (!isFullRefName(remoteName)) reject(update, "funny refname");
  else if (newObjectId === null) update.status = oldObjectId === null ? "NON_EXISTING" : "NOT_ATTEMPTED";
  else if (!to) reject(update, "the new value is not in the local repository");
  else if (oldObjectId !== null && !update.force && lease === undefined) {
    const refusal = refuseUnforced(update, from, to);
    if (refusal) reject(update, refusal, "REJECTED_NONFASTFORWARD");
  }
  if (update.status === "NOT_ATTEMPTED" && to && to.type !== "commit" && isBranchName(remoteName)) {
    reject(update, "a branch must point to a commit");
  }
}

function refuseUnforced(update: RemoteRefUpdate, from: ObjectInfo | undefined, to: ObjectInfo): string | null {
  if (isTagName(update.remoteName)) return "already exists";
  if (!from) return "fetch first";
  if (from.peeledType !== "commit" || to.peeledType !== "commit") return "needs force";
  return update.fastForward ? null : "non-fast-forward";
}

/** A remote's refs at the moment of writing. */
export interface RemoteState {
  /** Ids by full name. */
  readonly refs: ReadonlyMap<string, string>;
  /** The ref that HEAD names. */
  readonly head?: string | null;
  /** Tells how to point HEAD elsewhere, after a refusal to delete its branch. */
  readonly headAdvice?: string;
  /** Whether a ref may only move forward. */
  readonly isProtected?: (name: string) => boolean;
}

/** Rejects what `git receive-pack` would, judging the whole set of refs that would result. For remotes with no server. */
export function judgeAgainstRemote(updates: readonly RemoteRefUpdate[], remote: RemoteState): void {
  for (const update of pending(updates)) {
    const { remoteName: name, newObjectId } = update;
    if ((remote.refs.get(name) ?? null) !== update.oldObjectId) rejectAsMoved(update);
    else if (newObjectId !== null && name.split("/").length < 3) reject(update, "funny refname");
    else if (newObjectId === null && name === remote.head) {
      reject(update, `deletion of the current branch prohibited${remote.headAdvice ?? ""}`, "REJECTED_NODELETE");
    } else if (displaces(update) && remote.isProtected?.(name)) {
      reject(update, "protected: it cannot be forced or deleted", newObjectId ? undefined : "REJECTED_NODELETE");
    }
  }
  rejectNameClashes(pending(updates), remote.refs);
}

/** Whether an update takes a value away, rather than building on it. */
export function displaces(update: RemoteRefUpdate): boolean {
  return update.oldObjectId !== null && (!update.fastForward || isTagName(update.remoteName));
}

function rejectNameClashes(updates: readonly RemoteRefUpdate[], refs: RemoteState["refs"]): void {
  const creations = updates.filter((update) => update.oldObjectId === null);
  if (creations.length === 0) return;
  const deleted = new Set(updates.filter((update) => update.newObjectId === null).map((update) => update.remoteName));
  const names = new RefNameConflicts(refs.keys(), deleted);
  for (const update of creations) {
    const clash = names.claim(update.remoteName);
    if (clash !== null) reject(update, clash);
  }
}

/** The branch that a remote without a HEAD should get: the pusher's own if it is pushed, else the first. */
export function chooseHead(updates: readonly RemoteRefUpdate[], currentBranch: string | null): string | null {
  const branches = updates.filter((update) => update.newObjectId !== null && isBranchName(update.remoteName));
  const own = branches.find((update) => update.localName === currentBranch || update.localName === "HEAD");
  return (own ?? branches[0])?.remoteName ?? null;
}
