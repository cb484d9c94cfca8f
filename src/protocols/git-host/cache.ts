// What a clone keeps of the branch between commands, so that the host sends only what is new. Losing it costs a download.
import { isObjectId } from "../../git/names.js";
import { MIB } from "../../support/bytes.js";
import type { RemoteMemory } from "../../transport/remote/records.js";
import type { Tree } from "./private-repository.js";
import { isInRoot } from "./tree.js";

const NOTE = "git-host-cache";
const REFUSES_IDS = "refuses-ids";
const UNREAD_BYTES = 4 * MIB;

export interface Cache {
  readonly commit: string;
  /** That commit, its trees and a few blobs. */
  readonly pack: Buffer;
  /** The host has refused to give blobs by their ids. */
  readonly refusesIds: boolean;
}

export async function readCache(memory: RemoteMemory): Promise<Cache | null> {
  const note = await memory.read(NOTE).catch(() => null);
  const header = note?.toString("latin1", 0, note.indexOf("\n")) ?? "";
  const [commit = "", ...flags] = header.split(" ");
  if (!note || !isObjectId(commit)) return null;
  return { commit, pack: note.subarray(header.length + 1), refusesIds: flags.includes(REFUSES_IDS) };
}

export function writeCache(memory: RemoteMemory, { commit, pack, refusesIds }: Cache): Promise<void> {
  const header = [commit, ...(refusesIds ? [REFUSES_IDS] : [])].join(" ");
  return memory.write(NOTE, Buffer.concat([Buffer.from(`${header}\n`), pack]));
}

/**
 * The files in the root, and the smallest of the parts that have arrived but were not read: a fetch commonly follows
 * the push that was refused for them, and some hosts can send them again only with the whole vault.
 */
export function blobsToCache(tree: Tree, present: ReadonlyMap<string, number>, used: ReadonlySet<string>): string[] {
  const here = [...tree].filter(([, { id }]) => present.has(id));
  const sizeOf = (id: string): number => present.get(id) ?? 0;
  const unread = here.flatMap(([path, { id }]) => (isInRoot(path) || used.has(id) ? [] : [id]));
  let bytes = 0;
  const smallest = unread
    .sort((left, right) => sizeOf(left) - sizeOf(right))
    .filter((id) => {
      bytes += sizeOf(id);
      return bytes <= UNREAD_BYTES;
    });
  return [...new Set([...here.flatMap(([path, { id }]) => (isInRoot(path) ? [id] : [])), ...smallest])];
}
