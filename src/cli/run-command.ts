import { constants } from "node:os";
import { hasCode, InterruptedError, isPackhorseError, messageOf } from "../support/errors.js";
import { TerminalMonitor } from "./progress.js";

export interface CommandScope {
  /** Fires on Ctrl-C and its like, so that the command can clean up. */
  readonly signal: AbortSignal;
  readonly monitor: TerminalMonitor;
}

const CLEAN_UP_MS = 5000;

/** Runs a command to its exit code. A failure becomes one message; `PACKHORSE_DEBUG=1` adds where it came from. */
export async function runCommand(main: (scope: CommandScope) => Promise<number>): Promise<void> {
  const interruption = new AbortController();
  const monitor = new TerminalMonitor();
  let signalExit: number | undefined;
  for (const name of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    // One Ctrl-C arrives twice: from the terminal, and passed on by git.
    process.on(name, () => {
      signalExit = 128 + constants.signals[name];
      interruption.abort(new InterruptedError("ABORTED", "Interrupted."));
      setTimeout(() => process.exit(signalExit), CLEAN_UP_MS).unref();
    });
  }
  // A reader that has gone away is no reason for a stack trace.
  for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});
  try {
    process.exitCode = await main({ signal: interruption.signal, monitor });
  } catch (error) {
    process.exitCode = 1;
    if (signalExit === undefined) monitor.say(describeFailure(error));
    if (process.env.PACKHORSE_DEBUG && error instanceof Error)
      monitor.say(`${error.stack}\ncaused by: ${messageOf(error.cause)}`);
  }
  process.exitCode = signalExit ?? process.exitCode;
}

export function describeFailure(error: unknown): string {
  if (isPackhorseError(error)) return `${error.message} [${error.code}]`;
  if (hasCode(error, "ENOSPC", "EDQUOT"))
    return `The local disk is full (${messageOf(error)}). Free some space, then try again.`;
  return `${messageOf(error)}. Run again with PACKHORSE_DEBUG=1 to see where this arose.`;
}
