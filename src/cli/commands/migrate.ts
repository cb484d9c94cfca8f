import { Upkeep } from "../../index.js";
import { count, printable, shellWord } from "../../support/text.js";
import { remoteNameOf, remoteNames } from "../../transport/remote/config.js";
import { configOf } from "../../transport/remote/context.js";
import { type Call, type CommandSpec, describeLfs, EXIT, type Report } from "./command.js";
import { findLocal, optionsOf } from "./remote.js";

export const migrate: CommandSpec = {
  name: "migrate",
  operands: "<from> <to>",
  summary: "copy any repository into a new vault",
  description:
    "Copy every ref and HEAD, with all their history and Git LFS files, into a new vault, and verify the copy. The source may be " +
    "another tool's bucket, a git server, a local repository, a bundle or, if git-remote-gcrypt is installed, a " +
    "gcrypt:: remote, and is only read. It exits with 3 if someone pushed to the source meanwhile, or a sync service has left a conflicted copy there.",
  examples: [
    "migrate s3://bucket/project s3://bucket/vaults/project",
    "migrate origin dir:///media/usb/project",
    "migrate gcrypt::rsync://nas/project s3://bucket/project",
  ],
  run,
};

async function run(call: Call): Promise<Report> {
  const [source = "", target = ""] = call.operands;
  const local = await findLocal();
  const data = await Upkeep.migrate(local, source, target, optionsOf(call));
  const { from, to, encrypted, refs, lfs, missingLfsFiles, renamed, changed, conflicts } = data;
  const config = await configOf(local);
  const remoteName =
    remoteNameOf(config, source) ??
    remoteNames(config).find((name) => config.get(`remote.${name}.url`) === source) ??
    "origin";
  // It would send the new URL to gcrypt too.
  const vcs = `remote.${remoteName}.vcs`;
  const unset = config.get(vcs) === "gcrypt" ? `git config --unset ${shellWord(vcs)} && ` : "";
  const gaps = [
    ...(changed.length > 0
      ? [`The source changed meanwhile. Push these to the vault from a clone: ${changed.join(", ")}`]
      : []),
    ...conflicts.map(
      (file) =>
        `"${printable(file)}" in the source is a conflicted copy, whose pushes were not copied. Keep the source, and run git packhorse verify on it.`,
    ),
  ];
  const lines = [
    `Copied ${count(Object.keys(refs).length, "ref")}${lfs ? ` and ${describeLfs(lfs)}` : ""} from ${from} to ${to}, and verified the copy.`,
    ...Object.entries(renamed).map(([name, newName]) => `${name} is there as ${newName}.`),
    encrypted
      ? `To see who can read it: git packhorse members list ${shellWord(to)}`
      : "The vault is not encrypted, because gpg is set to false.",
    ...(missingLfsFiles
      ? [
          `Keep the source, since the copy lacks ${count(missingLfsFiles.length, "LFS file")}. To add what a server has, run git lfs fetch --all in a clone, and after the switch git lfs push --all ${shellWord(remoteName)}`,
        ]
      : []),
    ...gaps,
    ...(gaps.length > 0
      ? []
      : [
          `To switch a clone over: ${unset}git remote set-url ${shellWord(remoteName)} ${shellWord(to)}${lfs ? ` && git fetch ${shellWord(remoteName)}` : ""}`,
        ]),
  ];
  return { data, lines, exitCode: gaps.length > 0 ? EXIT.problem : EXIT.ok };
}
