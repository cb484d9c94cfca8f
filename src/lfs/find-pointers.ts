// Finds the LFS pointers in a history.
import { existsSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { LOCAL_ONLY, listRevisions, revisionInput } from "../git/objects/objects.js";
import type { Repository } from "../git/repository.js";
import { hasCode, messageOf } from "../support/errors.js";
import { decodeText } from "../support/text.js";
import { type LfsPointer, parsePointer } from "./pointers.js";

/** git-lfs takes no blob of this size or more for a pointer. */
const POINTER_LIMIT = 1024;
/** From about this many commits on, it is cheaper to list a repository's objects than to walk its trees. */
const LONG_HISTORY = 1000;
const NEWLINE = 0x0a;

/** Each file that `include` reaches and `exclude` does not, once. Like git-lfs, it goes by content, not by attributes. */
export async function findPointers(
  repository: Repository,
  include: Iterable<string>,
  exclude: Iterable<string> = [],
): Promise<LfsPointer[]> {
  const [tips, known] = [[...include], [...exclude]];
  // Whatever goes wrong in the short cut, the walk either does without or reports.
  if (known.length === 0 && (await canSkipWalk(repository, tips).catch(() => false))) return [];
  const input = revisionInput(tips, known);
  const scan = async (filter: string): Promise<LfsPointer[]> => {
    const ids = repository.stream(["rev-list", "--objects", "--stdin", `--filter=${filter}`], {
      input,
      env: LOCAL_ONLY,
    });
    const found = new Map<string, LfsPointer>();
    for await (const pointer of readPointers(repository, ids))
      if (!found.has(pointer.oid)) found.set(pointer.oid, pointer);
    return [...found.values()];
  };
  const small = `blob:limit=${POINTER_LIMIT}`;
  return scan(`combine:${small}+object:type=blob`).catch((error: unknown) => {
    // git 2.31 cannot filter by type.
    if (hasCode(error, "GIT_FAILED") && messageOf(error).includes("object:type")) return scan(small);
    throw error;
  });
}

/** Whether the history is long, and no blob of the repository, reachable or not, is a pointer. */
async function canSkipWalk(repository: Repository, tips: readonly string[]): Promise<boolean> {
  const { objectDir } = repository;
  const listPacks = async (): Promise<string> => (await readdir(join(objectDir, "pack"))).sort().join();
  const packs = await listPacks();
  // git's list lacks promised objects. It also lacks those that a repack moves meanwhile, here or at a lender's.
  const borrows = repository.getEnvironment().GIT_ALTERNATE_OBJECT_DIRECTORIES;
  if (packs.includes(".promisor") || borrows || existsSync(join(objectDir, "info", "alternates"))) return false;
  const [commits] = await listRevisions(repository, ["--count", `--max-count=${LONG_HISTORY}`], tips);
  if (Number(commits) < LONG_HISTORY) return false;
  for await (const _ of readPointers(repository, listSmallBlobs(repository))) return false;
  return (await listPacks()) === packs;
}

/** The ids of all blobs that have the size of a pointer, which is over 100 bytes. */
async function* listSmallBlobs(repository: Repository): AsyncGenerator<Buffer> {
  const format = "--batch-check=%(objecttype) %(objectsize) %(objectname)";
  const args = ["cat-file", "--batch-all-objects", "--unordered", "--buffer", format];
  let unread = "";
  for await (const chunk of repository.stream(args, { env: LOCAL_ONLY })) {
    const text = unread + chunk.toString("latin1");
    let ids = "";
    for (const [, size, line] of text.matchAll(/blob (\d{3,4}) (\w+\n)/g))
      if (Number(size) < POINTER_LIMIT) ids += line;
    unread = text.slice(text.lastIndexOf("\n") + 1);
    if (ids) yield Buffer.from(ids);
  }
}

/** The pointers among `objects`, given as lines of an id and perhaps a path. It holds no large object: a tag may name one. */
async function* readPointers(repository: Repository, objects: AsyncIterable<Buffer>): AsyncGenerator<LfsPointer> {
  const args = ["cat-file", "--buffer", "--batch=%(objecttype) %(objectsize) %(rest)"];
  let unread: Buffer = Buffer.alloc(0);
  let at = 0;
  for await (const chunk of repository.stream(args, { input: objects, env: LOCAL_ONLY })) {
    const bytes = unread.length > 0 ? Buffer.concat([unread, chunk]) : chunk;
    for (let end = bytes.indexOf(NEWLINE, at); end >= 0; end = bytes.indexOf(NEWLINE, at)) {
      const [head = "", type, size] = /^(\w+) (\d+) /.exec(bytes.toString("latin1", at, end)) ?? [];
      const next = size === undefined ? end + 1 : end + Number(size) + 2;
      if (type === "blob" && Number(size) < POINTER_LIMIT) {
        if (next > bytes.length) break;
        const pointer = parsePointer(bytes.toString("utf8", end + 1, next));
        if (pointer) yield { ...pointer, path: decodeText(bytes.subarray(at + head.length, end)) };
      }
      at = next;
    }
    unread = bytes.subarray(at);
    at = Math.max(0, at - bytes.length);
  }
}
