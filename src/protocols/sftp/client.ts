// The requests of SFTP, and of the extensions that OpenSSH's file PROTOCOL describes. Each call sends its request before it
// returns, and a server must handle the requests for one file in order, so callers need not wait between them.
import { MIB } from "../../support/bytes.js";
import { unlessMissing } from "../../support/errors.js";
import type { Connection } from "./connection.js";
import { brokenProtocol, hasStatus, nullIfRefused, type Refusal, STATUS } from "./errors.js";
import { ATTRIBUTE, type Attributes, type Entry, type Field, REQUEST } from "./packets.js";

const POSIX_RENAME = "posix-rename@openssh.com";
const FSYNC = "fsync@openssh.com";
const LIMITS = "limits@openssh.com";
const STATVFS = "statvfs@openssh.com";

const OPEN = { read: 0x01, write: 0x02, create: 0x08, exclusive: 0x20 } as const;
const NO_ATTRIBUTES = 0;
/** What every server takes in one read or write, and the most that we try. */
const USUAL_PIECE_BYTES = 32 * 1024;
const LARGEST_PIECE_BYTES = 255 * 1024;
/** With less than this left, a failure is put down to the disk. */
const FULL_BELOW_BYTES = MIB;
const READ_ONLY_FLAG = 1;

export class Client {
  readonly connection: Connection;
  /** How much to read or write in one request. It grows when the server has told its limits. */
  pieceBytes: number = USUAL_PIECE_BYTES;

  constructor(connection: Connection) {
    this.connection = connection;
  }

  get renamesAtomically(): boolean {
    return this.connection.offers(POSIX_RENAME);
  }

  async askForLimits(): Promise<void> {
    const numbers = await this.#ask(LIMITS);
    const [packet = 0, read = 0, write = 0] = numbers ?? [];
    // Zero stands for no limit. A write's packet also holds its handle and offset.
    const limits = [packet - 1024, read, write].filter((limit) => limit > 0);
    if (numbers) this.pieceBytes = Math.max(1024, Math.min(LARGEST_PIECE_BYTES, ...limits));
  }

  openToRead(path: string): Promise<Buffer> {
    return this.#open(REQUEST.open, path, OPEN.read, NO_ATTRIBUTES);
  }

  create(path: string): Promise<Buffer> {
    return this.#open(REQUEST.open, path, OPEN.write | OPEN.create | OPEN.exclusive, NO_ATTRIBUTES);
  }

  openFolder(path: string): Promise<Buffer> {
    return this.#open(REQUEST.opendir, path);
  }

  close(handle: Buffer): Promise<void> {
    return this.#do(REQUEST.close, handle);
  }

  /** Closes what was only read, without waiting. */
  release(handle: Buffer): void {
    this.close(handle).catch(() => {});
  }

  /** At least one byte and at most `length`; null at the end of the file. */
  async read(handle: Buffer, offset: number, length: number): Promise<Buffer | null> {
    const reply = await unlessAtEnd(this.connection.request("data", REQUEST.read, handle, BigInt(offset), length));
    if (reply && reply.data.length > length) throw brokenProtocol(this.connection.server, "more than was asked for");
    return reply?.data.length ? reply.data : null;
  }

  write(handle: Buffer, offset: number, data: Uint8Array): Promise<void> {
    return this.#do(REQUEST.write, handle, BigInt(offset), data);
  }

  /** The next entries of a folder; null at its end. */
  async readFolder(handle: Buffer): Promise<Entry[] | null> {
    const reply = await unlessAtEnd(this.connection.request("names", REQUEST.readdir, handle));
    return reply?.entries.length ? reply.entries : null;
  }

  /** False if the server or its file system has no such call. */
  async flush(handle: Buffer): Promise<boolean> {
    if (!this.connection.offers(FSYNC)) return false;
    try {
      await this.#do(REQUEST.extended, FSYNC, handle);
      return true;
    } catch (error) {
      // OpenSSH reports EINVAL as a bad message.
      if (hasStatus(error, STATUS.unsupported, STATUS.badMessage)) return false;
      throw error;
    }
  }

  /** Null if nothing is there. */
  stat(path: string): Promise<Attributes | null> {
    return unlessMissing(this.#stat(REQUEST.stat, path));
  }

  /** As {@link stat}, but a link is not followed. */
  lstat(path: string): Promise<Attributes | null> {
    return unlessMissing(this.#stat(REQUEST.lstat, path));
  }

  fstat(handle: Buffer): Promise<Attributes> {
    return this.#stat(REQUEST.fstat, handle);
  }

  chmod(path: string, mode: number): Promise<void> {
    return this.#do(REQUEST.setstat, path, ATTRIBUTE.mode, mode);
  }

  mkdir(path: string): Promise<void> {
    return this.#do(REQUEST.mkdir, path, NO_ATTRIBUTES);
  }

  rmdir(path: string): Promise<void> {
    return this.#do(REQUEST.rmdir, path);
  }

  remove(path: string): Promise<void> {
    return this.#do(REQUEST.remove, path);
  }

  /** Unless the server {@link renamesAtomically}, it should refuse if `to` exists. */
  rename(from: string, to: string): Promise<void> {
    return this.renamesAtomically
      ? this.#do(REQUEST.extended, POSIX_RENAME, from, to)
      : this.#do(REQUEST.rename, from, to);
  }

  /** Whether the disk that holds `path` can explain a failure. */
  async examineDisk(path: string): Promise<Refusal["disk"]> {
    const [, blockBytes = 0, blocks = 0, , freeBlocks = 0, files = 0, , freeFiles = 0, , flags = 0] =
      (await this.#ask(STATVFS, path)) ?? [];
    if (flags & READ_ONLY_FLAG) return "read-only";
    // A file system that does not count blocks or files reports none at all.
    const isFull = (blocks > 0 && freeBlocks * blockBytes < FULL_BELOW_BYTES) || (files > 0 && freeFiles === 0);
    return isFull ? "full" : undefined;
  }

  /** Null if the server lacks the extension, or refuses. */
  async #ask(extension: string, ...fields: Field[]): Promise<number[] | null> {
    if (!this.connection.offers(extension)) return null;
    const reply = this.connection.request("extended", REQUEST.extended, extension, ...fields);
    return (await reply.catch(nullIfRefused))?.numbers ?? null;
  }

  async #do(type: number, ...fields: Field[]): Promise<void> {
    await this.connection.request("status", type, ...fields);
  }

  async #open(type: number, ...fields: Field[]): Promise<Buffer> {
    return (await this.connection.request("handle", type, ...fields)).handle;
  }

  async #stat(type: number, subject: Field): Promise<Attributes> {
    return (await this.connection.request("attributes", type, subject)).attributes;
  }
}

function unlessAtEnd<T>(reply: Promise<T>): Promise<T | null> {
  return reply.catch((error: unknown) => {
    if (hasStatus(error, STATUS.end)) return null;
    throw error;
  });
}

const TYPE_BITS = 0o170000;

export function isFolder(attributes: Attributes | null): boolean {
  return ((attributes?.mode ?? 0) & TYPE_BITS) === 0o040000;
}

/** Some servers give a type only to what is not a regular file. */
export function isFile(attributes: Attributes | null): boolean {
  return attributes !== null && [0, 0o100000].includes((attributes.mode ?? 0) & TYPE_BITS);
}
