import { posix } from "node:path";
import type { Readable } from "node:stream";
import type { Ref } from "../../git/refs/refs.js";
import type { ByteSource } from "../../support/bytes.js";
import { hasCode, NotSupportedError, UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { URIish } from "../remote/uri.js";
import { absoluteKeyIn, locateAlternate, pathOfAbsoluteKey, readAlternateLocations } from "./alternates.js";
import type { ReadOptions, StoreCapabilities, WriteOptions } from "./capabilities.js";
import { type FileInfo, listPackNames, type StorageOptions } from "./files.js";
import { readStoredRefs } from "./refs.js";

/** A file's content, and a token for exactly that content. */
export interface VersionedFile {
  readonly content: ByteSource;
  /** Opaque. It must differ whenever the content does. */
  readonly version: string;
}

/**
 * A remote as a plain store of files. Paths are relative to the repository's `objects/` folder, and `../` reaches its
 * root. A vault relies on these rules, which `databaseConformance` checks as far as it can.
 *
 * 1. A missing file is null, a missing folder is empty, and deleting a missing file is no error.
 * 2. A file comes back byte for byte, be it empty or many MiB long, written as bytes or as a stream.
 * 3. Once a write, swap or deletion has returned, every read and listing on every connection shows it.
 * 4. Readers find the old content or all of the new: never a fragment, a mixture, or no file in between.
 * 5. A write whose source fails throws and changes nothing. No failure leaves a fragment of a file.
 * 6. A write or swap that has returned survives a crash.
 * 7. A deletion takes the file that it names, and no other.
 * 8. A listing gives each file below the folder once, at any depth, even while others are deleted, and nothing else.
 * 9. A listed size is exact, and a listed time is no earlier than the file's last write.
 * 10. Names are plain text: no character is a pattern or an escape.
 * 11. Every path goes through {@link resolveKey}.
 * 12. A failure throws. It is never answered as a missing file, a shorter stream or listing, or a success. A code of
 *     refusal, such as `ACCESS_DENIED`, promises that nothing was written.
 * 13. `writeFile` does nothing if its signal has fired, and any call stops waiting when its signal fires.
 * 14. Calls on one connection may overlap, and a listing may be left unfinished.
 * 15. `close` may be called twice, and affects neither the files nor other connections.
 * 16. A version changes whenever the file's content does, and holds on every connection until the file is written.
 * 17. `readVersioned` gives the version of the very content that it gives.
 * 18. `compareAndSwap` never replaces a file that has another version than expected, and answers true only if it has
 *     written. If a version was expected and the file is gone, it should answer false, but may write, as MinIO does.
 * 19. Comparing and writing are one step, for all processes on all machines: of rivals, exactly one wins.
 *
 * A caller may relax rules 3 and 6 for one call, through {@link ReadOptions} and {@link WriteOptions}.
 */
export abstract class WalkRemoteObjectDatabase implements AsyncDisposable {
  readonly #uri: URIish;
  readonly #prefix: string;

  /** @param prefix what {@link resolveKey} puts before every key; slashes at its ends do not matter */
  constructor(uri: URIish, prefix = "") {
    const names = prefix.split("/").filter((name) => name !== "");
    if (names.some((name) => name === "." || name === "..")) {
      throw new UsageError("INVALID_URI", `${uri} has . or .. in its path. Write the path without them.`);
    }
    this.#uri = uri;
    this.#prefix = names.map((name) => `${name}/`).join("");
  }

  /** Reads a file; null if there is none. */
  abstract open(path: string, options?: ReadOptions): Promise<Readable | null>;

  /** Creates or replaces a file, in one step and durably. */
  abstract writeFile(path: string, content: ByteSource, options?: WriteOptions): Promise<void>;

  /** Deletes a file; a missing one is no error. */
  abstract deleteFile(path: string, options?: StorageOptions): Promise<void>;

  /** Every file below a folder, at any depth and in any order. A missing folder has none. */
  abstract list(folder: string, options?: StorageOptions): AsyncIterable<FileInfo>;

  /** With {@link compareAndSwap}, makes the store safe for several writers. Null if there is no such file. */
  readVersioned?(path: string, options?: ReadOptions): Promise<VersionedFile | null>;

  /**
   * Writes a file only if its version is still `expected`, or with null only if it is absent, as one atomic step.
   * True means written. After false or an error, callers read the file again to learn whether the write landed.
   */
  compareAndSwap?(
    path: string,
    expected: string | null,
    content: Uint8Array,
    options?: StorageOptions,
  ): Promise<boolean>;

  /** For a store that differs from the usual one. */
  getStoreCapabilities?(): StoreCapabilities;

  /** The packs in `objects/pack` that have an index, newest first, each as `pack-NAME.pack`. */
  getPackNames(options?: StorageOptions): Promise<string[]> {
    return listPackNames(this, options);
  }

  /** The object folders that `objects/info/alternates` names, less those that {@link openAlternate} refuses. */
  async getAlternates(options?: StorageOptions): Promise<WalkRemoteObjectDatabase[]> {
    const alternates: WalkRemoteObjectDatabase[] = [];
    for (const location of await readAlternateLocations(this, options)) {
      try {
        alternates.push(await this.openAlternate(location));
      } catch (error) {
        if (!hasCode(error, "INVALID_ARGUMENT")) throw error;
      }
    }
    return alternates;
  }

  /**
   * A read-only view of another object folder, given relative to this one. If the URL names a host, the folder may lie
   * anywhere under the same root of keys, that is in the same bucket; otherwise only inside this repository. Anything
   * else, absolute paths and URLs included, throws `INVALID_ARGUMENT`.
   */
  async openAlternate(location: string): Promise<WalkRemoteObjectDatabase> {
    return new AlternateDatabase(this, location);
  }

  /** The loose, packed and symbolic refs of a repository that lies here as git lays one out, by name and with HEAD. */
  async readAdvertisedRefs(options?: StorageOptions): Promise<Map<string, Ref>> {
    return readStoredRefs(this, options);
  }

  getURI(): URIish {
    return this.#uri;
  }

  /** The server behind the URL, where the URL alone does not settle it. A store is probed once for each. */
  async getServerName(): Promise<string> {
    return "";
  }

  /** The store's key for a path: `../HEAD` gives `PREFIX/HEAD`. A folder's key, asked for with a closing `/`, keeps it. */
  resolveKey(path: string): string {
    const absolute = absoluteKeyIn(path);
    if (absolute !== null) return absolute;
    const key = posix.normalize(`objects/${path}`);
    if (path.startsWith("/") || /[\0\\]/.test(path) || key === ".." || key.startsWith("../")) {
      throw new UsageError("INVALID_ARGUMENT", `The path ${printable(path)} leaves the repository at ${this.#uri}.`);
    }
    return this.#prefix + (key === "." || key === "./" ? "" : key);
  }

  /** Releases connections. Safe to call twice. */
  async close(): Promise<void> {}

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** A database that is safe for several writers, if it keeps its word. */
export type ConditionalDatabase = WalkRemoteObjectDatabase &
  Required<Pick<WalkRemoteObjectDatabase, "readVersioned" | "compareAndSwap">>;

export function isConditional(database: WalkRemoteObjectDatabase): database is ConditionalDatabase {
  return database.readVersioned !== undefined && database.compareAndSwap !== undefined;
}

export function capabilitiesOf(database: WalkRemoteObjectDatabase): StoreCapabilities {
  return database.getStoreCapabilities?.() ?? {};
}

/** Another object folder in the same store, read through the database that led to it. */
class AlternateDatabase extends WalkRemoteObjectDatabase {
  readonly #origin: WalkRemoteObjectDatabase;
  readonly #folder: string;

  constructor(from: WalkRemoteObjectDatabase, location: string) {
    const origin = from instanceof AlternateDatabase ? from.#origin : from;
    const folder = locateAlternate(origin, from, location);
    const parent = posix.dirname(folder);
    super(origin.getURI(), parent === "." ? "" : parent);
    this.#origin = origin;
    this.#folder = posix.basename(folder);
  }

  override resolveKey(path: string): string {
    return super.resolveKey(path.startsWith("/") ? path : `../${this.#folder}/${path}`);
  }

  open(path: string, options?: StorageOptions): Promise<Readable | null> {
    return this.#origin.open(pathOfAbsoluteKey(this.resolveKey(path)), options);
  }

  list(folder: string, options?: StorageOptions): AsyncIterable<FileInfo> {
    return this.#origin.list(pathOfAbsoluteKey(this.resolveKey(folder)), options);
  }

  async writeFile(): Promise<void> {
    throw readOnly();
  }

  async deleteFile(): Promise<void> {
    throw readOnly();
  }
}

function readOnly(): NotSupportedError {
  return new NotSupportedError("NOT_SUPPORTED", "An alternate is read-only. Open it by its own URL to change it.");
}
