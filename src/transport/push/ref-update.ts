/** One ref that a push should create, move or delete. */
export interface PushRequest {
  /** The full name on the remote. */
  readonly remoteName: string;
  /** Null deletes the ref. */
  readonly newObjectId: string | null;
  /** The local ref that it comes from, if any. */
  readonly localName?: string;
  readonly force?: boolean;
  /** A lease: the update is forced, but only if the remote ref has this value. Null means that it must be absent. */
  readonly expectedOldObjectId?: string | null;
}

/** How one ref's update went. A rejection is a result, not an exception. */
export type RemoteRefStatus =
  | "NOT_ATTEMPTED"
  | "AWAITING_REPORT"
  | "OK"
  | "UP_TO_DATE"
  | "NON_EXISTING"
  | "REJECTED_NONFASTFORWARD"
  | "REJECTED_REMOTE_CHANGED"
  | "REJECTED_NODELETE"
  | "REJECTED_OTHER_REASON";

/** A {@link PushRequest} and what became of it. */
export interface RemoteRefUpdate extends PushRequest {
  /** The value that the remote advertised; null if it had no such ref. */
  readonly oldObjectId: string | null;
  /** What the new value ends in, if it is an annotated tag. */
  readonly peeledObjectId?: string;
  /** True if the ref is new, or its old value is an ancestor of the new. */
  readonly fastForward: boolean;
  status: RemoteRefStatus;
  /** Why it was rejected, in git's words where git has them: `fetch first`, `stale info`. */
  message?: string;
}

export function isRejected(update: RemoteRefUpdate): boolean {
  return update.status.startsWith("REJECTED_");
}

/** The updates that nothing has settled yet. */
export function pending(updates: readonly RemoteRefUpdate[]): RemoteRefUpdate[] {
  return updates.filter((update) => update.status === "NOT_ATTEMPTED");
}

export function reject(
  update: RemoteRefUpdate,
  message: string,
  status: RemoteRefStatus = "REJECTED_OTHER_REASON",
): void {
  update.status = status;
  update.message = message;
}

/** For a ref that moved after it was advertised. */
export function rejectAsMoved(update: RemoteRefUpdate): void {
  const forced = update.force || update.expectedOldObjectId !== undefined || update.newObjectId === null;
  reject(update, forced ? "stale info" : "fetch first", "REJECTED_REMOTE_CHANGED");
}

/** In an atomic push, one rejection rejects all that is still pending; as in git, the deletion of an absent ref too. */
export function enforceAtomic(updates: readonly RemoteRefUpdate[], atomic: boolean | undefined): void {
  if (!atomic || !updates.some(isRejected)) return;
  for (const update of updates) {
    if (update.status === "NOT_ATTEMPTED" || update.status === "NON_EXISTING") reject(update, "atomic push failed");
  }
}
