import { posix } from "node:path";
import type { Readable } from "node:stream";
import { UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { NotSupportedError } from "../errors.js";
import { pathOfAbsoluteKey } from "./alternates.js";
import { type FileInfo, type StorageOptions, WalkRemoteObjectDatabase } from "./database.js";

/** Another object folder in the same store, read through the database that led to it. */
export class AlternateDatabase extends WalkRemoteObjectDatabase {
  readonly #origin: WalkRemoteObjectDatabase;
  readonly #folder: string;

  private constructor(origin: WalkRemoteObjectDatabase, folder: string) {
    const parent = posix.dirname(folder);
    super(origin.getURI(), parent === "." ? "" : parent);
    this.#origin = origin;
    this.#folder = posix.basename(folder);
  }

  static at(from: WalkRemoteObjectDatabase, location: string): AlternateDatabase {
    const origin = from instanceof AlternateDatabase ? from.#origin : from;
    const uri = origin.getURI();
    const folder = posix.join(from.resolveKey("./"), location).replace(/\/$/, "");
    // Without a host the keys are files of this machine, and the remote must not choose among those.
    const bound = uri.isRemote() ? "" : origin.resolveKey("../");
    const isAbsolute = /^\/|^[^/]*:|[\0\\]/.test(location);
    if (isAbsolute || /^\.\.?(?:\/|$)/.test(folder) || !folder.startsWith(bound)) {
      const limit = uri.isRemote() ? uri.host : `the repository at ${uri}`;
      throw new UsageError(
        "INVALID_ARGUMENT",
        `The alternate ${printable(location)} is not a relative path that stays inside ${limit}.`,
      );
    }
    return new AlternateDatabase(origin, folder);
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
