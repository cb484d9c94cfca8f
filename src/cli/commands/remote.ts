import { runGit } from "../../git/run.js";
import { Repository, Upkeep, type UpkeepOptions } from "../../index.js";
import { hasCode, UsageError } from "../../support/errors.js";
import { shellWord } from "../../support/text.js";
import { spellForCommand } from "../../transport/remote/uri.js";
import { type Call, type CommandSpec, PASSPHRASE_HINT, type Report } from "./command.js";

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
    await using upkeep = await openRemote(call);
    return await work(upkeep, call);
  };
}

async function openRemote(call: Call): Promise<Upkeep> {
  try {
    return await Upkeep.open(await findLocal(), call.operands[0] ?? "", optionsOf(call));
  } catch (error) {
    if (!call.isAboutPassphrase || !hasCode(error, "INVALID_ARGUMENT")) throw error;
    const message = `The first argument names no remote. Give a name that git remote lists, or a URL. ${PASSPHRASE_HINT}`;
    throw new UsageError("INVALID_ARGUMENT", message);
  }
}

/** How to name the remote in a command that a message suggests. */
export function quoteRemote({ remoteName, uri }: Upkeep): string {
  return shellWord(remoteName ?? spellForCommand(uri));
}
