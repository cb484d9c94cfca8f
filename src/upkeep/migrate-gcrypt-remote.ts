// Which gcrypt remote the FROM of migrate stands for, and how its URL may be shown.
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import type { GitConfig } from "../git/config.js";
import type { Repository } from "../git/repository.js";
import { UsageError } from "../support/errors.js";
import { remoteNameOf, remoteNames, resolveUrls } from "../transport/remote/config.js";
import { baseFolderOf } from "../transport/remote/context.js";
import { looksLikeToken, URIish, withoutInnerLogin } from "../transport/remote/uri.js";

export const GCRYPT_PREFIX = "gcrypt::";

/** gcrypt reaches these with curl, rsync and rclone. It gives any other URL to git. */
const FILE_BACKEND = /^(?:sftp|rsync|rclone):\/\//;
/** git runs git-remote-NAME for `NAME::…`, and for `NAME://…` unless it knows that scheme itself. */
const OTHER_HELPER = /^(?:[\w+.-]*::|(?!(?:ssh|git\+ssh|ssh\+git|git|https?|ftps?|file):\/\/)[\w+.-]+:\/\/)/;
const RELATIVE_PATH = /^(?![/~])[^:/]+(?:\/|$)/;

export interface GcryptRemote {
  /** What follows `gcrypt::`. It may hold a password. */
  readonly address: string;
  /** The whole URL, only for showing. */
  readonly uri: URIish;
  /** The remote whose settings apply: the one that was named, or else one that has this URL. */
  readonly name: string | undefined;
  /** Where the helper runs, and so where a relative path starts. */
  readonly cwd: string;
  /** Its folder on this machine or an SFTP server, if it has one. */
  readonly folder: URIish | null;
}

/** Null for any other kind of source. */
export function findGcryptRemote(
  local: Repository | null,
  config: GitConfig,
  from: string | URIish,
): GcryptRemote | null {
  const given = addressOf(config, from);
  if (given === null) return null;
  const named = typeof from === "string" ? remoteNameOf(config, from) : undefined;
  const [, location = "", fragment = ""] = /^(.*?)(#[^#]*)?$/s.exec(given) ?? [];
  const target = location.replace(/^gitception:\/\//, "");
  requireSafe(config, target, fragment);
  const isRelative = RELATIVE_PATH.test(target);
  const cwd = isRelative && named === undefined ? process.cwd() : baseFolderOf(local);
  const path = isRelative || target.startsWith("/") ? resolve(cwd, target) : null;
  // gcrypt takes every relative path for a git repository, and so would not find a folder of its own files.
  const isPlainFolder = path && existsSync(path) && !["HEAD", ".git"].some((file) => existsSync(join(path, file)));
  return {
    address: isRelative && isPlainFolder ? path + fragment : given,
    uri: asText(GCRYPT_PREFIX + withoutSecrets(given, given)),
    name: named ?? remoteNames(config).find((name) => isSameAddress(addressOf(config, name), given)),
    cwd,
    folder: path ? asText(path) : target.startsWith("sftp://") ? URIish.parse(target) : null,
  };
}

/** `remote.NAME.gcrypt-KEY`, or else `gcrypt.KEY`. As for gcrypt, an empty value is none. */
export function readGcryptSetting(config: GitConfig, { name }: GcryptRemote, key: string): string | undefined {
  const keys = [`gcrypt.${key}`, ...(name === undefined ? [] : [`remote.${name}.gcrypt-${key}`])];
  return keys.flatMap((one) => config.getAll(one).filter((value) => value !== "")).at(-1);
}

/** gcrypt repeats its URL in full, with any login, and with the options of an rclone connection string. */
export function withoutSecrets(line: string, address: string): string {
  const login = /:\/\/([^/]*)@/.exec(address)?.[1] ?? "";
  const options = /^rclone:\/\/:?[^:,]*(,(?:"[^"]*"|'[^']*'|[^:])*)/.exec(address)?.[1] ?? "";
  const strip = (text: string): string => withoutInnerLogin(text.replaceAll(options, ""));
  // A short word that is not in a URL is left, as it may be any word.
  const words = [...login.split(":"), ...options.split(/,\w+=|["']/)];
  const tokens = words.filter((word) => looksLikeToken(word) && !strip(address).includes(word));
  return tokens.reduce((rest, token) => rest.replaceAll(token, "***"), strip(line));
}

function addressOf(config: GitConfig, from: string | URIish): string | null {
  const [url = ""] = typeof from === "string" ? resolveUrls(config, from).FETCH : [from.toPrivateString()];
  if (url.startsWith(GCRYPT_PREFIX)) return url.slice(GCRYPT_PREFIX.length);
  return typeof from === "string" && config.get(`remote.${from}.vcs`) === "gcrypt" ? url : null;
}

function isSameAddress(left: string | null, right: string): boolean {
  const placeOf = (address: string): string => withoutInnerLogin(address).replace(/\/+(?=#|$)/, "");
  return left !== null && placeOf(left) === placeOf(right);
}

/** gcrypt puts the location on other programs' command lines as it is. */
function requireSafe(config: GitConfig, location: string, fragment: string): void {
  const refuse = (reason: string): never => {
    throw new UsageError("INVALID_URI", `The ${GCRYPT_PREFIX} URL is not valid: ${reason}.`);
  };
  if (location === "") refuse("it names no place. Write it as git remote -v shows it");
  if (/\p{Cc}/u.test(location)) refuse("it holds a line break or another control character");
  // gcrypt would cut the password there, and show its start as a host and port.
  if (/:\/\/[^/]*$/.test(location) && fragment.includes("@")) refuse("in a password, write # as %23");
  if (location.replace(FILE_BACKEND, "").startsWith("-")) refuse("its host or path may not start with a dash");
  if (FILE_BACKEND.test(location)) return;
  const [url = ""] = resolveUrls(config, location).FETCH;
  if (OTHER_HELPER.test(url) || config.get(`remote.${location}.vcs`) !== undefined) {
    refuse("it leads to a further remote helper, which migrate does not run. Migrate from a git clone --mirror of it");
  }
}

/** gcrypt's addresses, such as `rsync://host:path`, are not all URLs that could be parsed. */
function asText(path: string): URIish {
  return URIish.parse(".").with({ path });
}
