import { count, formatBytes } from "../../support/text.js";
import { type CommandSpec, describeCaches, EXIT } from "./command.js";
import { onRemote, quoteRemote } from "./remote.js";

export const verify: CommandSpec = {
  name: "verify",
  operands: "<remote>",
  summary: "download everything and prove the vault whole",
  description:
    "Check the manifest's signatures and every part's hash, rebuild the history in an empty temporary repository, " +
    "and run git fsck there. Check every LFS file, and note pointers that have none. It lists all damage, and exits with 3 if there is any, or if a sync service's conflicted " +
    "copy may hold something that the vault lacks.",
  examples: ["verify origin", "verify s3://bucket/project --json"],
  run: onRemote(async (upkeep) => {
    const data = await upkeep.verify();
    const { whole, damage, notes, checked, conflicts, recovery } = data;
    const lines = [
      ...notes.map((note) => `note: ${/^(?:error|warning) in /.test(note) ? "git fsck: " : ""}${note}`),
      ...damage.map(({ code, message }) => `damage: ${message} [${code}]`),
      ...conflicts.map(({ unresolved, message }) => `${unresolved ? "conflict" : "note"}: ${message}`),
    ];
    if (recovery) lines.push(`To bring that into the vault, wait until syncing has finished, then run: ${recovery}`);
    else if (checked && (whole || damage.length > 0)) {
      const { refs, displaced, parts, bytes, lfs } = checked;
      if (whole && checked.caches) lines.push(`Checked ${describeCaches(checked.caches)}.`);
      lines.push(
        whole
          ? `The vault is whole: ${count(refs, "ref")}, ${count(displaced, "displaced head")}, ${lfs ? `${count(lfs.files, "LFS file")}, ` : ""}${count(parts, "part")}, ${formatBytes(bytes)}.`
          : `The vault is damaged. In a clone that has the history, run: git packhorse repair ${quoteRemote(upkeep)}`,
      );
    }
    return { data, lines, exitCode: whole ? EXIT.ok : EXIT.problem };
  }),
};
