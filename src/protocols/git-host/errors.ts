import { NotSupportedError, type PackhorseError, StorageError } from "../../support/errors.js";
import type { ProgramExit } from "../../support/process.js";
import { splitLines } from "../../support/text.js";
import { settingName } from "../../transport/remote/settings.js";
import { classifyFailure, type FailureKind, lastWords } from "../native/failure.js";
import type { Location } from "./location.js";

/** A hook may explain itself at length, and give its reason first or last. */
const LINES_AT_EACH_END = 10;
const MAX_LINE_LENGTH = 300;
/** Forges frame their messages with such lines. */
const DECORATION = /^(?:error:)?[\s=*-]*$/i;

const HOOK_DECLINED = /hook declined/;
const TOO_LARGE = /exceeds maximum allowed size|HTTP 413|error: 413|too large|size limit/i;
const NO_SPACE = /No space left|quota exceeded/i;
const BRANCH_LOCKED = /stale info|cannot lock ref|failed to (?:lock|update ref)|incorrect old value|already exists/i;
const NAME_TAKEN = /exists; cannot create/;
const HOST_KEY = /Host key verification failed/;
const MISSING_ON_GITLAB = /project you were looking for could not be found/;
const SSH_CUT = /_exchange_identification|^Connection (?:closed|reset|timed out|to \S+ closed)|^client_loop: /;
/** The host has ended the talk before it listed its refs, so nothing was sent. */
const TURNED_AWAY = /^fatal: (?:Could not read from remote repository|remote error: )/m;

/** How a push has failed. */
interface PushExit extends ProgramExit {
  /** git's verdict on the branch, if the host gave one. */
  readonly refusal: string | undefined;
  /** Whether the push would have replaced the branch's history. */
  readonly isForced: boolean;
}

/** Why a fetch or a push failed, in the words of git and the host. */
export function explainFailure(location: Location, exit: ProgramExit): PackhorseError {
  const say = (what: string, next: string): string => `${location.uri} ${what} (${quote(exit)}). ${next}`;
  const check = "Check that git ls-remote works on the URL without packhorse::";
  switch (causeOf(exit)) {
    case "not-allowed":
      return new NotSupportedError("NOT_SUPPORTED", say("is not allowed", "Check git config protocol.allow."));
    case "unsupported":
      return new NotSupportedError("NOT_SUPPORTED", say("cannot hold a vault", "Use its ssh or smart HTTP URL."));
    case "denied":
      return new StorageError(
        "ACCESS_DENIED",
        HOST_KEY.test(exit.stderr)
          ? say("is not trusted by ssh", "Connect to the host once with ssh, and check the key that it shows.")
          : say("denied access", "Check your ssh key, password or token, and its rights in that repository."),
      );
    case "missing":
      return new StorageError(
        "STORE_NOT_FOUND",
        say("is no repository that you can see", "Check the URL and your login, or create the repository on the host."),
      );
    case "unreachable":
      return new StorageError("UNREACHABLE", say("cannot be reached", "Check the URL and the network."));
    case "other":
      return new StorageError("STORE_FAILED", say("failed", `${check}, and try again.`));
  }
}

export function explainFailedPush(location: Location, exit: PushExit): PackhorseError {
  const { uri, branch, push } = location;
  const { refusal, isForced } = exit;
  const words = quote({ ...exit, stderr: `${exit.stderr}${refusal ?? ""}\n` });
  const lowerLimit = `git config ${settingName(push.context.remoteName, "pushLimit")} SIZE`;
  if (TOO_LARGE.test(gitsWords(exit)))
    return new StorageError("STORE_FULL", `${uri} refused a push (${words}). To send smaller ones, run: ${lowerLimit}`);
  if (NO_SPACE.test(gitsWords(exit))) {
    const next = "Make room on the host, or run git packhorse gc.";
    return new StorageError("STORE_FULL", `${uri} has no room (${words}). ${next}`);
  }
  if (refusal !== undefined) {
    const next = isForced
      ? `To free the space, allow force pushes to the branch ${branch} on the host, and run gc again.`
      : `Have the host allow your pushes to the branch ${branch}, or name another with #BRANCH at the end of the URL.`;
    return new StorageError("ACCESS_DENIED", `${uri} refused a ${isForced ? "forced " : ""}push (${words}). ${next}`);
  }
  if (causeOf(exit) !== "other") return explainFailure(location, exit);
  // Reading has just worked, and each host has words of its own for a login that may do no more.
  if (TURNED_AWAY.test(exit.stderr)) {
    const next = "Check that your login may push to that repository.";
    return new StorageError("ACCESS_DENIED", `${uri} refused a push (${words}). ${next}`);
  }
  const next = `Try again. If the host cuts off large pushes, run: ${lowerLimit}`;
  return new StorageError("STORE_FAILED", `A push to ${uri} failed (${words}). ${next}`);
}

/** Whether the host's words point to another push that is just landing. */
export function isContention(exit: PushExit): boolean {
  return BRANCH_LOCKED.test(gitsWords(exit)) && !NAME_TAKEN.test(exit.stderr);
}

/** What may be searched for a cause. A hook can say anything. */
function gitsWords({ stderr, refusal = "" }: PushExit): string {
  return HOOK_DECLINED.test(refusal) ? "" : `${stderr}${refusal}`;
}

/** The last line that names a cause decides, since a banner or a warning may come before it. */
function causeOf({ stderr }: ProgramExit): FailureKind {
  const classify = (line: string): FailureKind =>
    MISSING_ON_GITLAB.test(line) ? "missing" : SSH_CUT.test(line) ? "unreachable" : classifyFailure(line);
  return (
    splitLines(stderr)
      .map(classify)
      .findLast((kind) => kind !== "other") ?? "other"
  );
}

function quote(exit: ProgramExit): string {
  const lines = splitLines(exit.stderr).flatMap((line) =>
    DECORATION.test(line) ? [] : line.slice(0, MAX_LINE_LENGTH),
  );
  if (lines.length > 2 * LINES_AT_EACH_END) lines.splice(LINES_AT_EACH_END, lines.length - 2 * LINES_AT_EACH_END, "…");
  return lastWords({ ...exit, stderr: lines.join("\n") }, lines.length);
}
