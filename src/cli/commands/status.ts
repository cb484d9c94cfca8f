import type { VaultStatus } from "../../index.js";
import { count, formatBytes } from "../../support/text.js";
import { type Call, type CommandSpec, describeCaches, describeLfs, EXIT, type Report } from "./command.js";
import { parseExpiry } from "./gc.js";
import { memberLine } from "./members/members.js";
import { onRemote } from "./remote.js";

const SHOWN_REFS = 20;

export const status: CommandSpec = {
  name: "status",
  operands: "<remote>",
  summary: "show refs, members, size and what gc would free",
  description:
    `Show a vault's refs (the first ${SHOWN_REFS}, or all with -v or --json), members and size, and what gc would ` +
    "free. It downloads only the manifest and the indexes of LFS files, and exits with 3 if a part is missing from the store's listing, or a " +
    "sync service has left a conflicted copy of the manifest.",
  options: {
    "--expire <when>": "show what gc would free with this option",
    "--download": "download what this clone lacks, if it takes that to measure the history that gc would drop",
  },
  examples: ["status origin", "status origin --expire=now", "status s3://bucket/project --download --json"],
  run(call: Call): Promise<Report> {
    const options = { expire: parseExpiry(call.options.expire), download: call.options.download === true };
    return onRemote(async (upkeep) => {
      const data = await upkeep.status(options);
      return {
        data,
        lines: describe(data, call.options.verbose ? data.refs.length : SHOWN_REFS),
        exitCode: data.missingParts + data.conflicts.length > 0 ? EXIT.problem : EXIT.ok,
      };
    })(call);
  },
};

function describe(vault: VaultStatus, shownRefs: number): string[] {
  const { refs, members, missingParts, caches } = vault;
  const hidden = refs.length - shownRefs;
  return [
    `Vault:     ${vault.url} (${vault.encrypted ? "encrypted" : "NOT encrypted"}, ${vault.objectFormat}, state ${vault.sequence})`,
    `Size:      ${formatBytes(vault.bytes)} in ${count(vault.bundles, "bundle")}, ${count(vault.parts, "part")}`,
    ...(vault.lfs ? [`Git LFS:   ${describeLfs(vault.lfs)}`] : []),
    ...(caches ? [`Caches:    ${describeCaches(caches)}`] : []),
    ...(caches?.missingParts
      ? [`  ${count(caches.missingParts, "part")} missing, which only slows clones. Run git packhorse gc.`]
      : []),
    `HEAD:      ${vault.head ?? "none"}`,
    `Refs:      ${refs.length}`,
    ...refs.slice(0, shownRefs).map((ref) => `  ${ref.id}  ${ref.name}${ref.protected ? "  (protected)" : ""}`),
    ...(hidden > 0 ? [`  and ${hidden} more; -v shows all`] : []),
    `Displaced: ${vault.displaced}`,
    `Members:   ${members.length}`,
    ...members.map((member) => `  ${memberLine(member)}`),
    `gc would:  ${vault.conflicts.length > 0 ? "do nothing" : describeGc(vault.gc)}`,
    ...vault.conflicts.map(
      (file) => `CONFLICT:  "${file}" may hold pushes that the vault lacks. Run git packhorse verify.`,
    ),
    ...(missingParts > 0 ? [`DAMAGE:    ${count(missingParts, "part")} missing. Run git packhorse verify.`] : []),
  ];
}

function describeGc(gc: VaultStatus["gc"]): string {
  const { mergesBundles, expiresHeads, dropsBytes, dropsLfsBytes, deletesParts, freesBytes, sparesBytes } = gc;
  const steps = [
    mergesBundles > 0 && `rewrite ${mergesBundles} bundles as one`,
    expiresHeads > 0 && `expire ${count(expiresHeads, "displaced head")}`,
    dropsBytes === null && "free the history that nothing else reaches (--download measures it)",
    dropsBytes && `free about ${formatBytes(dropsBytes)} of history that nothing else reaches`,
    dropsLfsBytes === null && "free any LFS files that no kept history reaches (--download measures them)",
    dropsLfsBytes && `free ${formatBytes(dropsLfsBytes)} of LFS files that no kept history reaches`,
    deletesParts > 0 && `free ${formatBytes(freesBytes)} in ${count(deletesParts, "unlisted part")}`,
    sparesBytes > 0 && `leave ${formatBytes(sparesBytes)} of recent unlisted parts for later`,
  ];
  return steps.filter(Boolean).join("; ") || "do nothing";
}
