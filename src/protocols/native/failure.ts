import type { PackhorseError } from "../../support/errors.js";
import type { ProgramExit } from "../../support/process.js";
import { splitLines } from "../../support/text.js";
import { NotSupportedError, StorageError, TransportError } from "../../transport/errors.js";
import type { URIish } from "../../transport/uri.js";

const BOILERPLATE = /^(?:fatal: Could not read from remote|Please make sure you have|and the repository exists)/;
const NOT_ALLOWED = /transport '\w+' not allowed|Protocol "?\w+"? not supported or disabled/;
const UNSUPPORTED = /does not support|dumb http transport/;
const DENIED =
  /Authentication failed|could not read (?:Username|Password)|Permission denied|returned error: 40[13]|Host key verification/;
const MISSING = /not appear to be a git repository|not a git repository|[Rr]epository (?:.* )?not (?:found|exported)/;
const UNREACHABLE =
  /Could not resolve|unable to (?:connect|look up)|Failed to connect|Couldn't connect|connect to host/;

/** Turns the last words of a command that could not talk to a server into a typed error. */
export function explainFailure(uri: URIish, { code, stderr }: ProgramExit): PackhorseError {
  const lines = splitLines(stderr).filter((line) => !BOILERPLATE.test(line));
  const words = lines.slice(-6).join("; ").replaceAll("fatal: ", "") || `it ended with ${code ?? "a signal"}`;
  const say = (what: string, next: string): string => `${uri} ${what} (${words}). ${next}`;
  if (NOT_ALLOWED.test(words)) {
    return new NotSupportedError("NOT_SUPPORTED", say("is not allowed", "Check git config protocol.allow."));
  }
  if (UNSUPPORTED.test(words)) {
    return new NotSupportedError("NOT_SUPPORTED", say("cannot do that", "Leave that option out."));
  }
  if (DENIED.test(words)) return new StorageError("ACCESS_DENIED", say("denied access", "Check your credentials."));
  if (MISSING.test(words)) {
    return new TransportError("NO_REMOTE_REPOSITORY", say("offers no such repository", "Check the URL."));
  }
  if (UNREACHABLE.test(words)) {
    return new StorageError("UNREACHABLE", say("cannot be reached", "Check the URL and the network."));
  }
  return new TransportError("REMOTE_FAILED", say("failed", "Check that git ls-remote works there, and try again."));
}
