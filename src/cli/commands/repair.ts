import { readVault } from "../../layouts/vault/upkeep/open.js";
import { type BundleRepair, repairBundles } from "../../layouts/vault/upkeep/repair.js";
import { type ManifestFault, repairManifest } from "../../layouts/vault/upkeep/repair-manifest.js";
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
    "it lists it, leaves the bundles alone and exits with 3.",
  options: {
    "--accept-loss": "drop refs that cannot be rebuilt, and put back this clone's manifest even if it seems behind",
  },
  examples: ["repair origin", "repair origin --accept-loss"],
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, async (site) => {
      const acceptLoss = call.options.acceptLoss === true;
      const vault = new Vault(site);
      const manifest = await repairManifest(vault, acceptLoss);
      const { objectFormat, sequence } = (await readVault(vault)).manifest;
      const bundles = await withWorkspace(site, objectFormat, (space) => repairBundles(vault, space, acceptLoss));
      const whole = bundles.outcome !== "blocked" && bundles.otherFiles === 0;
      return {
        data: { whole, manifest, ...bundles },
        lines: [...describeManifest(manifest, sequence), ...describeBundles(bundles, manifest !== null)],
        exitCode: whole ? EXIT.ok : EXIT.problem,
      };
    }),
};

function describeManifest(fault: ManifestFault | null, sequence: number): string[] {
  if (!fault) return [];
  return [
    `The manifest was ${fault}. Put back state ${sequence}, the last that this clone saw.`,
    "Have everyone fetch before anyone pushes: a clone that saw a later state is refused, and should run repair too.",
  ];
}

function describeBundles({ outcome, damage, lost, otherFiles }: BundleRepair, manifestRepaired: boolean): string[] {
  const verb = outcome === "blocked" ? "cannot rebuild" : "dropped";
  const closing = {
    sound: manifestRepaired || otherFiles > 0 ? "Every bundle is sound." : "Nothing to repair: the vault is whole.",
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
