/** The hash function that names a repository's objects. */
export type ObjectFormat = "sha1" | "sha256";

const OBJECT_ID = /^(?:[0-9a-f]{40}|[0-9a-f]{64})$/;
// The rules of git check-ref-format, here because a process for each of a million refs is too slow.
// biome-ignore lint/suspicious/noControlCharactersInRegex: git forbids exactly these characters
const BAD_REF_NAME = /[\x00-\x20\x7f~^:?*[\\]|\.\.|@\{|\/\/|(?:^|\/)\.|\.lock(?:\/|$)|^\/|[/.]$|^@?$/;

export function isObjectId(text: string, format?: ObjectFormat): boolean {
  return OBJECT_ID.test(text) && (format === undefined || formatOfId(text) === format);
}

export function formatOfId(id: string): ObjectFormat {
  return id.length === 64 ? "sha256" : "sha1";
}

/** As `git check-ref-format --allow-onelevel`. */
export function isValidRefName(name: string): boolean {
  return !BAD_REF_NAME.test(name);
}

/** A valid name under `refs/`. */
export function isFullRefName(name: string): boolean {
  return name.startsWith("refs/") && isValidRefName(name);
}

export function isBranchName(name: string): boolean {
  return name.startsWith("refs/heads/");
}

export function isTagName(name: string): boolean {
  return name.startsWith("refs/tags/");
}

/** Orders named things by name, the same way in every locale. */
export function byName(left: { readonly name: string }, right: { readonly name: string }): number {
  return left.name < right.name ? -1 : left.name > right.name ? 1 : 0;
}
