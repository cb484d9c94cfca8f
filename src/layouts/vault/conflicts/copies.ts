import { isPublicKeyMessage } from "../../../crypto/messages.js";
import { collect, sha256 } from "../../../support/bytes.js";
import { type ErrorCode, hasCode, isPackhorseError } from "../../../support/errors.js";
import { isClutter, isNamedAsConflict } from "../../../transport/storage/clutter.js";
import { asFolder } from "../../../transport/storage/folder.js";
import type { Store, StoreContext } from "../../shared/context.js";
import { FILE_KINDS } from "../files/kinds.js";
import { type ManifestText, startsLikeManifest } from "../manifest/codec.js";
import { openManifest } from "../manifest/envelope.js";
import { commitIdAt, type Manifest } from "../manifest/manifest.js";
import { MANIFEST_LIMIT } from "../stored-manifest.js";

const WORTH_LISTING = /manifest|objects/i;
const PART_NAME = /\d+-[0-9a-f]{32}-\d+/;

/** Paths are relative to the vault's root. */
export interface CopyNames {
  readonly manifests: readonly string[];
  readonly parts: readonly PartCopy[];
}

export interface PartCopy {
  readonly file: string;
  /** Where such a part belongs, relative to `objects/`. */
  readonly original: string;
}

export interface OpenedCopy extends ManifestText {
  readonly file: string;
  /** The SHA-256 of the stored file. */
  readonly digest: string;
}

export interface UnreadableCopy {
  readonly file: string;
  /** The code of the error that reading it gave. */
  readonly failure: string;
}

export type ManifestCopy = OpenedCopy | UnreadableCopy;

export function isOpened(copy: ManifestCopy): copy is OpenedCopy {
  return "manifest" in copy;
}

export async function listCopies({ database, signal }: Store): Promise<CopyNames> {
  const listing = asFolder(database)?.listMatching(WORTH_LISTING, { signal }) ?? database.list("../", { signal });
  const paths = new Set<string>();
  for await (const { path } of listing) {
    if (WORTH_LISTING.test(path.split("/", 1)[0] ?? "") && !isClutter(path)) paths.add(path);
  }
  // A disk that ignores case may show the original itself in capitals.
  const isCopyOf = (original: string, path: string): boolean =>
    path !== original && (path.toLowerCase() !== original || paths.has(original));
  const parts = [...paths].sort().flatMap((file) => {
    const [, folder = "", base = ""] = /^[^/]*objects[^/]*\/([^/]+)\/([^/]+)$/i.exec(file) ?? [];
    const name = PART_NAME.exec(base)?.[0];
    // Where one kind's name begins another's, a folder belongs to the longer.
    const [kind] = FILE_KINDS.map((kind) => kind.name)
      .filter((kind) => folder.toLowerCase().includes(kind))
      .sort((left, right) => right.length - left.length);
    return kind && name && isCopyOf(`objects/${kind}/${name}`, file) ? [{ file, original: `${kind}/${name}` }] : [];
  });
  const manifests = [...paths].filter((path) => /^[^/]*manifest[^/]*$/i.test(path) && isCopyOf("manifest", path));
  return { manifests: manifests.sort(), parts };
}

/**
 * Opens those of `files` that are manifests, with every check but that of continuity.
 * @param trusted any state of the vault that has been accepted
 */
export async function openCopies(
  context: StoreContext,
  files: readonly string[],
  trusted: Manifest | null,
): Promise<ManifestCopy[]> {
  const copies: ManifestCopy[] = [];
  for (const file of files) {
    const bytes = await readCopy(context, file).catch(
      codeOf("ACCESS_DENIED", "INVALID_ARGUMENT", "MANIFEST_TOO_LARGE"),
    );
    if (bytes === null) continue;
    if (typeof bytes === "string") {
      if (bytes !== "MANIFEST_TOO_LARGE" || isNamedAsConflict(file)) copies.push({ file, failure: bytes });
    } else if (startsLikeManifest(bytes) || isPublicKeyMessage(bytes) || isNamedAsConflict(file)) {
      const text = await openAnyBranch(context, bytes, trusted);
      copies.push(typeof text === "string" ? { file, failure: text } : { ...text, file, digest: sha256(bytes) });
    }
  }
  return copies;
}

export async function readCopy({ database, signal }: Store, file: string): Promise<Buffer | null> {
  const stream = await database.open(`../${file}`, { signal });
  return stream && collect(stream, MANIFEST_LIMIT);
}

/** Opens any state of the trusted vault, or of one that passes a first contact. Otherwise it gives the error's code. */
export async function openAnyBranch(
  context: StoreContext,
  bytes: Buffer,
  trusted: Manifest | null,
): Promise<ManifestText | string> {
  const open = (known: Manifest | null): Promise<ManifestText | string> =>
    openManifest(context, bytes, known, trusted ?? undefined).then(
      ({ manifest, signed, signature }) => ({ manifest, signed, signature }),
      (error: unknown) => {
        // After a wrong passphrase, going on would mean asking again.
        if (!isPackhorseError(error) || hasCode(error, "ABORTED", "TIMEOUT", "BAD_PASSPHRASE")) throw error;
        return error.code;
      },
    );
  const text = await open(trusted && { ...trusted, sequence: 0, rosters: trusted.rosters.slice(0, 1) });
  // Two machines may each have founded a vault before the service brought them together.
  return text === "DIFFERENT_VAULT" ? open(null) : text;
}

function codeOf(...codes: ErrorCode[]): (error: unknown) => string {
  return (error: unknown): string => {
    if (isPackhorseError(error) && hasCode(error, ...codes)) return error.code;
    throw error;
  };
}

/** Whether `later` is provably `earlier`, or was made from it. */
export function buildsOn(later: Manifest, earlier: Manifest): boolean {
  return (
    later.vault === earlier.vault &&
    commitIdAt(later, earlier.sequence) === earlier.commits.at(-1) &&
    earlier.rosters.every(({ text }, index) => later.rosters[index]?.text === text)
  );
}

/** Whether a copy may hold a change that `current` lacks. */
export function isUnresolved(copy: ManifestCopy, current: Manifest | null): boolean {
  return !(current && isOpened(copy) && buildsOn(current, copy.manifest));
}

/** The names of the copies whose parts must be left alone. */
export async function findUnresolved(context: StoreContext, current: Manifest): Promise<string[]> {
  const copies = await openCopies(context, (await listCopies(context)).manifests, current);
  return copies.filter((copy) => isUnresolved(copy, current)).map(({ file }) => file);
}
