import type { RecoveredCopy, RepairResult } from "../../index.js";
import { describePointer } from "../../lfs/pointers.js";
import { count } from "../../support/text.js";
import { type CommandSpec, EXIT } from "./command.js";
import { onRemote } from "./remote.js";

export const repair: CommandSpec = {
  name: "repair",
  operands: "<remote>",
  summary: "rebuild lost or damaged files from this clone",
  description:
    "Put back a lost, damaged or rolled-back manifest from this clone's record, and rebuild damaged bundles and LFS files from " +
    "the clone and the sound ones. Run it in the clone that fetched or pushed last. If some ref cannot be rebuilt, " +
    "it lists it, leaves the bundles alone and exits with 3. It also brings in what a sync service's conflicted " +
    "copies hold, and then deletes those of the manifest.",
  options: {
    "--accept-loss":
      "drop refs and LFS files that cannot be rebuilt, and put back this clone's manifest even if it seems behind",
  },
  examples: ["repair origin", "repair origin --accept-loss"],
  run: onRemote(async (upkeep, call) => {
    const data = await upkeep.repair({ acceptLoss: call.options.acceptLoss === true });
    return { data, lines: describe(data), exitCode: data.whole ? EXIT.ok : EXIT.problem };
  }),
};

function describe(result: RepairResult): string[] {
  const { restoredParts, conflicts, deletedCopies } = result;
  const lines = [
    ...describeManifest(result),
    ...(restoredParts.length > 0 ? [`Put back ${count(restoredParts.length, "part")} from conflicted copies.`] : []),
    ...describeLockedKeys(result),
    ...conflicts.flatMap(describeRecoveredCopy),
  ];
  return [
    ...lines,
    ...describeFiles(result, lines.length + conflicts.length > 0),
    ...deletedCopies.map((file) => `Deleted "${file}", whose history the vault now has.`),
  ];
}

function describeManifest({ manifest: fault, restoredManifest }: RepairResult): string[] {
  if (!restoredManifest) return [];
  const { sequence, copy } = restoredManifest;
  const source = copy === null ? "the last that this clone saw" : `from "${copy}"`;
  return [
    `The manifest was ${fault}. Put back state ${sequence}, ${source}.`,
    "Have everyone fetch before anyone pushes: a clone that saw a later state is refused, and should run repair too.",
  ];
}

function describeLockedKeys({ lockedKeys: { restored, lost } = { restored: [], lost: [] } }: RepairResult): string[] {
  return [
    ...restored.map((member) => `Put back the locked key ${member} from this clone's copy.`),
    ...lost.map(
      (member) =>
        `The locked key ${member} is missing or damaged, and this clone has no copy. Run repair in another clone, ` +
        `or replace it: git packhorse passphrase change REMOTE ${member}`,
    ),
  ];
}

function describeRecoveredCopy({ file, obstacle, refs, members, protected: guarded }: RecoveredCopy): string[] {
  if (obstacle !== null) return [obstacle];
  return [
    ...refs.map(({ name, id, original }) => `Added ${name} (${id}), which was ${original} in "${file}".`),
    ...(refs.length > 0 ? ["Fetch, merge what you need, and delete those refs."] : []),
    ...members.map((member) => `${member} is a member only in "${file}". If that is meant, add the key again.`),
    ...guarded.map((name) => `${name} is protected only in "${file}". If that is meant, protect it again.`),
  ];
}

function describeFiles(result: RepairResult, didMore: boolean): string[] {
  const { outcome, damage, lost, lfs, otherFiles, droppedCaches } = result;
  const isBlocked = outcome === "blocked";
  const verb = isBlocked ? "cannot rebuild" : "dropped";
  const lacksHistory =
    "No bundle was changed. Fetch that history from another clone into this one (git fetch PATH ID), or run repair " +
    "in a clone that has it. To drop these refs instead, add --accept-loss.";
  const lacksFiles =
    "The damaged LFS parts stay listed. Run repair in clones that have those files, or get them into this one with " +
    "git lfs fetch --all OTHER_REMOTE. To drop them instead, add --accept-loss.";
  const closing = {
    sound: [didMore || !result.whole ? "Every bundle is sound." : "Nothing to repair: the vault is whole."],
    rebuilt: damage.some(({ file = "" }) => !/^objects\/(?:snapshot|pack-index)\//.test(file))
      ? [`Rebuilt the damaged ${lfs ? "files" : "bundles"} and read them back. gc deletes the old parts.`]
      : [],
    blocked: [...(lost.length > 0 ? [lacksHistory] : []), ...(lfs?.lost.length ? [lacksFiles] : [])],
  };
  return [
    ...damage.map(({ message }) => `damage: ${message}`),
    ...lost.map(({ name, id, displaced }) => `${verb}: ${id} ${name}${displaced ? " (a displaced head)" : ""}`),
    ...(lfs?.lost ?? []).map((pointer) => `${verb}: the LFS file ${describePointer(pointer)}`),
    ...(lfs?.restored ? [`Stored ${count(lfs.restored, "LFS file")} anew.`] : []),
    ...closing[outcome],
    ...(droppedCaches
      ? [`Dropped ${count(droppedCaches, "damaged cache")}, which lost nothing. gc makes new ones.`]
      : []),
    ...(otherFiles > 0 ? [`This release cannot rebuild ${count(otherFiles, "other file")}. Use a backup.`] : []),
  ];
}
