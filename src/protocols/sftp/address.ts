import { UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { URIish } from "../../transport/remote/uri.js";

export interface Address {
  /** `[user@]host`, as ssh takes it. */
  readonly destination: string;
  readonly port: number | null;
  /** Absolute, or relative to the folder in which the server starts. */
  readonly folder: string;
}

// ssh puts the host and the user into ProxyCommand and its like, which a shell runs.
const HOST = /^(?!-)[\p{L}\p{N}_.:%+-]+$/u;
const USER = /^(?!-)[\p{L}\p{N}_.@\\+=,#%-]+(?<!\\)$/u;

export function addressOf(uri: URIish): Address {
  const invalid = (reason: string): UsageError =>
    new UsageError("INVALID_URI", `The URL ${printable(String(uri))} is not valid: ${reason}.`);
  if (uri.pass !== null) throw invalid("it has a password. Leave that out, and ssh will ask for it");
  const host = (uri.host ?? "").replace(/^\[(.*)\]$/, "$1");
  const unusual = (what: string): UsageError =>
    invalid(`its ${what} starts with a dash or has a special character. An unusual one can be set in ~/.ssh/config`);
  if (!HOST.test(host)) throw unusual("host");
  if (uri.user !== null && !USER.test(uri.user)) throw unusual("user");
  if (/\p{Cc}/u.test(uri.path)) throw invalid("its path holds a line break or another control character");

  const names = uri.path.split("/").filter((name) => name !== "");
  if (names.some((name) => name === "." || name === "..")) throw invalid("write its path without . and ..");
  const isInHome = uri.path.startsWith("~");
  if (isInHome && names[0] !== "~") throw invalid("only /~/ stands for a home folder. Write another user's in full");
  return {
    destination: uri.user === null ? host : `${uri.user}@${host}`,
    port: uri.port,
    folder: isInHome ? names.slice(1).join("/") || "." : `/${names.join("/")}`,
  };
}
