// The small blobs that Git LFS commits in place of files.
import { LOCAL_ONLY, revisionInput } from "../git/objects/objects.js";
import type { Repository } from "../git/repository.js";
import { hasCode, messageOf } from "../support/errors.js";
import { decodeText, printable } from "../support/text.js";

/** Names one Git LFS file. */
export interface LfsPointer {
  /** The SHA-256 of its content. */
  readonly oid: string;
  readonly size: number;
  /** One of the paths that it has in the history, if that is known. */
  readonly path?: string;
}

/** git-lfs takes no blob of this size or more for a pointer. */
const POINTER_LIMIT = 1024;
const VERSION = "https://git-lfs.github.com/spec/v1";
const VERSIONS = [VERSION, "https://hawser.github.com/spec/v1", "http://git-media.io/v/2"];
const NEWLINE = 0x0a;
const NAMES_SHOWN = 20;

export function isOid(text: unknown): text is string {
  return typeof text === "string" && /^[0-9a-f]{64}$/.test(text);
}

/** Accepts what git-lfs does, which is more than it writes. An empty file is never stored, so its pointer counts as none. */
export function parsePointer(text: string): LfsPointer | null {
  if (!text.includes("oid sha256:")) return null;
  const lines = text
    .trim()
    .split(/\r?\n/)
    .filter((line) => line !== "" && !line.startsWith("ext-"));
  const [, version = "", oid = "", size] =
    /^version (\S+)\noid sha256:([0-9a-f]{64})\nsize \+?(\d+)$/.exec(lines.join("\n")) ?? [];
  return VERSIONS.includes(version) && Number(size) > 0 ? { oid, size: Number(size) } : null;
}

export function formatPointer({ oid, size }: LfsPointer): string {
  return `version ${VERSION}\noid sha256:${oid}\nsize ${size}\n`;
}

export function describePointer({ oid, path }: LfsPointer): string {
  return path ? `${printable(path)} (${oid})` : oid;
}

/** The first few, each on a line of its own, for a message. */
export function listPointers(pointers: readonly LfsPointer[]): string {
  const rest = pointers.length > NAMES_SHOWN ? [`and ${pointers.length - NAMES_SHOWN} more`] : [];
  return [...pointers.slice(0, NAMES_SHOWN).map(describePointer), ...rest].map((line) => `\n  ${line}`).join("");
}

/** Each file that `include` reaches and `exclude` does not, once. Like git-lfs, it goes by content, not by attributes. */
export async function findPointers(
  repository: Repository,
  include: Iterable<string>,
  exclude: Iterable<string> = [],
): Promise<LfsPointer[]> {
  const input = revisionInput(include, exclude);
  const scan = (filter: string): Promise<LfsPointer[]> => {
    const ids = repository.stream(["rev-list", "--objects", "--stdin", `--filter=${filter}`], {
      input,
      env: LOCAL_ONLY,
    });
    const args = ["cat-file", "--buffer", "--batch=%(objecttype) %(objectsize) %(rest)"];
    return readPointers(repository.stream(args, { input: ids, env: LOCAL_ONLY }));
  };
  const small = `blob:limit=${POINTER_LIMIT}`;
  return scan(`combine:${small}+object:type=blob`).catch((error: unknown) => {
    // git 2.31 cannot filter by type.
    if (hasCode(error, "GIT_FAILED") && messageOf(error).includes("object:type")) return scan(small);
    throw error;
  });
}

/** Reads the output of `git cat-file --batch`, without holding a large object: a tag may name one. */
async function readPointers(output: AsyncIterable<Buffer>): Promise<LfsPointer[]> {
  const found = new Map<string, LfsPointer>();
  let unread: Buffer = Buffer.alloc(0);
  let at = 0;
  for await (const chunk of output) {
    const bytes = unread.length > 0 ? Buffer.concat([unread, chunk]) : chunk;
    for (let end = bytes.indexOf(NEWLINE, at); end >= 0; end = bytes.indexOf(NEWLINE, at)) {
      const [head = "", type, size] = /^(\w+) (\d+) /.exec(bytes.toString("latin1", at, end)) ?? [];
      const next = size === undefined ? end + 1 : end + Number(size) + 2;
      if (type === "blob" && Number(size) < POINTER_LIMIT) {
        if (next > bytes.length) break;
        const pointer = parsePointer(bytes.toString("utf8", end + 1, next));
        if (pointer && !found.has(pointer.oid))
          found.set(pointer.oid, { ...pointer, path: decodeText(bytes.subarray(at + head.length, end)) });
      }
      at = next;
    }
    unread = bytes.subarray(at);
    at = Math.max(0, at - bytes.length);
  }
  return [...found.values()];
}
