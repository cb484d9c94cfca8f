// Which ssh to run, chosen as git chooses it.
import { NotSupportedError } from "../../support/errors.js";
import { shellWord } from "../../support/text.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { Address } from "./address.js";

export interface SshCommand {
  readonly program: string;
  readonly args: readonly string[];
}

/** What a config may ask for the sake of logins, and what would break a transfer or lend the server more than it needs. */
const OPENSSH_OPTIONS = [
  "ClearAllForwardings=yes",
  "ForwardAgent=no",
  "ForwardX11=no",
  "PermitLocalCommand=no",
  "RemoteCommand=none",
  "RequestTTY=no",
].map((option) => `-o${option}`);

const SHELL = process.platform === "win32" ? "sh" : "/bin/sh";

export function sshCommandFor(address: Address, { env, config }: Pick<RemoteContext, "env" | "config">): SshCommand {
  const line = env.GIT_SSH_COMMAND || config.get("core.sshCommand");
  const program = line ? firstWord(line) : env.GIT_SSH || "ssh";
  const chosen = env.GIT_SSH_VARIANT ?? config.get("ssh.variant") ?? "auto";
  const args = argumentsFor(chosen === "auto" ? variantOf(program) : chosen, address);
  // The shell reads only the user's own command. The URL's parts reach it as arguments.
  return line ? { program: SHELL, args: ["-c", `${line} "$@"`, program, ...args] } : { program, args };
}

/** A command with which the user can try the same login. */
export function trialCommandFor({ destination, port }: Address): string {
  const bracketed = destination.replace(/[^@]*:[^@]*$/, "[$&]");
  return `sftp ${port === null ? "" : `-P ${port} `}${shellWord(bracketed)}`;
}

function firstWord(line: string): string {
  return (/(?:"[^"]*"|'[^']*'|\\.|\S)+/.exec(line)?.[0] ?? "").replace(/["']/g, "");
}

/** Any other program is taken for a wrapper of OpenSSH: without options, it could not ask for SFTP at all. */
function variantOf(program: string): string {
  return /(?:^|[\\/])(plink|tortoiseplink)(?:\.exe)?$/i.exec(program)?.[1]?.toLowerCase() ?? "ssh";
}

function argumentsFor(variant: string, { destination, port }: Address): string[] {
  if (variant === "simple") {
    throw new NotSupportedError(
      "NOT_SUPPORTED",
      "The ssh variant simple takes no options, so it cannot ask for SFTP. Set ssh.variant or GIT_SSH_VARIANT to ssh or plink.",
    );
  }
  const portAs = (flag: string): string[] => (port === null ? [] : [flag, String(port)]);
  if (!["plink", "putty", "tortoiseplink"].includes(variant))
    return [...OPENSSH_OPTIONS, ...portAs("-p"), "-s", "--", destination, "sftp"];
  return [...(variant === "tortoiseplink" ? ["-batch"] : []), ...portAs("-P"), "-s", destination, "sftp"];
}
