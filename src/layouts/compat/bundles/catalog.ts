// The keys of the bundles layout: REF/ID.bundle for each head, and awslabs' markers beside them.
import { formatOfId, isBranchName, isFullRefName, isObjectId, type ObjectFormat } from "../../../git/names.js";
import type { Ref } from "../../../git/refs/refs.js";
import { toArray } from "../../../support/async.js";
import { printable } from "../../../support/text.js";
import { HELPER_PREFIX } from "../../../transport/remote/helper-url.js";
import { type FileInfo, newestFirst } from "../../../transport/storage/files.js";
import { type Store, warn } from "../../shared/context.js";

export const LOCK_FILE = "LOCK#.lock";
export const PROTECTED_FILE = "PROTECTED#";
export const ARCHIVE_FILE = "repo.zip";
const SHORT_ID_LENGTH = 7;
const USUAL_DEFAULTS = ["master", "main", "trunk", "develop"];

/** One bundle. Its path is relative to the repository's root. */
export interface Head extends FileInfo {
  readonly ref: string;
  readonly objectId: string;
}

export function bundlePath(ref: string, objectId: string): string {
  return `../${ref}/${objectId}.bundle`;
}

export function pathOf(head: Head): string {
  return bundlePath(head.ref, head.objectId);
}

function headOf(file: FileInfo): Head | null {
  const [, ref = "", objectId = ""] = /^(.+)\/([0-9a-f]+)\.bundle$/s.exec(file.path) ?? [];
  return isFullRefName(ref) && isObjectId(objectId) ? { ...file, ref, objectId } : null;
}

function isMarker({ path }: FileInfo): boolean {
  return path.startsWith("refs/") && (path.endsWith(`/${LOCK_FILE}`) || path.endsWith(`/${PROTECTED_FILE}`));
}

export function belongsToBundles(file: FileInfo): boolean {
  return headOf(file) !== null || isMarker(file);
}

/** What one listing showed. Stray keys are ignored. */
export class Catalog {
  /** Every head, newest first. */
  readonly heads: readonly Head[];
  /** Whether awslabs' helper has left a lock or a protected marker. */
  readonly hasMarkers: boolean;
  readonly #files: ReadonlyMap<string, FileInfo>;
  readonly #byRef = new Map<string, Head[]>();
  readonly #older = new Map<string, Head>();

  /** @param files with paths relative to the repository's root */
  constructor(files: readonly FileInfo[]) {
    this.#files = new Map(files.map((file) => [file.path, file]));
    this.hasMarkers = files.some(isMarker);
    this.heads = files.flatMap((file) => headOf(file) ?? []).sort(newestFirst);
    for (const head of this.heads) this.#byRef.set(head.ref, [...this.headsOf(head.ref), head]);
    const older = this.heads.filter((head) => head !== this.headsOf(head.ref)[0]);
    for (const head of older.reverse()) this.#older.set(this.#freeNameFor(head), head);
  }

  /** Lists all refs, or one. */
  static async read(store: Store, folder = "refs"): Promise<Catalog> {
    const files = await toArray(store.database.list(`../${folder}/`, { signal: store.signal }));
    return new Catalog(files.map((file) => ({ ...file, path: `${folder}/${file.path}` })));
  }

  get objectFormat(): ObjectFormat | null {
    const oldest = this.heads.at(-1);
    return oldest ? formatOfId(oldest.objectId) : null;
  }

  /** Newest first. */
  headsOf(ref: string): readonly Head[] {
    return this.#byRef.get(ref) ?? [];
  }

  /** The head that is shown as `BRANCH__` and some digits. */
  olderHead(name: string): Head | undefined {
    return this.#older.get(name);
  }

  fileOf(ref: string, name: string): FileInfo | undefined {
    return this.#files.get(`${ref}/${name}`);
  }

  branches(): string[] {
    return [...this.#byRef.keys()].filter(isBranchName).sort();
  }

  /** Nothing records it, and every clone must guess alike. master comes first, as in the Rust git-remote-s3. */
  guessDefaultBranch(): string | null {
    const usual = USUAL_DEFAULTS.map((name) => `refs/heads/${name}`).find((name) => this.#byRef.has(name));
    return usual ?? this.branches()[0] ?? null;
  }

  /** Each ref at its newest head, and every older head under a name of its own. */
  refs(): Ref[] {
    return [...this.#byRef.keys(), ...this.#older.keys()].sort().flatMap((name) => {
      const head = this.headsOf(name)[0] ?? this.#older.get(name);
      return head ? { name, objectId: head.objectId } : [];
    });
  }

  olderNamesOf(ref: string): string[] {
    return [...this.#older].filter(([, head]) => head.ref === ref).map(([name]) => name);
  }

  refsWithSeveralHeads(): string[] {
    return [...new Set(Array.from(this.#older.values(), (head) => head.ref))];
  }

  #freeNameFor({ ref, objectId }: Head): string {
    let name = `${ref}__${objectId.slice(0, SHORT_ID_LENGTH)}`;
    for (let at = SHORT_ID_LENGTH; this.#byRef.has(name) || this.#older.has(name); at++) name += objectId[at] ?? "_";
    return name;
  }
}

export function warnOfSeveralHeads(store: Store, catalog: Catalog, ref: string): void {
  const older = catalog.olderNamesOf(ref);
  if (older.length === 0) return;
  // These are git's commands, and git reaches a folder or a plug-in only through the prefix.
  const remote = store.remoteName ?? `${HELPER_PREFIX}${store.uri}`;
  const merge = isBranchName(ref) ? `To merge them, run git pull --no-rebase ${remote} NAME for each, and push. ` : "";
  warn(
    store,
    printable(
      `${ref} has ${older.length + 1} heads; the newest counts, and the others are ${older.join(", ")}. ` +
        `${merge}To discard one: git push ${remote} :${older[0]}`,
    ),
  );
}
