import { noteFullDisk } from "../../git/full-disk.js";
import {
  GitError,
  NotSupportedError,
  type PackhorseError,
  StorageError,
  TransportError,
} from "../../support/errors.js";
import type { Environment, ProgramExit } from "../../support/process.js";
import { splitLines } from "../../support/text.js";
import type { URIish } from "../../transport/remote/uri.js";

const BOILERPLATE = /^(?:fatal: Could not read from remote|Please make sure you have|and the repository exists)/;
const NOT_ALLOWED = /transport '\w+' not allowed|Protocol "?\w+"? not supported or disabled/;
const UNSUPPORTED =
  /does not support|dumb http transport|invalid filter-spec|filter '.*' not supported|tree filter allows max depth/;
const DENIED =
  /Authentication failed|could not read (?:Username|Password)|Permission denied|returned error: 40[13]|Host key verification/;
const MISSING = /not appear to be a git repository|not a git repository|[Rr]epository (?:.* )?not (?:found|exported)/;
const UNREACHABLE =
  /Could not resolve|unable to (?:connect|look up)|Failed to connect|Couldn't connect|connect to host/;

export type FailureKind = "not-allowed" | "unsupported" | "denied" | "missing" | "unreachable" | "other";

export function classifyFailure(words: string): FailureKind {
  if (NOT_ALLOWED.test(words)) return "not-allowed";
  if (UNSUPPORTED.test(words)) return "unsupported";
  if (DENIED.test(words)) return "denied";
  if (MISSING.test(words)) return "missing";
  return UNREACHABLE.test(words) ? "unreachable" : "other";
}

/** Turns the last words of a command that could not talk to a server into a typed error. */
export function explainFailure(uri: URIish, exit: ProgramExit): PackhorseError {
  const words = lastWords(exit);
  const say = (what: string, next: string): string => `${uri} ${what} (${words}). ${next}`;
  switch (classifyFailure(words)) {
    case "not-allowed":
      return new NotSupportedError("NOT_SUPPORTED", say("is not allowed", "Check git config protocol.allow."));
    case "unsupported":
      return new NotSupportedError("NOT_SUPPORTED", say("cannot do that", "Leave that option out."));
    case "denied":
      return new StorageError("ACCESS_DENIED", say("denied access", "Check your credentials."));
    case "missing":
      return new TransportError("NO_REMOTE_REPOSITORY", say("offers no such repository", "Check the URL."));
    case "unreachable":
      return new StorageError("UNREACHABLE", say("cannot be reached", "Check the URL and the network."));
    case "other":
      return new TransportError("REMOTE_FAILED", say("failed", "Check that git ls-remote works there, and try again."));
  }
}

/** The error of a fetch that failed because this machine had no room for the pack, which is not the server's fault. */
export async function explainFullDisk(exit: ProgramExit, env: Environment): Promise<GitError | null> {
  // When it is the server that stops, perhaps with a full disk of its own, index-pack runs out of input.
  if (!exit.stderr.includes("index-pack") || exit.stderr.includes("early EOF")) return null;
  const words = lastWords(exit);
  const note = await noteFullDisk(words, env.GIT_OBJECT_DIRECTORY, env);
  return note ? new GitError("GIT_FAILED", `git fetch failed: ${words}.${note}`) : null;
}

export function lastWords({ code, stderr }: ProgramExit, maxLines = 6): string {
  const lines = splitLines(stderr).filter((line) => !BOILERPLATE.test(line));
  return lines.slice(-maxLines).join("; ").replaceAll("fatal: ", "") || `it ended with ${code ?? "a signal"}`;
}
