import { remoteLabel } from "../../layouts/shared/context.js";
import { describeRecovery, reportConflicts } from "../../layouts/vault/conflicts/report.js";
import { verifyVault } from "../../layouts/vault/upkeep/verify.js";
import { formatBytes, shellWord } from "../../support/text.js";
import { type Call, type CommandSpec, count, EXIT, type Report } from "./command.js";
import { withSite } from "./remote.js";

export const verify: CommandSpec = {
  name: "verify",
  operands: "<remote>",
  summary: "download everything and prove the vault whole",
  description:
    "Check the manifest's signatures and every part's hash, rebuild the history in an empty temporary repository, " +
    "and run git fsck there. It lists all damage, and exits with 3 if there is any, or if a sync service's conflicted " +
    "copy may hold something that the vault lacks.",
  examples: ["verify origin", "verify s3://bucket/project --json"],
  run: (call: Call): Promise<Report> =>
    withSite(call.operands[0] ?? "", call, async (site) => {
      const verdict = await verifyVault(site);
      const { damage, notes, checked } = verdict;
      const { conflicts, recovery } = await reportConflicts(site);
      const whole = damage.length === 0 && !conflicts.some(({ unresolved }) => unresolved);
      const lines = [
        ...notes.map((note) => `note: git fsck: ${note}`),
        ...damage.map(({ code, message }) => `damage: ${message} [${code}]`),
        ...conflicts.map(({ unresolved, message }) => `${unresolved ? "conflict" : "note"}: ${message}`),
      ];
      if (recovery) lines.push(describeRecovery(recovery));
      else if (checked && (whole || damage.length > 0)) {
        const { refs, displaced, parts, bytes } = checked;
        lines.push(
          whole
            ? `The vault is whole: ${count(refs, "ref")}, ${count(displaced, "displaced head")}, ${count(parts, "part")}, ${formatBytes(bytes)}.`
            : `The vault is damaged. In a clone that has the history, run: git packhorse repair ${shellWord(remoteLabel(site))}`,
        );
      }
      return { data: { whole, ...verdict, conflicts, recovery }, lines, exitCode: whole ? EXIT.ok : EXIT.problem };
    }),
};
