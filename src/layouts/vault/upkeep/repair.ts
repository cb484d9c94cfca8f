import type { OperationOptions } from "../../../transport/options.js";
import { deleteRecovered, type RecoveredCopy, recoverCopies, restoreParts } from "../conflicts/recover.js";
import { scanConflicts, unresolvedCopies } from "../conflicts/report.js";
import { checkFiles } from "../files/check.js";
import type { FileRepair, RepairJob } from "../files/kind.js";
import { FILE_KINDS, isOfKnownKind } from "../files/kinds.js";
import { requireFeatures } from "../manifest/manifest.js";
import { readVault, retryOnRace } from "../open.js";
import type { Snapshot, Vault } from "../vault.js";
import { withWorkspace } from "../workspace.js";
import { findSuccessor, repairManifest } from "./repair-manifest.js";

/** Options of `Upkeep.repair`. */
export interface RepairOptions extends OperationOptions {
  /** Drops refs that cannot be rebuilt, and puts back this clone's manifest even if it seems to be behind. */
  readonly acceptLoss?: boolean;
}

/** What `Upkeep.repair` found and did. */
export interface RepairResult extends FileRepair {
  /** Whether the vault is whole now. */
  readonly whole: boolean;
  /** What was wrong with the manifest, if anything. */
  readonly manifest: "lost" | "damaged" | "rolled back" | null;
  /** The state that was then put back, and the conflicted copy that it came from; null means this clone's record. */
  readonly restoredManifest?: { readonly sequence: number; readonly copy: string | null };
  /** How many damaged files are of a kind that this release cannot rebuild. */
  readonly otherFiles: number;
  /** The conflicted copies from which missing parts were put back. */
  readonly restoredParts: readonly string[];
  readonly conflicts: readonly RecoveredCopy[];
  /** The conflicted copies of the manifest that were deleted, since the vault now has their history. */
  readonly deletedCopies: readonly string[];
}

export async function repairVault(vault: Vault, options: RepairOptions): Promise<RepairResult> {
  const { context } = vault;
  const acceptLoss = options.acceptLoss === true;
  const scan = await scanConflicts(context);
  const manifest = await repairManifest(vault, scan, acceptLoss);
  const { objectFormat, sequence, files } = (await readVault(vault)).manifest;
  const restoredParts = await restoreParts(vault, scan);
  const copies = unresolvedCopies(scan).map((copy) => copy.manifest);
  const { conflicts, repairs } = await withWorkspace(context, objectFormat, async (workspace) => ({
    conflicts: await recoverCopies(vault, scan, workspace.local, acceptLoss),
    // This comes last, so that it also reads back what was recovered.
    repairs: await repairKinds({ ...workspace, vault, acceptLoss, copies }),
  }));
  const others = await checkFiles(
    context,
    files.filter((file) => !isOfKnownKind(file)),
  );
  const outcomes = repairs.map(({ outcome }) => outcome);
  const outcome = (["blocked", "rebuilt"] as const).find((worst) => outcomes.includes(worst)) ?? "sound";
  const lost = repairs.flatMap(({ lost }) => lost);
  const isSound = outcome !== "blocked" && others.broken.size === 0;
  return {
    whole: isSound && conflicts.every(({ obstacle }) => obstacle === null),
    manifest,
    ...(manifest && { restoredManifest: { sequence, copy: findSuccessor(scan)?.file ?? null } }),
    outcome,
    lost,
    damage: [...repairs, others].flatMap(({ damage }) => damage),
    otherFiles: others.broken.size,
    restoredParts,
    conflicts,
    // A copy may hold the only keys to what was given up, whose parts may yet arrive.
    deletedCopies: isSound && lost.length === 0 ? await deleteRecovered(context, scan, conflicts) : [],
  };
}

async function repairKinds(job: Omit<RepairJob, "base">): Promise<FileRepair[]> {
  const repairs: FileRepair[] = [];
  for (const kind of FILE_KINDS) {
    const attempt = (base: Snapshot): Promise<FileRepair | null> => {
      requireFeatures(base.manifest, "collect");
      return kind.repair({ ...job, base });
    };
    repairs.push(await retryOnRace(job.vault, attempt));
  }
  return repairs;
}
