import { runGit } from "../../git/run.js";
import { Repository, Upkeep, type UpkeepOptions } from "../../index.js";
import { hasCode } from "../../support/errors.js";
import { shellWord } from "../../support/text.js";
import { spellForCommand } from "../../transport/remote/uri.js";
import type { Call, CommandSpec, Report } from "./command.js";

/** The repository that the command runs in, if any. */
export async function findLocal(): Promise<Repository | null> {
  try {
    return await Repository.fromEnvironment({ env: process.env });
  } catch (error) {
    if (!hasCode(error, "NO_LOCAL_REPOSITORY")) throw error;
    // A repository that git refuses to open is not the same as none: its record of the remote would be passed over.
    const english = { env: { ...process.env, LC_ALL: "C" } };
    const { stderr } = await runGit(english, ["rev-parse", "--git-dir"], { accept: [128] });
    if (/not a git repository/i.test(stderr)) return null;
    throw error;
  }
}

export function optionsOf({ signal, monitor }: Call): UpkeepOptions {
  return { signal, monitor, plugins: true };
}

/** Makes a command's `run` out of work on the remote that its first operand names. */
export function onRemote(work: (upkeep: Upkeep, call: Call) => Promise<Report>): CommandSpec["run"] {
  return async (call: Call): Promise<Report> => {
    await using upkeep = await Upkeep.open(await findLocal(), call.operands[0] ?? "", optionsOf(call));
    return await work(upkeep, call);
  };
}

/** How to name the remote in a command that a message suggests. */
export function quoteRemote({ remoteName, uri }: Upkeep): string {
  return shellWord(remoteName ?? spellForCommand(uri));
}
