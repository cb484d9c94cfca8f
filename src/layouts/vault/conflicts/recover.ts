// Brings into the vault what only its conflicted copies hold. No ref of the vault moves: people merge, as after any fork.
import { verifySignature } from "../../../crypto/signatures.js";
import { byName } from "../../../git/names.js";
import { describePointer } from "../../../lfs/pointers.js";
import { collect, sha256 } from "../../../support/bytes.js";
import { hasCode, messageOf } from "../../../support/errors.js";
import { type Store, warn } from "../../shared/context.js";
import { completeFromBundles } from "../files/bundle/check.js";
import { uploadBundle } from "../files/bundle/upload.js";
import { takeInventory } from "../files/inventory.js";
import { LFS_KIND } from "../files/lfs/index-file.js";
import { recoverLfsFiles } from "../files/lfs/salvage.js";
import { partPath } from "../files/parts.js";
import { type History, namedTips, type Scratch } from "../history.js";
import {
  bundlesOf,
  heldIds,
  isEncrypted,
  type Manifest,
  requireFeatures,
  type StoredFile,
  type VaultRef,
} from "../manifest/manifest.js";
import { memberFingerprints, membersOf } from "../members/roster.js";
import { editVault, readVault, retryOnRace } from "../open.js";
import { DEFAULT_EXPIRY_MS, withoutHeads } from "../upkeep/expiry.js";
import type { RecoveredCopy } from "../upkeep-types.js";
import type { Vault, VaultState } from "../vault.js";
import { buildsOn, isOpened, type OpenedCopy, readCopy } from "./copies.js";
import { type ConflictScan, describeManifest, unresolvedCopies } from "./report.js";

const NOTHING = { refs: [], members: [], protected: [] };

/** Writes back each listed part that is missing or damaged, if a copy has its very bytes. Gives those copies' names. */
export async function restoreParts(vault: Vault, scan: ConflictScan): Promise<string[]> {
  if (scan.parts.length === 0) return [];
  const { context } = vault;
  const manifests = [await readVault(vault), ...unresolvedCopies(scan)].map(({ manifest }) => manifest);
  const files = manifests.toReversed().flatMap((manifest) => manifest.files);
  // An index must be back before it can name more files.
  const first = await restoreFiles(context, scan, files);
  const indexed = (await takeInventory(context, files)).files.slice(files.length);
  return [...first, ...(await restoreFiles(context, scan, indexed))];
}

async function restoreFiles(context: Store, scan: ConflictScan, files: readonly StoredFile[]): Promise<string[]> {
  const listed = new Map(files.flatMap((file) => file.parts.map((part, at) => [partPath(file, at), part] as const)));
  const restored: string[] = [];
  for (const { file, original } of scan.parts) {
    const part = listed.get(original);
    if (!part || (await readIfSound(context, original, part))) continue;
    const bytes = await readIfSound(context, `../${file}`, part);
    if (!bytes) continue;
    await context.database.writeFile(original, bytes, { signal: context.signal });
    restored.push(file);
  }
  return restored;
}

async function readIfSound(store: Store, path: string, part: { size: number; sha256: string }): Promise<Buffer | null> {
  const stream = await store.database.open(path, { signal: store.signal });
  const tooLarge = new RangeError();
  try {
    const bytes = stream && (await collect(stream, { maxBytes: part.size, tooLarge: () => tooLarge }));
    return bytes && sha256(bytes) === part.sha256 ? bytes : null;
  } catch (error) {
    if (error !== tooLarge) throw error;
    return null;
  }
}

/** @param history may have objects that the store has lost */
export async function recoverCopies(
  vault: Vault,
  scan: ConflictScan,
  history: History,
  acceptLoss: boolean,
): Promise<RecoveredCopy[]> {
  const recoveries: RecoveredCopy[] = scan.manifests
    .filter((copy) => !isOpened(copy))
    .map((copy) => ({ ...NOTHING, file: copy.file, obstacle: describeManifest(copy, null).message }));
  const done: Manifest[] = [];
  for (const copy of unresolvedCopies(scan)) {
    const isCovered = done.some((manifest) => buildsOn(manifest, copy.manifest));
    const recovery = isCovered
      ? { ...NOTHING, file: copy.file, obstacle: null }
      : await recoverCopy(vault, copy, history, acceptLoss);
    if (recovery.obstacle === null) done.push(copy.manifest);
    recoveries.push(recovery);
  }
  return recoveries;
}

function recoverCopy(vault: Vault, copy: OpenedCopy, history: History, acceptLoss: boolean): Promise<RecoveredCopy> {
  return retryOnRace(vault, async (base) => {
    if (buildsOn(base.manifest, copy.manifest)) return { ...NOTHING, file: copy.file, obstacle: null };
    const obstacle = await findObstacle(base.manifest, copy);
    if (obstacle) return leftAlone(copy, obstacle);
    await vault.prepareToWrite(base.manifest);
    return history.withScratch((scratch) => recoverOnto(vault, base, copy, scratch, acceptLoss));
  });
}

function leftAlone({ file }: OpenedCopy, reason: string): RecoveredCopy {
  return { ...NOTHING, file, obstacle: `"${file}" was left alone: ${reason}` };
}

/** Nothing comes in from a stranger, and nothing goes to someone from whom it was kept. */
async function findObstacle(current: Manifest, { manifest, signed, signature }: OpenedCopy): Promise<string | null> {
  requireFeatures(current, "collect");
  requireFeatures(manifest, "collect");
  const byHand = "push that work from the clone that has it, and move the file out of the vault.";
  const listed = new Set(current.files.map(({ id }) => id));
  const hasOtherKinds = manifest.files.some(({ id, kind }) => !["bundle", LFS_KIND].includes(kind) && !listed.has(id));
  if (manifest.objectFormat !== current.objectFormat || isEncrypted(manifest) !== isEncrypted(current) || hasOtherKinds)
    return `it differs from the vault in its hash, its encryption or its kinds of file. If you need its work, ${byHand}`;
  if (!isEncrypted(current)) return null;
  if ((await verifySignature(signed, signature, await membersOf(current))).kind !== "good")
    return `it is signed by a key that is no member now. Add that key with git packhorse members add and run repair again, or ${byHand}`;
  const shutOut = membersShutOut(current, manifest);
  if (shutOut.length === 0) return null;
  return (
    `what it holds was kept from these members: ${shutOut.join(", ")}. Remove them with git packhorse members remove ` +
    `and run repair again. If they may read it, ${byHand}`
  );
}

/** The vault's members whom the copy has removed since the two parted; of another vault's copy, all whom it lacks. */
function membersShutOut(current: Manifest, copy: Manifest): string[] {
  const lacking = memberFingerprints(current).filter((member) => !memberFingerprints(copy).includes(member));
  if (copy.vault !== current.vault) return lacking;
  const lastShared = copy.rosters.findLastIndex(({ text }, index) => current.rosters[index]?.text === text);
  const since = copy.rosters.slice(lastShared).flatMap((roster) => memberFingerprints({ ...copy, rosters: [roster] }));
  return lacking.filter((member) => since.includes(member));
}

/** Null if it must start again from a newer manifest. */
async function recoverOnto(
  vault: Vault,
  base: VaultState,
  copy: OpenedCopy,
  scratch: Scratch,
  acceptLoss: boolean,
): Promise<RecoveredCopy | null> {
  const [current, theirs] = [base.manifest, copy.manifest];
  let incomplete = new Set([...heldIds(current), ...heldIds(theirs)]);
  for (const side of [current, theirs])
    incomplete = await completeFromBundles(vault.context, bundlesOf(side), incomplete, scratch);
  const isNewBeside =
    (displaced: readonly VaultRef[]) =>
    async ({ name, id }: VaultRef): Promise<boolean> => {
      const values = [...current.refs, ...displaced].filter((ref) => ref.name === name).map((ref) => ref.id);
      if (values.includes(id)) return false;
      const whole = values.filter((value) => !incomplete.has(value));
      return whole.length === 0 || (await scratch.filterReachable([id], whole)).length === 0;
    };
  const refs = await filterInTurn(theirs.refs, isNewBeside(displacedSinceFork(current, theirs)));
  const unexpired = theirs.displaced.filter(({ time }) => time * 1000 + DEFAULT_EXPIRY_MS > Date.now());
  const heads = await filterInTurn(unexpired, isNewBeside(current.displaced));
  const isWhole = ({ id }: VaultRef): boolean => !incomplete.has(id);
  const kept = [...theirs.refs, ...heads].filter(isWhole).map(({ id }) => id);
  const lfs = await recoverLfsFiles(vault.context, { current, copy: theirs }, () => scratch.findLfsPointers(kept, []));
  const lost = [
    ...[...refs, ...heads].filter((ref) => !isWhole(ref)).map(({ id, name }) => `${name} (${id})`),
    ...lfs.lost.map((pointer) => `the LFS file ${describePointer(pointer)}`),
  ];
  if (lost.length > 0 && !acceptLoss) {
    const advice =
      "Wait until syncing has finished, or run repair in the clone that pushed it. To do without, add --accept-loss.";
    return leftAlone(copy, `neither the store nor this clone has the history of ${lost.join(", ")}. ${advice}`);
  }
  for (const ref of lost) warn(vault.context, `${ref} of "${copy.file}" is dropped, since its history is lost.`);

  const renamed = refs.filter(isWhole).map((ref) => ({ ref: renameAfter(theirs, ref), original: ref.name }));
  // An earlier run may have added them, and then been stopped.
  const added = renamed.map(({ ref }) => ref).filter((ref) => !current.refs.some(({ name }) => name === ref.name));
  const additions = { refs: added, displaced: heads.filter(isWhole), files: await lfs.list() };
  if (!(await addRefs(vault, base, scratch, additions, incomplete))) return null;
  return {
    file: copy.file,
    obstacle: null,
    refs: renamed.map(({ ref: { name, id }, original }) => ({ name, id, original })),
    members: memberFingerprints(theirs).filter((member) => !current.rosters.some(({ text }) => text.includes(member))),
    protected: theirs.protected.filter((name) => !current.protected.includes(name)),
  };
}

/** A copy's ref at one of these is merely behind. At an earlier displaced head, it was brought back on purpose. */
function displacedSinceFork(current: Manifest, theirs: Manifest): readonly VaultRef[] {
  // After a gc of its own, the copy no longer shows which heads came earlier.
  if (theirs.floor > current.floor) return [];
  return withoutHeads(current, theirs.displaced).displaced;
}

async function filterInTurn<T>(items: readonly T[], test: (item: T) => Promise<boolean>): Promise<T[]> {
  const kept: T[] = [];
  for (const item of items) if (await test(item)) kept.push(item);
  return kept;
}

/** `refs/heads/main` becomes `refs/heads/conflict-ID/main`. */
function renameAfter({ commits }: Manifest, ref: VaultRef): VaultRef {
  return { ...ref, name: ref.name.replace(/^refs\/(?:[^/]+\/)?/, `$&conflict-${commits.at(-1)?.slice(0, 8)}/`) };
}

/** False if another write came first. */
async function addRefs(
  vault: Vault,
  base: VaultState,
  scratch: Scratch,
  { refs, displaced, files }: Pick<Manifest, "refs" | "displaced" | "files">,
  incomplete: ReadonlySet<string>,
): Promise<boolean> {
  if (refs.length + displaced.length + files.length === 0) return true;
  const held = new Set([...heldIds(base.manifest)].filter((id) => !incomplete.has(id)));
  const plan = await scratch.plan(namedTips([...refs, ...displaced].map(({ id }) => id)), held);
  const bundles = plan.tips.size > 0 ? [await uploadBundle(vault.context, base.manifest, scratch, plan)] : [];
  const { changed } = await editVault(vault, base, (current) =>
    current.sequence === base.manifest.sequence
      ? {
          ...current,
          refs: [...current.refs, ...refs].sort(byName),
          displaced: [...current.displaced, ...displaced].sort((left, right) => left.time - right.time),
          files: [...current.files, ...bundles, ...files],
        }
      : null,
  );
  return changed;
}

/** Call it only once the vault has been proved whole. Gives the names of the files that it deleted. */
export async function deleteRecovered(
  store: Store,
  scan: ConflictScan,
  recoveries: readonly RecoveredCopy[],
): Promise<string[]> {
  const deleted: string[] = [];
  for (const { file, digest } of unresolvedCopies(scan)) {
    if (!recoveries.some((recovery) => recovery.file === file && recovery.obstacle === null)) continue;
    // The service may have given the name to a newer copy meanwhile.
    if (sha256((await readCopy(store, file)) ?? "") !== digest) continue;
    try {
      await store.database.deleteFile(`../${file}`, { signal: store.signal });
      deleted.push(file);
    } catch (error) {
      if (!hasCode(error, "ACCESS_DENIED")) throw error;
      warn(store, `"${file}" is no longer needed, and gc waits until it is deleted. ${messageOf(error)}`);
    }
  }
  return deleted;
}
