// Tells from its files which other tool's layout a place has.
import { isObjectId } from "../../git/names.js";
import { allFinished } from "../../support/async.js";
import { TransportError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { isClutter } from "../../transport/storage/clutter.js";
import { type FileInfo, readText } from "../../transport/storage/files.js";
import { belongsToBundles } from "../compat/bundles/catalog.js";
import { parseBareHead } from "../compat/bundles/layout.js";
import type { CompatLayoutName } from "../compat/rules.js";
import { belongsToWalk } from "../compat/walk/layout.js";
import type { Store } from "../shared/context.js";

/** One page of an S3 listing. A mistyped URL may name millions of files. */
const SAMPLE_SIZE = 1000;

export interface Identification {
  readonly layout: CompatLayoutName | null;
  /** Relative to the root, without clutter. */
  readonly files: readonly FileInfo[];
  /** Whether those are all the files. */
  readonly isComplete: boolean;
  /** The text of the HEAD file. */
  readonly head: string | null;
}

export async function identifyLayout(store: Store): Promise<Identification> {
  const { database, signal } = store;
  const first = await sample(store, "");
  const isComplete = first.length < SAMPLE_SIZE;
  // What tells a layout may lie behind thousands of other files, such as those of Git LFS.
  const more = isComplete ? [] : await allFinished([sample(store, "refs/"), sample(store, "objects/")]);
  const files = [first, ...more].flat();
  const mayHaveHead = !isComplete || files.some(({ path, size }) => path === "HEAD" && size < 4096);
  const head = mayHaveHead ? await readText(database, "../HEAD", { signal }) : null;
  return { layout: recognize(files, head), files, isComplete, head };
}

async function sample({ database, signal }: Store, folder: string): Promise<FileInfo[]> {
  const files: FileInfo[] = [];
  for await (const file of database.list(`../${folder}`, { signal })) {
    // A recycle bin must not fill the sample.
    if (isClutter(file.path) && !belongsToBundles({ ...file, path: folder + file.path })) continue;
    if (files.push({ ...file, path: folder + file.path }) === SAMPLE_SIZE) break;
  }
  return files;
}

function recognize(files: readonly FileInfo[], head: string | null): CompatLayoutName | null {
  if (files.some(belongsToBundles)) return "bundles";
  if (files.some(belongsToWalk) || /^ref:\s*refs\//.test(head ?? "") || isObjectId(head?.trim() ?? "")) return "walk";
  return parseBareHead(head) === null ? null : "bundles";
}

/** @param advice what to do, if the URL is right */
export function unrecognized(store: Store, files: readonly FileInfo[], advice = ""): TransportError {
  const examples = [...new Set(files.map(({ path }) => printable(path.slice(0, 100))))].slice(0, 3).join(", ");
  return new TransportError(
    "UNRECOGNIZED_LAYOUT",
    `${store.uri} holds files (${examples}${files.length > 3 ? ", and more" : ""}), but no repository in a known layout. ` +
      `Check the URL.${advice && ` ${advice}`}`,
  );
}
