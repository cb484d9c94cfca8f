// Reading and listing the files of a store.
import { posix } from "node:path";
import type { Readable } from "node:stream";
import { type ByteSource, collect, MIB } from "../../support/bytes.js";
import { StoredFileError } from "../../support/errors.js";
import { decodeText, printable } from "../../support/text.js";
import type { URIish } from "../remote/uri.js";

/** One file of a listing. */
export interface FileInfo {
  /** Relative to the folder that was listed, with `/` between names. */
  readonly path: string;
  readonly size: number;
  readonly modified: Date;
}

/** What every storage call takes. */
export interface StorageOptions {
  readonly signal?: AbortSignal;
}

/** The part of a database that reading needs. */
export interface FileReader {
  open(path: string, options?: StorageOptions): Promise<Readable | null>;
  list(folder: string, options?: StorageOptions): AsyncIterable<FileInfo>;
  resolveKey(path: string): string;
  getURI(): URIish;
}

const MAX_TEXT_BYTES = 256 * MIB;

/** A file's key, for messages. */
export function showKey(database: FileReader, path: string): string {
  return printable(database.resolveKey(path));
}

export function damagedFile(
  database: FileReader,
  path: string,
  reason: string,
  options?: ErrorOptions,
): StoredFileError {
  const where = `${showKey(database, path)} at ${database.getURI()}`;
  return new StoredFileError("DAMAGED_FILE", `${where} is damaged: ${reason}. Restore it from a copy.`, options);
}

/** Some gateways answer a missing key with 200 and a page of HTML or XML. No file of git's begins so. */
export function isErrorPage(start: Uint8Array): boolean {
  return /^\s*<[!?a-z]/i.test(decodeText(start.subarray(0, 256)));
}

export async function collectText(database: FileReader, path: string, content: ByteSource): Promise<string | null> {
  const tooLarge = (): Error => damagedFile(database, path, "it is far too large");
  const bytes = await collect(content, { maxBytes: MAX_TEXT_BYTES, tooLarge });
  return isErrorPage(bytes) ? null : decodeText(bytes).replace(/^\ufeff/, "");
}

/** A small text file; null if it is missing. */
export async function readText(database: FileReader, path: string, options?: StorageOptions): Promise<string | null> {
  const content = await database.open(path, options);
  return content && collectText(database, path, content);
}

/** Newest first. The Rust git-remote-s3 breaks a tie in favour of the later key, and all readers must agree. */
export function newestFirst(left: FileInfo, right: FileInfo): number {
  return right.modified.getTime() - left.modified.getTime() || (left.path < right.path ? 1 : -1);
}

export async function listPackNames(database: FileReader, options?: StorageOptions): Promise<string[]> {
  const files = new Map<string, FileInfo>();
  for await (const file of database.list("pack/", options)) files.set(file.path, file);
  return [...files.values()]
    .filter(({ path }) => /^[\w.-]+\.pack$/.test(path) && files.has(`${posix.basename(path, ".pack")}.idx`))
    .sort(newestFirst)
    .map(({ path }) => path);
}
