// What a clone remembers of a vault, and the checks that a later reading must pass against it.
import { ContinuityError, hasCode, messageOf } from "../../../support/errors.js";
import { isClosedByAnotherUser } from "../../../support/ownership.js";
import { remoteLabel, type Store, type StoreContext, warnUrgently } from "../../shared/context.js";
import { memberFingerprints } from "../members/roster.js";
import { MANIFEST_NOTE } from "../stored-manifest.js";
import { decodeManifest } from "./codec.js";
import { commitIdAt, type Manifest } from "./manifest.js";

type State = Pick<Manifest, "vault" | "sequence">;

/** A manifest that has passed every check. */
export interface KnownManifest {
  readonly manifest: Manifest;
  /** The SHA-256 of the stored file. Seeing it again spares a decryption. */
  readonly digest: string;
  /** Its signed bytes, if it was recalled from the record of another spelling. */
  readonly fromOtherRecord?: Buffer;
}

/** The newest manifest that this clone has accepted at this place, under any spelling. */
export async function readLastAccepted(context: StoreContext): Promise<KnownManifest | null> {
  try {
    const own = await readOwnNote(context);
    let newest = own;
    for (const other of (await context.memory.readOthers?.(MANIFEST_NOTE)) ?? []) {
      const isNewer = !newest || isLater(stateOf(other.content), stateOf(newest));
      if (isNewer && (await other.isOfThisPlace())) newest = other.content;
    }
    if (!newest) return null;
    const fromOtherRecord = newest === own ? undefined : signedOf(newest);
    return { digest: newest.toString("latin1", 0, 64), manifest: manifestOf(newest), fromOtherRecord };
  } catch (cause) {
    if (hasCode(cause, "FORMAT_TOO_NEW")) throw cause;
    const message =
      `This clone's record of ${context.uri} cannot be read (${messageOf(cause)}). ` +
      `To start afresh, run: git packhorse forget ${remoteLabel(context)}`;
    throw new ContinuityError("MEMORY_DAMAGED", message, { cause });
  }
}

/** git lets a second user work in a clone, so a record that the first has not shared yet must not stop them. */
async function readOwnNote(context: StoreContext): Promise<Buffer | null> {
  try {
    return await context.memory.read(MANIFEST_NOTE);
  } catch (error) {
    if (!(await isClosedByAnotherUser(error))) throw error;
    warnOfClosedRecord(context);
    return null;
  }
}

function warnOfClosedRecord(store: Store): void {
  warnUrgently(
    store,
    `This clone's record of ${store.uri} is private to another user, so a rollback may go unnoticed. ` +
      "Their next fetch shares it with all who may write to the git directory.",
  );
}

/** Never fails: a push that has landed must not be reported as failed because a note could not be written. */
export async function recordAccepted(
  context: StoreContext,
  { manifest, digest }: KnownManifest,
  signed: Buffer,
): Promise<void> {
  try {
    // Another process in this clone may have got further meanwhile.
    const recorded = await context.memory.read(MANIFEST_NOTE);
    if (recorded && isLater(stateOf(recorded), manifest)) return;
    await context.memory.write(
      MANIFEST_NOTE,
      Buffer.concat([Buffer.from(`${digest} ${manifest.sequence} ${manifest.vault}\n`), signed]),
    );
    await context.memory.confirmPlace?.();
  } catch (error) {
    if (await isClosedByAnotherUser(error)) return warnOfClosedRecord(context);
    warnUrgently(
      context,
      `This clone could not record the state of ${context.uri}, so it may miss a rollback (${messageOf(error)}).`,
    );
  }
}

/**
 * Warns if this clone has seen more of the same vault at another place. That is no refusal, since a backup rightly lags.
 * @param isFirstContact a copy that has gone its own way is worth a word only once
 */
export async function warnOfStaleCopy(context: StoreContext, found: Manifest, isFirstContact: boolean): Promise<void> {
  for (const { content, place } of (await context.memory.readOthers?.(MANIFEST_NOTE)) ?? []) {
    const state = stateOf(content);
    if (state.vault !== found.vault || !(isFirstContact || isLater(state, found))) continue;
    const known = manifestIfSound(content);
    if (!known) continue;
    const isOlder = isLater(known, found) && !hasForked(found, known);
    if (!isOlder && !(isFirstContact && (isLater(known, found) || hasForked(known, found)))) continue;
    const members = memberFingerprints(known);
    const extra = memberFingerprints(found).filter((member) => !members.includes(member));
    warnUrgently(
      context,
      `${context.uri} holds ${isOlder ? "an older" : "a diverged"} copy of a vault that this clone has seen at ` +
        `${place ?? "another URL"}: state ${found.sequence} here, ${known.sequence} there. It lacks changes made there.` +
        (extra.length > 0
          ? ` What you push here can be read by members that the other lacks: ${extra.join(", ")}`
          : ""),
    );
  }
}

/** A note starts with a line that has the digest and the state, so that notes can be compared without decoding them. */
function stateOf(note: Buffer): State {
  const [, sequence, vault = ""] = note.toString("latin1", 0, 128).split(/[ \n]/);
  return { vault, sequence: Number(sequence) };
}

function signedOf(note: Buffer): Buffer {
  return note.subarray(note.indexOf("\n") + 1);
}

function manifestOf(note: Buffer): Manifest {
  return decodeManifest(signedOf(note)).manifest;
}

/** Damage to another remote's record is that remote's to report. */
function manifestIfSound(note: Buffer): Manifest | null {
  try {
    return manifestOf(note);
  } catch {
    return null;
  }
}

function isLater(state: State, than: State): boolean {
  return state.vault === than.vault && state.sequence > than.sequence;
}

export function continuityError(
  context: StoreContext,
  code: ContinuityError["code"],
  finding: string,
): ContinuityError {
  const { move } = context.memory;
  const moved = move
    ? `The URL now leads to ${move.to}, and last time to ${move.from}; if those are two stores, give each a URL or an ` +
      "endpoint setting of its own. "
    : "";
  return new ContinuityError(
    code,
    `The vault at ${context.uri} ${finding}. ${moved}Find out why before you go on: git packhorse repair can put back what ` +
      `this clone knows. To accept the remote as it is now, run: git packhorse forget ${remoteLabel(context)}`,
  );
}

/** Refuses a manifest that is not `known` or a successor of it. */
export function requireSuccessor(context: StoreContext, known: Manifest, next: Manifest): void {
  if (next.vault !== known.vault || next.rosters.length > 0 !== known.rosters.length > 0) {
    throw continuityError(context, "DIFFERENT_VAULT", "is not the one that this clone has seen there");
  }
  if (next.sequence < known.sequence) {
    throw continuityError(
      context,
      "ROLLED_BACK",
      `has gone back from state ${known.sequence}, which this clone has seen, to ${next.sequence}`,
    );
  }
  if (hasForked(known, next)) {
    throw continuityError(
      context,
      "FORKED",
      `has forked: it does not build on state ${known.sequence}, which this clone has seen`,
    );
  }
}

function hasForked(earlier: Manifest, later: Manifest): boolean {
  const recorded = commitIdAt(later, earlier.sequence);
  const sameRosters = earlier.rosters.every(
    ({ text, signature }, index) => later.rosters[index]?.text === text && later.rosters[index].signature === signature,
  );
  return !sameRosters || (recorded !== undefined && recorded !== earlier.commits.at(-1));
}
