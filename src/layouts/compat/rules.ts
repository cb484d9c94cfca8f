// What the layouts of other tools have in common: nothing in them is signed, and each ref changes on its own.

import { ContinuityError, hasCode, isPackhorseError, NotSupportedError, PolicyError } from "../../support/errors.js";
import type { PushObjectsOptions } from "../../transport/push/connection.js";
import { pending, type RemoteRefUpdate, reject } from "../../transport/push/ref-update.js";
import { settingName } from "../../transport/remote/settings.js";
import { remoteLabel, type Store, type StoreContext, warn } from "../shared/context.js";
import { findUnmetExpectation } from "../shared/given-secrets.js";

export type CompatLayoutName = "bundles" | "walk";

const ENCRYPTED_NOTE = "seen-encrypted";

/** Warns that nobody vouches for what lies here, or refuses it if the user expects someone to. */
export function admitUnsigned(context: StoreContext, layout: CompatLayoutName, isPlain = false): void {
  const unmet = findUnmetExpectation(context);
  if (unmet && context.settings.layout !== layout) {
    throw new PolicyError(
      "UNSIGNED_REFUSED",
      `${context.uri} has the ${layout} layout, which is not signed, so ${unmet}. ` +
        `To use it anyway, run: git config ${settingName(context.remoteName, "layout")} ${layout}`,
    );
  }
  warn(
    context,
    `${context.uri} has the ${layout} layout, which is not signed${isPlain ? " or encrypted" : ""}: ` +
      "whoever can write there can change it. git packhorse migrate copies it to a vault." +
      (layout === "walk" ? adviseOnBareRepository(context) : ""),
  );
}

/** A bare repository that is to stand in for a git host is easily named as a folder. Empty for any other store. */
export function adviseOnBareRepository({ uri }: Store): string {
  if (uri.scheme !== "dir") return "";
  return `\nFor a vault on a branch of this repository, the URL is packhorse::${uri.with({ scheme: "file" })}`;
}

export async function wasEncrypted(context: StoreContext): Promise<boolean> {
  // The note has nothing to read, so one that is closed to this user counts too.
  const own = await context.memory.read(ENCRYPTED_NOTE).catch((error: unknown) => {
    if (hasCode(error, "EACCES")) return true;
    throw error;
  });
  if (own !== null) return true;
  for (const note of (await context.memory.readOthers?.(ENCRYPTED_NOTE)) ?? [])
    if (await note.isOfThisPlace()) return true;
  return false;
}

export async function rememberEncrypted(context: StoreContext): Promise<void> {
  // A read-only clone can still fetch and push.
  if (!(await context.memory.read(ENCRYPTED_NOTE).catch(() => null)))
    await context.memory.write(ENCRYPTED_NOTE, "yes\n").catch(() => {});
  await context.memory.confirmPlace?.();
}

/** @param what is not encrypted, as the subject of a sentence */
export function turnedPlain(store: Store, what: string): ContinuityError {
  return new ContinuityError(
    "TURNED_PLAINTEXT",
    `This clone knows ${store.uri} as encrypted, but ${what} is not. Find out who changed that. ` +
      `If it is meant, run: git packhorse forget ${remoteLabel(store)}`,
  );
}

export function refuseAtomic(
  store: Store,
  layout: CompatLayoutName,
  updates: readonly RemoteRefUpdate[],
  options: PushObjectsOptions,
): void {
  if (!options.atomic || updates.length < 2) return;
  throw new NotSupportedError(
    "NOT_SUPPORTED",
    `The ${layout} layout at ${store.uri} cannot change several refs as one, so nothing was pushed. ` +
      "Leave out --atomic, or copy it to a vault: git packhorse migrate",
  );
}

/** A key is Unicode text, while a ref's name may be any bytes. */
export function rejectUnstorableNames(updates: readonly RemoteRefUpdate[]): void {
  for (const update of pending(updates)) {
    if (/\p{Cs}/u.test(update.remoteName)) reject(update, "this layout takes only ref names in UTF-8");
  }
}

/**
 * Applies updates one by one, and stops at the first failure. It throws that, unless some ref has changed by then:
 * the caller must hear of those, so the rest are rejected instead.
 */
export async function applyInTurn(
  updates: readonly RemoteRefUpdate[],
  apply: (update: RemoteRefUpdate) => Promise<void>,
): Promise<void> {
  try {
    for (const update of pending(updates)) await apply(update);
  } catch (error) {
    const anyDone = updates.some((update) => update.status === "OK");
    if (!anyDone || !isPackhorseError(error) || hasCode(error, "ABORTED")) throw error;
    for (const update of pending(updates)) reject(update, error.message);
  }
}

/** For tidying after a ref has changed: a failure must not make the push look failed. */
export async function warnOnFailure(store: Store, task: string, work: () => Promise<void>): Promise<void> {
  try {
    await work();
  } catch (error) {
    if (!isPackhorseError(error) || hasCode(error, "ABORTED")) throw error;
    warn(store, `Could not ${task}. ${error.message}`);
  }
}
