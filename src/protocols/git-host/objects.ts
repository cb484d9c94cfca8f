// git's objects and packs, as gitformat-pack(5) has them. Made by git itself, each commit would start seven processes.
import { createHash } from "node:crypto";
import { deflateSync } from "node:zlib";
import type { ObjectFormat } from "../../git/names.js";
import { UsageError } from "../../support/errors.js";
import { encodeText } from "../../support/text.js";

const PACK_TYPES = { commit: 1, tree: 2, blob: 3 } as const;
const FOLDER_MODE = "40000";
/** Parts are encrypted or compressed already. */
const UNCOMPRESSED = { level: 0 };

export interface TreeEntry {
  readonly mode: string;
  readonly id: string;
}

/** By path. */
export type Tree = ReadonlyMap<string, TreeEntry>;

export interface GitObject {
  readonly id: string;
  readonly type: keyof typeof PACK_TYPES;
  readonly content: Uint8Array;
}

export function makeObject(format: ObjectFormat, type: GitObject["type"], content: Uint8Array): GitObject {
  return { id: createHash(format).update(headerOf({ type, content })).update(content).digest("hex"), type, content };
}

/** The root's tree, and those of all folders below it. */
export function makeTrees(format: ObjectFormat, tree: Tree): [root: GitObject, ...below: GitObject[]] {
  // git sorts a folder as if its name ended with a slash.
  const entries: { name: string; order: Buffer; entry: TreeEntry }[] = [];
  const folders = new Map<string, Map<string, TreeEntry>>();
  for (const [path, entry] of tree) {
    const [name = "", ...rest] = path.split("/");
    if (name.toLowerCase() === ".git" || (rest.length > 0 && tree.has(name)))
      throw new UsageError("INVALID_ARGUMENT", "A git branch cannot hold a file named .git, or named as a folder is.");
    if (rest.length === 0) entries.push({ name, order: encodeText(name), entry });
    else folders.set(name, (folders.get(name) ?? new Map()).set(rest.join("/"), entry));
  }
  const below = [...folders].flatMap(([name, files]) => {
    const trees = makeTrees(format, files);
    entries.push({ name, order: encodeText(`${name}/`), entry: { mode: FOLDER_MODE, id: trees[0].id } });
    return trees;
  });
  const content = entries
    .sort((left, right) => left.order.compare(right.order))
    .flatMap(({ name, entry }) => [encodeText(`${entry.mode} ${name}\0`), Buffer.from(entry.id, "hex")]);
  return [makeObject(format, "tree", Buffer.concat(content)), ...below];
}

export function encodeLoose(object: GitObject): Buffer {
  return deflateSync(Buffer.concat([headerOf(object), object.content]), UNCOMPRESSED);
}

export function encodePack(format: ObjectFormat, objects: readonly GitObject[]): Buffer {
  const distinct = [...new Map(objects.map((object) => [object.id, object])).values()];
  const header = Buffer.from("PACK\0\0\0\x02\0\0\0\0");
  header.writeUInt32BE(distinct.length, 8);
  const entries = distinct.flatMap((object) => [packHeaderOf(object), deflateSync(object.content, UNCOMPRESSED)]);
  const body = Buffer.concat([header, ...entries]);
  return Buffer.concat([body, createHash(format).update(body).digest()]);
}

function headerOf({ type, content }: Omit<GitObject, "id">): Buffer {
  return Buffer.from(`${type} ${content.length}\0`);
}

/** The type and four bits of the size, then seven bits a byte. The top bit says that more follow. */
function packHeaderOf({ type, content: { length } }: GitObject): Buffer {
  const bytes = [(PACK_TYPES[type] << 4) | (length & 0x0f)];
  for (let rest = length >>> 4; rest > 0; rest >>>= 7) bytes.push(rest & 0x7f);
  return Buffer.from(bytes.map((byte, index) => (index < bytes.length - 1 ? byte | 0x80 : byte)));
}
