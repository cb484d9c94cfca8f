import type { Site } from "../../layouts/shared/context.js";
import { deleteRescued, type Rescue, rescueCopies, restoreParts } from "../../layouts/vault/conflicts/recover.js";
import { scanConflicts, unresolvedCopies } from "../../layouts/vault/conflicts/report.js";
import { type BundleRepair, repairBundles } from "../../layouts/vault/files/bundle/rebuild.js";
import { readVault } from "../../layouts/vault/upkeep/open.js";
import { findSuccessor, type ManifestFault, repairManifest } from "../../layouts/vault/upkeep/repair-manifest.js";
import { withWorkspace } from "../../layouts/vault/upkeep/workspace.js";
import { Vault } from "../../layouts/vault/vault.js";
import { type Call, type CommandSpec, count, EXIT, type Report } from "./command.js";
import { withSite } from "./remote.js";

export const repair: CommandSpec = {
  name: "repair",
  operands: "<remote>",
  summary: "rebuild lost or damaged files from this clone",
  description:
    "Put back a lost, damaged or rolled-back manifest from this clone's record, and rebuild damaged bundles from " +
    "the clone and the sound ones. Run it in the clone that fetched or pushed last. If some ref cannot be rebuilt, " +
    "it lists it, leaves the bundles alone and exits with 3. It also brings in what a sync service's conflicted " +
    "copies hold, and then deletes those of the manifest.",
  options: {
    "--accept-loss": "drop refs that cannot be rebuilt, and put back this clone's manifest even if it seems behind",
  },
  examples: ["repair origin", "repair origin --accept-loss"],
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, (site) => run(site, call.options.acceptLoss === true)),
};

async function run(site: Site, acceptLoss: boolean): Promise<Report> {
  const vault = new Vault(site);
  const scan = await scanConflicts(site);
  const manifest = await repairManifest(vault, scan, acceptLoss);
  const { objectFormat, sequence } = (await readVault(vault)).manifest;
  const restoredParts = await restoreParts(vault, scan);
  const copies = unresolvedCopies(scan).map((copy) => copy.manifest);
  const { conflicts, bundles } = await withWorkspace(site, objectFormat, async (space) => ({
    conflicts: await rescueCopies(vault, scan, space.local, acceptLoss),
    // It comes last, so that it also reads back what was rescued.
    bundles: await repairBundles(vault, space, { acceptLoss, copies }),
  }));
  const isSound = bundles.outcome !== "blocked" && bundles.otherFiles === 0;
  // A copy may hold the only keys to what was given up, whose parts may yet arrive.
  const deletedCopies = isSound && bundles.lost.length === 0 ? await deleteRescued(site, scan, conflicts) : [];
  const whole = isSound && conflicts.every(({ obstacle }) => obstacle === null);
  const lines = [
    ...describeManifest(manifest, sequence, findSuccessor(scan)?.file),
    ...(restoredParts.length > 0 ? [`Put back ${count(restoredParts.length, "part")} from conflicted copies.`] : []),
    ...conflicts.flatMap(describeRescue),
  ];
  return {
    data: { whole, manifest, ...bundles, restoredParts, conflicts, deletedCopies },
    lines: [
      ...lines,
      ...describeBundles(bundles, lines.length + conflicts.length > 0),
      ...deletedCopies.map((file) => `Deleted "${file}", whose history the vault now has.`),
    ],
    exitCode: whole ? EXIT.ok : EXIT.problem,
  };
}

function describeManifest(fault: ManifestFault | null, sequence: number, copy: string | undefined): string[] {
  if (!fault) return [];
  const source = copy === undefined ? "the last that this clone saw" : `from "${copy}"`;
  return [
    `The manifest was ${fault}. Put back state ${sequence}, ${source}.`,
    "Have everyone fetch before anyone pushes: a clone that saw a later state is refused, and should run repair too.",
  ];
}

function describeRescue({ file, obstacle, refs, members, protected: guarded }: Rescue): string[] {
  if (obstacle !== null) return [obstacle];
  return [
    ...refs.map(({ name, id, original }) => `Added ${name} (${id}), which was ${original} in "${file}".`),
    ...(refs.length > 0 ? ["Fetch, merge what you need, and delete those refs."] : []),
    ...members.map((member) => `${member} is a member only in "${file}". If that is meant, add the key again.`),
    ...guarded.map((name) => `${name} is protected only in "${file}". If that is meant, protect it again.`),
  ];
}

function describeBundles({ outcome, damage, lost, otherFiles }: BundleRepair, didMore: boolean): string[] {
  const verb = outcome === "blocked" ? "cannot rebuild" : "dropped";
  const closing = {
    sound: didMore || otherFiles > 0 ? "Every bundle is sound." : "Nothing to repair: the vault is whole.",
    rebuilt: "Rebuilt the damaged bundles and read them back. gc deletes the old parts.",
    blocked:
      "No bundle was changed. Fetch that history from another clone into this one (git fetch PATH ID), or run repair " +
      "in a clone that has it. To drop these refs instead, add --accept-loss.",
  };
  return [
    ...damage.map(({ message }) => `damage: ${message}`),
    ...lost.map(({ name, id, displaced }) => `${verb}: ${id} ${name}${displaced ? " (a displaced head)" : ""}`),
    closing[outcome],
    ...(otherFiles > 0 ? [`This release cannot rebuild ${count(otherFiles, "other file")}. Use a backup.`] : []),
  ];
}
