// Puts back the last manifest that this clone accepted, as it was: same state, same commit ids, same members. Clones
// that saw no later state carry on, and one that did sees a plain rollback, which it can repair in turn. A conflicted
// copy that builds on all that is known is put back instead.
import { selfTestKeyring } from "../../../crypto/keyring.js";
import { chunksOf } from "../../../support/bytes.js";
import { hasCode, IntegrityError, messageOf, StorageError, UpkeepError } from "../../../support/errors.js";
import { shellWord } from "../../../support/text.js";
import { isConditional } from "../../../transport/storage/database.js";
import { asFolder } from "../../../transport/storage/folder.js";
import { remoteLabel, type Store, type StoreContext } from "../../shared/context.js";
import { buildsOn, type OpenedCopy } from "../conflicts/copies.js";
import { type ConflictScan, isOnLosingSide, recoveryCommand, unresolvedCopies } from "../conflicts/report.js";
import { takeInventory } from "../files/inventory.js";
import { partPathsOf } from "../files/parts.js";
import { decodeManifest, startsLikeManifest } from "../manifest/codec.js";
import { readLastAccepted } from "../manifest/continuity.js";
import { openManifest } from "../manifest/envelope.js";
import { commitIdAt, type Manifest, requireFeatures } from "../manifest/manifest.js";
import { memberFingerprints } from "../members/roster.js";
import { isEmptyPlace, readVault } from "../open.js";
import { MANIFEST_PATH, type StoredManifest } from "../stored-manifest.js";
import type { Vault } from "../vault.js";
import { listParts, unlistedAmong } from "./unlisted-parts.js";

export type ManifestFault = "lost" | "damaged" | "rolled back";

/** The clone's note that keeps the file that was written over. */
const REPLACED_NOTE = "replaced-manifest";
const IF_SURE = "If you are sure that this clone knows better, move the file named manifest away and run repair again.";

/** The conflicted copy that can simply take the manifest's place, since nothing else has happened meanwhile. */
export function findSuccessor(scan: ConflictScan): OpenedCopy | undefined {
  const { known, current, inPlace, parts } = scan;
  const arrived = new Set([...inPlace, ...parts.map(({ original }) => original)]);
  return unresolvedCopies(scan).find(
    ({ manifest }) =>
      [known, current].every((earlier) => !earlier || buildsOn(manifest, earlier)) &&
      // A sound vault must not give way to one whose parts are still on their way.
      (!current || partPathsOf(manifest.files).every((path) => arrived.has(path))),
  );
}

/** Null if the manifest needs no repair. */
export async function repairManifest(
  vault: Vault,
  scan: ConflictScan,
  acceptLoss: boolean,
): Promise<ManifestFault | null> {
  const { context } = vault;
  if (isOnLosingSide(scan)) {
    throw refusal(
      `The manifest that this clone knows at ${context.uri} has become a conflicted copy, and another has its place. ` +
        `To accept that one and add what the copy holds, run: ${recoveryCommand(context, scan)}`,
    );
  }
  const known = (findSuccessor(scan) ?? (await readLastAccepted(context)))?.manifest;
  if (!known) return requireSoundManifest(vault);
  const stored = await readWhateverIsThere(vault);
  const fault = stored ? await diagnose(context, stored.bytes, known) : "lost";
  if (!fault) return null;
  requireFeatures(known, "collect");
  const copies = unresolvedCopies(scan).map(({ manifest }) => manifest);
  if (!stored && copies.length + scan.parts.length === 0) await requireVaultsPlace(context);
  if (!acceptLoss) await requireNoSignOfLaterStates(context, known, copies);
  if (stored?.bytes.length) await context.memory.write(REPLACED_NOTE, stored.bytes);

  const outcome = await vault.replace(stored?.version ?? null, known);
  if (outcome.landed) return fault;
  // The write may have landed unheard, or another repair may have come first.
  const after = await readWhateverIsThere(vault);
  if (after && (await diagnose(context, after.bytes, known)) === null) return fault;
  throw outcome.error ?? refusal(`The manifest at ${context.uri} changed during the repair. Run it again.`);
}

async function requireSoundManifest(vault: Vault): Promise<null> {
  try {
    await readVault(vault);
    return null;
  } catch (cause) {
    if (!(cause instanceof IntegrityError)) throw cause;
    throw refusal(
      `The manifest at ${vault.context.uri} is lost or damaged (${cause.code}), and there is no record of it here. Run repair ` +
        "in a clone that has fetched from or pushed to that URL. Failing that, push what you have to a new URL.",
      cause,
    );
  }
}

/** A file past the size limit counts as empty: only its version matters. */
async function readWhateverIsThere(vault: Vault): Promise<StoredManifest | null> {
  const { database, signal } = vault.context;
  try {
    return await vault.readStored();
  } catch (error) {
    if (!hasCode(error, "MANIFEST_TOO_LARGE") || !isConditional(database)) throw error;
    const file = await database.readVersioned(MANIFEST_PATH, { signal });
    if (file) for await (const _ of chunksOf(file.content)) break;
    return file && { bytes: Buffer.alloc(0), version: file.version };
  }
}

/** What is wrong with the stored file, if it is ours to write over. It refuses anything that may be somebody's work. */
async function diagnose(context: StoreContext, bytes: Buffer, known: Manifest): Promise<ManifestFault | null> {
  const stored = await openAnyState(context, bytes, known);
  if (!stored) return "damaged";
  const [earlier, later] = stored.sequence < known.sequence ? [stored, known] : [known, stored];
  const recorded = commitIdAt(later, earlier.sequence);
  const oneLine = earlier.rosters.every(({ text }, index) => later.rosters[index]?.text === text);
  if (oneLine && recorded === earlier.commits.at(-1)) return earlier === stored ? "rolled back" : null;
  if (oneLine && recorded === undefined && later === stored) return null;

  const current = memberFingerprints(known);
  const everMember = (fingerprint: string): boolean => known.rosters.some(({ text }) => text.includes(fingerprint));
  const returned = memberFingerprints(stored).filter((member) => !current.includes(member) && everMember(member));
  throw refusal(
    `The manifest at ${context.uri} is sound, and ${recorded === undefined ? "may hold" : "holds"} changes that this clone has ` +
      `not seen, so it was left alone. To keep them, run git packhorse forget ${remoteLabel(context)}, fetch, and push what is missing. ` +
      (returned.length > 0 ? `Before you push, remove these members again: ${returned.join(", ")}. ` : "") +
      IF_SURE,
  );
}

/** Opens any state of the known vault, earlier and forked ones too. Null if the file is damaged or forged. */
async function openAnyState(context: StoreContext, bytes: Buffer, known: Manifest): Promise<Manifest | null> {
  const beginning = { ...known, sequence: 0, rosters: known.rosters.slice(0, 1) };
  try {
    // A plaintext copy of this very vault is a forgery. One of another vault is refused below.
    const plain = known.rosters.length > 0 && startsLikeManifest(bytes) ? decodeManifest(bytes).manifest : null;
    if (plain?.vault === known.vault) return null;
    return (await openManifest(context, bytes, beginning)).manifest;
  } catch (cause) {
    if (cause instanceof IntegrityError) {
      if (known.rosters.length > 0) await requireSoundKeyring(context);
      return null;
    }
    if (hasCode(cause, "DIFFERENT_VAULT", "FORKED", "TURNED_PLAINTEXT")) {
      throw refusal(`Another vault lies at ${context.uri}, so it was left alone. Check the URL. ${IF_SURE}`, cause);
    }
    if (hasCode(cause, "ROLLED_BACK")) {
      throw refusal(
        `The manifest at ${context.uri} is for an earlier passphrase, and may hold pushes that this clone has not seen, so it was ` +
          `left alone. To keep them, run git packhorse forget ${remoteLabel(context)}, fetch with that passphrase, and change or remove it again. ${IF_SURE}`,
        cause,
      );
    }
    if (!hasCode(cause, "CANNOT_DECRYPT")) throw cause;
    throw refusal(
      `The manifest was left alone: it may be sound, and you no longer a member. ${IF_SURE}\n${messageOf(cause)}`,
      cause,
    );
  }
}

/** A gpg that spoils messages makes a sound manifest look damaged. Someone with a passphrase may have none. */
async function requireSoundKeyring(context: StoreContext): Promise<void> {
  await selfTestKeyring(await context.getKeyring(), context).catch((error: unknown) => {
    if (!hasCode(error, "GPG_MISSING")) throw error;
  });
}

async function requireVaultsPlace(store: Store): Promise<void> {
  const folder = asFolder(store.database);
  if (await folder?.isVacant()) {
    throw new StorageError(
      "STORE_NOT_FOUND",
      `The folder ${folder?.path} is missing or empty, as it would be if its disk were not mounted, so nothing was written. ` +
        "Mount the disk. If the vault is really lost, and belongs there, make its folders and then repair it: " +
        `mkdir -p ${shellWord(`${folder?.path}/objects`)} && git packhorse repair ${shellWord(remoteLabel(store))}`,
    );
  }
  if ((await listParts(store)).length > 0 || (await isEmptyPlace(store))) return;
  throw refusal(`${store.uri} holds other files and nothing of the vault, so it was left alone. Check the URL.`);
}

/** A part's name tells which state its writer had read. Changes that upload nothing leave no such sign. */
async function requireNoSignOfLaterStates(store: Store, known: Manifest, copies: readonly Manifest[]): Promise<void> {
  const parts = await listParts(store);
  const listed = [known, ...copies].flatMap(({ files }) => files);
  const unlisted = unlistedAmong(parts, await takeInventory(store, listed));
  const allUnknown = parts.length > 0 && unlisted.length === parts.length;
  if (!allUnknown && unlisted.every((part) => part.sequence < known.sequence)) return;
  throw refusal(
    `${store.uri} holds parts that this clone knows nothing of, so others have probably pushed since it last fetched. ` +
      "Run repair in the clone that fetched or pushed last. If there is none, --accept-loss goes back to what this " +
      "clone knows, which also undoes later changes of members.",
  );
}

function refusal(message: string, cause?: unknown): UpkeepError {
  return new UpkeepError("REPAIR_REFUSED", message, { cause });
}
