import { StorageError } from "../../support/errors.js";
import type { ProgramExit } from "../../support/process.js";
import { printable } from "../../support/text.js";

export const STATUS = { ok: 0, end: 1, failure: 4, badMessage: 5, unsupported: 8 } as const;

/** Later versions added the last three, and some servers send them in version 3. */
const SYSTEM_CODES: Readonly<Record<number, string>> = {
  2: "ENOENT",
  3: "EACCES",
  10: "ENOENT",
  14: "ENOSPC",
  15: "EDQUOT",
};
const MAX_QUOTE = 600;

/** The server's no to one request. Its `code` is Node's for the same case, so that both kinds of folder read alike. */
export class Refusal extends Error {
  readonly status: number;
  readonly code: string | undefined;
  /** What the server's disk showed just after a failure for which it gave no reason. */
  disk?: "full" | "read-only";

  constructor(status: number, words: string) {
    super(quote(words) || `status ${status}`);
    this.status = status;
    this.code = SYSTEM_CODES[status];
  }
}

export function hasStatus(error: unknown, ...statuses: number[]): error is Refusal {
  return error instanceof Refusal && statuses.includes(error.status);
}

/** For `catch`: a refusal becomes null, and a lost connection is still thrown. */
export function nullIfRefused(error: unknown): null {
  if (error instanceof Refusal) return null;
  throw error;
}

/** @param action what was being done, to follow "Cannot" */
export function explain(cause: unknown, action: string): unknown {
  if (!(cause instanceof Refusal)) return cause;
  const failure = (code: StorageError["code"], next: string): StorageError =>
    new StorageError(code, `Cannot ${printable(action)}: the server says "${cause.message}". ${next}`, { cause });
  if (cause.disk === "full" || cause.code === "ENOSPC" || cause.code === "EDQUOT")
    return failure("STORE_FULL", "Its disk is full. Free some space, then try again.");
  if (cause.disk === "read-only") return failure("ACCESS_DENIED", "Its disk is read-only. Check how it is mounted.");
  if (cause.code === "EACCES")
    return failure("ACCESS_DENIED", "Check the permissions of the folder and the account. The home folder is /~/.");
  if (cause.status === STATUS.failure)
    return failure("STORE_FAILED", "Check the free space and the quota there, and the server's log.");
  return failure("STORE_FAILED", "Check the path, and the server's log.");
}

const NO_SUBSYSTEM = /subsystem request failed|refused to start a shell\/command/i;
const HOST_KEY = /Host key verification failed|host key is not cached/i;
const DENIED =
  /Permission denied \(|Permission denied, please|Too many authentication failures|No supported authentication|Access denied/i;
const UNREACHABLE =
  /Could not resolve|connect to host|Connection (?:refused|reset|closed|timed out)|closed by remote|Broken pipe|exchange_identification|Network error|Host does not exist|forwarding failed/i;

/** Why ssh ended before SFTP began. `trial` is a command that tries the same login. */
export function explainLogin(server: string, trial: string, exit: ProgramExit): StorageError {
  const failure = (code: StorageError["code"], what: string, next: string): StorageError =>
    new StorageError(code, `${what} (${lastWords(exit)}). ${next}`);
  const tryIt = `Check that this works: ${trial}`;
  const { code, stderr } = exit;
  if (NO_SUBSYSTEM.test(stderr))
    return failure("STORE_FAILED", `${server} does not offer SFTP`, "Turn it on there: Subsystem sftp internal-sftp");
  if (HOST_KEY.test(stderr))
    return failure("ACCESS_DENIED", `ssh does not trust the key of ${server}`, `Verify the key. ${tryIt}`);
  if (DENIED.test(stderr))
    return failure("ACCESS_DENIED", `${server} denied the login`, `Check the user and the key. ${tryIt}`);
  if (UNREACHABLE.test(stderr))
    return failure("UNREACHABLE", `${server} cannot be reached`, "Check the URL and the network.");
  if (code === 126 || code === 127) {
    const next = "Install OpenSSH, and check GIT_SSH_COMMAND, core.sshCommand, GIT_SSH and the server's Subsystem.";
    return failure("STORE_FAILED", `ssh, or the SFTP program of ${server}, cannot be run`, next);
  }
  return failure("STORE_FAILED", `ssh ended before ${server} began SFTP`, tryIt);
}

export function connectionLost(server: string, exit: ProgramExit): StorageError {
  return new StorageError("UNREACHABLE", `The connection to ${server} was cut (${lastWords(exit)}). Try again.`);
}

export function textBeforeSftp(server: string, output: Buffer): StorageError {
  const text = quote(output.toString().split("\0", 1)[0] ?? "");
  return new StorageError(
    "STORE_FAILED",
    `${server} printed "${text}" in place of starting SFTP. If a login script prints that, have it print only on ` +
      "a terminal, or set this on the server: Subsystem sftp internal-sftp",
  );
}

export function brokenProtocol(server: string, finding: string): StorageError {
  return new StorageError("STORE_FAILED", `${server} sent ${finding}, which SFTP does not allow. Check the server.`);
}

function lastWords({ code, stderr }: ProgramExit): string {
  const lines = stderr.split(/[\r\n]+/).filter((line) => /\w/.test(line));
  return lines.slice(-5).map(quote).join("; ") || `ssh ended with ${code ?? "a signal"}`;
}

function quote(text: string): string {
  return printable(text.slice(0, MAX_QUOTE).trim().replace(/\s+/g, " "));
}
