import { deleteRecovered, recoverCopies, restoreParts } from "../conflicts/recover.js";
import { scanConflicts, unresolvedCopies } from "../conflicts/report.js";
import { checkFiles } from "../files/check.js";
import type { RepairJob } from "../files/kind.js";
import { FILE_KINDS, isOfKnownKind } from "../files/kinds.js";
import { requireFeatures } from "../manifest/manifest.js";
import { readVault, retryOnRace } from "../open.js";
import type { FileRepair, RepairOptions, RepairResult } from "../upkeep-types.js";
import type { Vault, VaultState } from "../vault.js";
import { withWorkspace } from "../workspace.js";
import { findSurplusKeys, repairLockedKeys } from "./locked-keys.js";
import { findSuccessor, repairManifest } from "./repair-manifest.js";

export async function repairVault(vault: Vault, options: RepairOptions): Promise<RepairResult> {
  const { context } = vault;
  const acceptLoss = options.acceptLoss === true;
  const scan = await scanConflicts(context);
  const manifest = await repairManifest(vault, scan, acceptLoss);
  const current = (await readVault(vault)).manifest;
  const { objectFormat, sequence, files } = current;
  const lockedKeys = await repairLockedKeys(context, current);
  const surplusKeys = await findSurplusKeys(context, current);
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
  const lfs = repairs.find((repair) => repair.lfs)?.lfs;
  const droppedCaches = repairs.reduce((sum, repair) => sum + (repair.droppedCaches ?? 0), 0);
  const gaveUpNothing = lost.length === 0 && !lfs?.lost.length;
  const isSound = outcome !== "blocked" && others.broken.size === 0 && surplusKeys.length === 0;
  return {
    whole: isSound && !lockedKeys?.lost.length && conflicts.every(({ obstacle }) => obstacle === null),
    manifest,
    ...(manifest && { restoredManifest: { sequence, copy: findSuccessor(scan)?.file ?? null } }),
    outcome,
    lost,
    ...(lfs && { lfs }),
    ...(droppedCaches > 0 && { droppedCaches }),
    ...(lockedKeys && { lockedKeys }),
    damage: [...[...repairs, others].flatMap(({ damage }) => damage), ...surplusKeys],
    otherFiles: others.broken.size,
    restoredParts,
    conflicts,
    // A copy may hold the only keys to what was given up, whose parts may yet arrive.
    deletedCopies: isSound && gaveUpNothing ? await deleteRecovered(context, scan, conflicts) : [],
  };
}

async function repairKinds(job: Omit<RepairJob, "base">): Promise<FileRepair[]> {
  const repairs: FileRepair[] = [];
  for (const kind of FILE_KINDS) {
    const attempt = (base: VaultState): Promise<FileRepair | null> => {
      requireFeatures(base.manifest, "collect");
      return kind.repair({ ...job, base });
    };
    repairs.push(await retryOnRace(job.vault, attempt));
  }
  return repairs;
}
