import { homedir } from "node:os";
import { resolve } from "node:path";
import { UsageError } from "../../support/errors.js";
import { expandHome } from "../../support/paths.js";
import { spellForCommand, URIish } from "./uri.js";

export const HELPER_PREFIX = "packhorse::";

/** The schemes that git finds a helper for by itself. */
const HELPER_SCHEMES = ["s3", "amazon-s3"];

/** What git itself carries. Behind the prefix, such a URL names a vault on a git host. */
export const GIT_SCHEMES: readonly string[] = ["ssh", "git+ssh", "ssh+git", "https", "http", "git", "file"];

/** What git or the SDK would carry in plaintext, and a vault cannot lie on. */
const PLAIN_SCHEME = /^(?:ssh|git\+ssh|ssh\+git|git|https?|ftps?|file|bundle)$/i;

/** A store's URL that has lost a slash reads as `host:path`. Nobody means a host by these names. */
const MISTYPED_URL = /^(?:dir|s3|amazon-s3|sftp|ssh|https?|bundle):(?!\/\/)|^[\w+.-]+::|^\s/i;

/**
 * The URL that `packhorse::ADDRESS` stands for; the prefix may be left out, as git does when it starts the helper.
 * Whoever types this form expects encryption, so the result is never a URL that git's own transports would take.
 * @param baseFolder where a relative path starts
 */
export function unwrapHelperUrl(text: string, baseFolder: string, home: string = homedir()): URIish {
  const address = withoutHelperPrefix(text);
  if (address === "") {
    const message = `${HELPER_PREFIX} names no place. Write ${HELPER_PREFIX}dir:///PATH, or s3://BUCKET/PREFIX`;
    throw new UsageError("INVALID_URI", message);
  }
  const uri = URIish.parse(address);
  if (uri.scheme === null && uri.host === null) {
    return uri.with({ scheme: "dir", path: resolve(baseFolder, expandHome(uri.path, home)) });
  }
  if (uri.scheme === null ? !MISTYPED_URL.test(address) : GIT_SCHEMES.includes(uri.scheme))
    return uri.with({ scheme: HELPER_PREFIX + (uri.scheme ?? "") });
  if (uri.scheme !== null && !PLAIN_SCHEME.test(uri.scheme)) return uri;
  throw new UsageError(
    "INVALID_URI",
    `${HELPER_PREFIX}${URIish.forDisplay(uri)} names no place for a vault. After ${HELPER_PREFIX}, write a git host's ` +
      "URL such as git@HOST:PATH or https://HOST/PATH, or dir:///PATH, sftp://HOST/PATH or s3://BUCKET/PREFIX.",
  );
}

export function withoutHelperPrefix(url: string): string {
  return url.startsWith(HELPER_PREFIX) ? url.slice(HELPER_PREFIX.length) : url;
}

/** A store's URL as git takes it. */
export function gitUrlOf(uri: URIish): string {
  return `${helperPrefixFor(uri.scheme ?? "")}${spellForCommand(URIish.forDisplay(uri))}`;
}

export function helperPrefixFor(scheme: string): string {
  return HELPER_SCHEMES.includes(scheme) || scheme.startsWith(HELPER_PREFIX) ? "" : HELPER_PREFIX;
}

/** Whether git hands this URL to one of our helpers. */
export function isHelperUrl(url: string): boolean {
  return url.startsWith(HELPER_PREFIX) || HELPER_SCHEMES.some((scheme) => url.startsWith(`${scheme}://`));
}
