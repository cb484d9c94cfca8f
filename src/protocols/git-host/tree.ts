// What the branch holds: the vault's folder, and two files that only this protocol uses.
import { TransportError } from "../../support/errors.js";
import { joinLines, printable, splitLines } from "../../support/text.js";
import type { Location } from "./location.js";
import type { Tree } from "./private-repository.js";

export const FILE_MODE = "100644";

/** It keeps a checkout from converting any file, so that a plain clone is a vault in a folder. */
export const ATTRIBUTES_FILE = ".gitattributes";
export const ATTRIBUTES = "* binary -filter -ident -working-tree-encoding\n";

/** A git tree has no sizes, and a listing must not download every file for them. It also marks the branch as ours. */
export const SIZES_FILE = ".packhorse-sizes";
const ID_DIGITS = 16;
const BUNDLE_PART = /^objects\/bundle\/\d+-[0-9a-f]{32}-\d+$/;

/** The blob at a path; null if there is none, or a link, a submodule or one of this protocol's own files. */
export function blobAt(tree: Tree, path: string): string | null {
  const entry = tree.get(path);
  return entry?.mode.startsWith("100") && path !== ATTRIBUTES_FILE && path !== SIZES_FILE ? entry.id : null;
}

/** The manifest and its neighbours, which every operation needs, as against the parts. */
export function isInRoot(path: string): boolean {
  return !path.includes("/");
}

/** What a vault does not put into its branch, and so is the user's own. */
export function findForeignFiles(tree: Tree): string[] {
  const own = ["manifest", "probe", ATTRIBUTES_FILE, SIZES_FILE];
  return [...tree.keys()].filter((path) => !own.includes(path) && !path.startsWith("objects/"));
}

/** Nothing is read from, or committed to, a branch of another kind. */
export function requireVault(tree: Tree, { uri, branch }: Location): void {
  if (tree.has(SIZES_FILE)) return;
  const [paths, foreign] = [[...tree.keys()], findForeignFiles(tree)];
  // A vault in a folder may have been committed by hand.
  if (foreign.length === 0 && tree.has("manifest") && paths.some((path) => BUNDLE_PART.test(path))) return;
  throw new TransportError(
    "UNRECOGNIZED_LAYOUT",
    `The branch ${branch} at ${uri} is no vault: it holds ${nameSome(foreign.length > 0 ? foreign : paths)}. ` +
      "It was left alone. Name a branch that does not exist yet, with #BRANCH at the end of the URL.",
  );
}

export function nameSome(paths: readonly string[]): string {
  const names = paths.slice(0, 3).map((path) => printable(path.slice(0, 100)));
  return `${names.join(", ") || "no file"}${paths.length > 3 ? ", and more" : ""}`;
}

/** The content of {@link SIZES_FILE}. It is keyed by blob, so a commit that plain git has made cannot make it wrong. */
export class Sizes {
  readonly #byId: ReadonlyMap<string, number>;

  constructor(text = "") {
    const lines = splitLines(text).map((line) => /^([0-9a-f]+) (\d{1,15})$/.exec(line));
    this.#byId = new Map(lines.flatMap((match) => (match ? [[match[1] ?? "", Number(match[2])] as const] : [])));
  }

  get(id: string): number | undefined {
    return this.#byId.get(id.slice(0, ID_DIGITS));
  }

  /** The text for a tree, some of whose blobs are `added`. It is sorted, so that git sends only the lines that change. */
  encode(tree: Tree, added: ReadonlyMap<string, number>): string {
    const lines = [...tree.keys()].flatMap((path) => {
      const id = blobAt(tree, path);
      const size = id === null ? undefined : (added.get(id) ?? this.get(id));
      return size === undefined ? [] : [`${id?.slice(0, ID_DIGITS)} ${size}`];
    });
    return joinLines([...new Set(lines)].sort());
  }
}
