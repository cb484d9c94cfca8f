import { homedir } from "node:os";
import { resolve } from "node:path";
import { UsageError } from "../../support/errors.js";
import { expandHome } from "../../support/paths.js";
import { spellForCommand, URIish } from "./uri.js";

export const HELPER_PREFIX = "packhorse::";

/** The schemes that git finds a helper for by itself. */
const HELPER_SCHEMES = ["s3", "amazon-s3"];

/** What git or the SDK would carry as it is. */
const PLAIN_SCHEME = /^(?:ssh|git\+ssh|ssh\+git|git|https?|ftps?|file|bundle)$/i;

/**
 * The URL that `packhorse::ADDRESS` stands for; the prefix may be left out, as git does when it starts the helper.
 * Whoever types this form expects encryption, so a URL of git's own transports is refused.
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
  if (uri.scheme !== null && !PLAIN_SCHEME.test(uri.scheme)) return uri;
  throw new UsageError(
    "INVALID_URI",
    `${HELPER_PREFIX}${URIish.forDisplay(uri)} would not be encrypted: git's own transports carry plaintext. ` +
      `Use s3://, a folder or a plug-in's URL, or drop ${HELPER_PREFIX} for an ordinary remote.`,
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
  return HELPER_SCHEMES.includes(scheme) ? "" : HELPER_PREFIX;
}

/** Whether git hands this URL to one of our helpers. */
export function isHelperUrl(url: string): boolean {
  return url.startsWith(HELPER_PREFIX) || HELPER_SCHEMES.some((scheme) => url.startsWith(`${scheme}://`));
}
