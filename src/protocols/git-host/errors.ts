import { NotSupportedError, type PackhorseError, StorageError } from "../../support/errors.js";
import type { ProgramExit } from "../../support/process.js";
import { settingName } from "../../transport/remote/settings.js";
import { classifyFailure, lastWords } from "../native/failure.js";
import type { Location } from "./location.js";

/** A hook may explain itself at length. */
const MAX_LINES = 20;
const TOO_LARGE = /exceeds maximum allowed size|HTTP 413|error: 413|too large|size limit/i;
const NO_SPACE = /No space left|quota/i;

/** Why a fetch or a push failed, in the words of git and the host. */
export function explainFailure(location: Location, exit: ProgramExit): PackhorseError {
  const words = lastWords(exit, MAX_LINES);
  const say = (what: string, next: string): string => `${location.uri} ${what} (${words}). ${next}`;
  const check = "Check that git ls-remote works on the URL without packhorse::";
  switch (classifyFailure(words)) {
    case "not-allowed":
      return new NotSupportedError("NOT_SUPPORTED", say("is not allowed", "Check git config protocol.allow."));
    case "unsupported":
      return new NotSupportedError("NOT_SUPPORTED", say("cannot hold a vault", "Use its ssh or smart HTTP URL."));
    case "denied":
      return new StorageError(
        "ACCESS_DENIED",
        say("denied access", "Check your ssh key, password or token, and its rights in that repository."),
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

/**
 * @param refusal git's verdict on the branch, if the host gave one
 * @param isForced whether the push would have replaced the branch's history
 */
export function explainFailedPush(
  location: Location,
  exit: ProgramExit,
  { refusal, isForced }: { refusal: string | undefined; isForced: boolean },
): PackhorseError {
  const { uri, branch, push } = location;
  const words = lastWords({ ...exit, stderr: `${exit.stderr}${refusal ?? ""}\n` }, MAX_LINES);
  if (TOO_LARGE.test(words)) {
    const command = `git config ${settingName(push.context.remoteName, "pushLimit")} SIZE`;
    return new StorageError("STORE_FULL", `${uri} refused a push (${words}). To send smaller ones, run: ${command}`);
  }
  if (NO_SPACE.test(words)) {
    const next = "Make room on the host, or run git packhorse gc.";
    return new StorageError("STORE_FULL", `${uri} has no room (${words}). ${next}`);
  }
  if (refusal === undefined) return explainFailure(location, exit);
  const next = isForced
    ? `To free the space, allow force pushes to the branch ${branch} on the host, and run gc again.`
    : `Have the host allow your pushes to the branch ${branch}, or name another with #BRANCH at the end of the URL.`;
  return new StorageError("ACCESS_DENIED", `${uri} refused a ${isForced ? "forced " : ""}push (${words}). ${next}`);
}
