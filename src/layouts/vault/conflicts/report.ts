// What the conflicted copies beside a vault mean, and what to do about them.
import { posix } from "node:path";
import { hasCode, messageOf } from "../../../support/errors.js";
import { printable, shellWord } from "../../../support/text.js";
import { remoteLabel, type Store, type StoreContext, warn } from "../../shared/context.js";
import { partPathsOf } from "../files/parts.js";
import { readLastAccepted } from "../manifest/continuity.js";
import type { Manifest } from "../manifest/manifest.js";
import { listParts } from "../upkeep/unlisted-parts.js";
import type { Conflict, ConflictReport } from "../upkeep-types.js";
import {
  buildsOn,
  type CopyNames,
  isOpened,
  isUnresolved,
  listCopies,
  type ManifestCopy,
  type OpenedCopy,
  openAnyBranch,
  openCopies,
  type PartCopy,
  readCopy,
} from "./copies.js";

export interface ConflictScan {
  /** This clone's record. */
  readonly known: Manifest | null;
  /** What the file named `manifest` holds, if it opens. */
  readonly current: Manifest | null;
  readonly manifests: readonly ManifestCopy[];
  readonly parts: readonly PartCopy[];
  /** The parts that lie where they belong, relative to `objects/`. */
  readonly inPlace: ReadonlySet<string>;
}

/** It works whatever state the manifest is in, and changes nothing that the clone remembers. */
export async function scanConflicts(context: StoreContext): Promise<ConflictScan> {
  const { manifests, parts } = await listCopies(context).catch((error: unknown): CopyNames => {
    if (!hasCode(error, "ACCESS_DENIED")) throw error;
    warn(context, `Conflicted copies could not be looked for. ${messageOf(error)}`);
    return { manifests: [], parts: [] };
  });
  if (manifests.length + parts.length === 0)
    return { known: null, current: null, manifests: [], parts, inPlace: new Set() };
  const known = (await readLastAccepted(context))?.manifest ?? null;
  const stored = await readCopy(context, "manifest").catch((error: unknown) => {
    if (!hasCode(error, "MANIFEST_TOO_LARGE")) throw error;
    return null;
  });
  const text = stored && (await openAnyBranch(context, stored, known));
  const current = text && typeof text === "object" ? text.manifest : null;
  const inPlace = new Set((await listParts(context)).map(({ path }) => path));
  return { known, current, parts, inPlace, manifests: await openCopies(context, manifests, known ?? current) };
}

/** Those that open and may hold something new, the latest first. */
export function unresolvedCopies({ manifests, current }: ConflictScan): OpenedCopy[] {
  const copies = manifests.filter(isOpened).filter((copy) => isUnresolved(copy, current));
  return copies.sort((left, right) => right.manifest.sequence - left.manifest.sequence);
}

/** Whether this clone followed the manifest that was set aside, and so refuses the one that stayed. */
export function isOnLosingSide(scan: ConflictScan): boolean {
  const { known, current } = scan;
  if (!known || !current || buildsOn(current, known) || buildsOn(known, current)) return false;
  return unresolvedCopies(scan).some(({ manifest }) => buildsOn(manifest, known));
}

export function recoveryCommand(store: Store, scan: ConflictScan): string {
  const steps = isOnLosingSide(scan) ? ["forget", "repair"] : ["repair"];
  return steps.map((step) => `git packhorse ${step} ${shellWord(remoteLabel(store))}`).join(" && ");
}

export async function reportConflicts(context: StoreContext): Promise<ConflictReport> {
  const scan = await scanConflicts(context);
  const parts = describeParts(scan);
  const canRecover = unresolvedCopies(scan).length > 0 || parts.some(({ unresolved }) => unresolved);
  return {
    conflicts: [...scan.manifests.map((copy) => describeManifest(copy, scan.current)), ...parts],
    recovery: canRecover ? recoveryCommand(context, scan) : null,
  };
}

/** To follow the conflicts' own messages. */
export function describeRecovery(recovery: string): string {
  return `To bring that into the vault, wait until syncing has finished, then run: ${recovery}`;
}

export function describeManifest(copy: ManifestCopy, current: Manifest | null): Conflict {
  const unresolved = isUnresolved(copy, current);
  const finding = !isOpened(copy)
    ? `seems to be a conflicted copy of the manifest, but does not open (${copy.failure}). It may hold pushes that the ` +
      "vault lacks, so gc does nothing while it is there. Let syncing finish, or ask whoever pushed to run git packhorse " +
      "verify. If it is of no use, move it out of the vault."
    : unresolved
      ? "is a conflicted copy of the manifest, with changes that the vault lacks. gc does nothing while it is there."
      : "is a copy of the manifest that holds nothing new, and can be deleted.";
  return { file: copy.file, unresolved, message: `"${printable(copy.file)}" ${finding}` };
}

function describeParts(scan: ConflictScan): Conflict[] {
  const manifests = [scan.current ?? scan.known, ...unresolvedCopies(scan).map(({ manifest }) => manifest)];
  const listed = new Set(partPathsOf(manifests.flatMap((manifest) => manifest?.files ?? [])));
  const places = new Map<string, boolean>();
  for (const { file, original } of scan.parts) {
    const folder = posix.dirname(file);
    const place = folder === `objects/${posix.dirname(original)}` ? file : `${folder}/`;
    places.set(place, places.get(place) || (listed.has(original) && !scan.inPlace.has(original)));
  }
  return Array.from(places, ([file, unresolved]) => {
    const finding = unresolved
      ? "is a conflicted copy, and holds history that is missing from its place."
      : "is a copy of stored history. Once git packhorse verify finds the vault whole, it can be deleted.";
    return { file, unresolved, message: `"${printable(file)}" ${finding}` };
  });
}
