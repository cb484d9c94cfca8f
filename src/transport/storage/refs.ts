// Refs as git keeps them in files: loose, packed and symbolic.
import { isFullRefName, isObjectId } from "../../git/names.js";
import type { Ref } from "../../git/refs/refs.js";
import { allFinished, mapAhead } from "../../support/async.js";
import { hasCode, NotSupportedError } from "../../support/errors.js";
import { isClutter } from "./clutter.js";
import { collectText, damagedFile, type FileReader, readText, type StorageOptions } from "./files.js";

export const PACKED_REFS_PATH = "../packed-refs";
const READ_AHEAD = 16;
/** As in git. It also ends a cycle. */
const MAX_SYMBOLIC_DEPTH = 5;

/** What one ref's file or line says. */
export type RefValue = { readonly objectId: string; readonly peeledObjectId?: string } | { readonly target: string };

export function parseLooseRef(database: FileReader, name: string, text: string): RefValue {
  const line = (text.split("\n", 1)[0] ?? "").trim();
  const target = /^ref:\s*(.*)$/.exec(line)?.[1];
  if (target === "refs/heads/.invalid") {
    throw new NotSupportedError(
      "NOT_SUPPORTED",
      `${database.getURI()} keeps its refs in a reftable. Convert it first: git refs migrate --ref-format=files`,
    );
  }
  if (target !== undefined && isFullRefName(target)) return { target };
  if (isObjectId(line.toLowerCase())) return { objectId: line.toLowerCase() };
  const hint = /[\p{Cc}\p{Cs}]/u.test(line) ? " (if JGit encrypted it, use amazon-s3:// and the right password)" : "";
  throw damagedFile(database, `../${name}`, `it holds neither an object id nor a ref's name${hint}`);
}

export function parsePackedRefs(database: FileReader, text: string): Map<string, RefValue> {
  const refs = new Map<string, RefValue>();
  let last: { objectId: string; peeledObjectId?: string } | undefined;
  for (const [index, line] of text.split(/\r?\n/).entries()) {
    if (line === "" || line.startsWith("#")) continue;
    const [, caret, id = "", name] = /^(\^?)([0-9a-f]+)(?: (.+))?$/s.exec(line) ?? [];
    if (isObjectId(id) && caret && last && name === undefined) last.peeledObjectId = id;
    else if (isObjectId(id) && !caret && name !== undefined) {
      last = { objectId: id };
      if (isFullRefName(name)) refs.set(name, last);
    } else throw damagedFile(database, PACKED_REFS_PATH, `line ${index + 1} is not a ref`);
  }
  return refs;
}

export async function readPackedRefs(database: FileReader, options?: StorageOptions): Promise<Map<string, RefValue>> {
  return parsePackedRefs(database, (await readText(database, PACKED_REFS_PATH, options)) ?? "");
}

export async function readLooseRef(
  database: FileReader,
  name: string,
  options?: StorageOptions,
): Promise<RefValue | null> {
  const text = await readText(database, `../${name}`, options);
  return text === null ? null : parseLooseRef(database, name, text);
}

async function* listLooseNames(database: FileReader, options: StorageOptions): AsyncGenerator<string> {
  for await (const { path, size } of database.list("../refs/", options)) {
    // Some tools store a folder, such as refs/tags, as an empty file.
    const isFolder = size === 0 && !path.includes("/");
    if (!isFolder && isFullRefName(`refs/${path}`)) yield `refs/${path}`;
  }
}

/** A file that is known to be there must hold a ref: to pass over it would drop a branch without a word. */
async function readListedRef(database: FileReader, name: string, options: StorageOptions): Promise<RefValue | null> {
  const content = await database.open(`../${name}`, options);
  try {
    return content && parseLooseRef(database, name, (await collectText(database, `../${name}`, content)) ?? "");
  } catch (error) {
    if (isClutter(name) && hasCode(error, "DAMAGED_FILE")) return null;
    throw error;
  }
}

async function readLooseRefs(database: FileReader, options: StorageOptions): Promise<Map<string, RefValue>> {
  const refs = new Map<string, RefValue>();
  const read = async (name: string, signal: AbortSignal): Promise<[string, RefValue | null]> => [
    name,
    await readListedRef(database, name, { signal }),
  ];
  for await (const [name, value] of mapAhead(
    listLooseNames(database, options),
    { ...options, width: READ_AHEAD },
    read,
  )) {
    if (value) refs.set(name, value);
  }
  return refs;
}

/** Every ref that leads to an object, HEAD first and the rest by name. */
export async function readStoredRefs(database: FileReader, options: StorageOptions = {}): Promise<Map<string, Ref>> {
  const [head, loose] = await allFinished([readLooseRef(database, "HEAD", options), readLooseRefs(database, options)]);
  // Packed refs come second: git packs a ref before it removes the loose file, so that none can slip between the two.
  const values = new Map([...(await readPackedRefs(database, options)), ...loose]);
  if (head) values.set("HEAD", head);
  const refs = [...values.keys()].sort().flatMap((name) => resolve(name, values) ?? []);
  return new Map(refs.map((ref) => [ref.name, ref]));
}

function resolve(name: string, values: ReadonlyMap<string, RefValue>): Ref | null {
  let target = name;
  for (let depth = 0; depth <= MAX_SYMBOLIC_DEPTH; depth++) {
    const value = values.get(target);
    if (!value) break;
    if ("objectId" in value) return { name, ...value, ...(depth > 0 && { target }) };
    target = value.target;
  }
  return null;
}
