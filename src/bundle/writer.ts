import { resolve } from "node:path";
import type { Writable } from "node:stream";
import { isObjectId, isValidRefName } from "../git/names.js";
import { inspectObjects } from "../git/objects/objects.js";
import { packObjects } from "../git/objects/packs.js";
import type { Ref } from "../git/refs/refs.js";
import type { Repository } from "../git/repository.js";
import { findCutParents } from "../git/shallow/shallow-file.js";
import { throwIfAborted, UsageError } from "../support/errors.js";
import { unlessAborted } from "../support/interruption.js";
import { relayGitProgress } from "../support/progress.js";
import { printable } from "../support/text.js";
import type { OperationOptions } from "../transport/options.js";
import { listOf } from "../transport/refs/refspec.js";
import { formatHeader } from "./header.js";
import { countObjects, joinPacks, PACK_HEADER_BYTES, type PackConfig, packFlagsOf } from "./packs.js";
import { SourceReader } from "./source.js";
import type { BundleWriteOptions } from "./write-options.js";

/** Writes one git bundle: version 2, or 3 for a SHA-256 repository. */
export class BundleWriter {
  readonly #repository: Repository;
  readonly #refs = new Map<string, string>();
  readonly #assumed = new Set<string>();
  readonly #packFiles = new Set<string>();
  #packFlags: readonly string[] = [];
  #onCount: ((count: number) => void | Promise<void>) | null = null;
  #written = false;

  constructor(repository: Repository) {
    this.#repository = repository;
  }

  /** Adds a ref, such as one from a connection's `getRefs`, and all that it reaches. */
  include(ref: Ref): void;
  /** Adds an object under a ref's full name or `HEAD`, and all that it reaches. */
  include(name: string, objectId: string): void;
  include(ref: Ref | string, id?: string): void {
    const [name, objectId] = typeof ref === "string" ? [ref, id] : [ref?.name, ref?.objectId];
    if (typeof name !== "string" || !(name === "HEAD" || (name.includes("/") && isValidRefName(name)))) {
      throw new UsageError(
        "INVALID_ARGUMENT",
        `${printable(String(name))} is not a valid ref name. Use HEAD or a name under refs/.`,
      );
    }
    if (this.#refs.has(name)) throw new UsageError("INVALID_STATE", `${printable(name)} is in the bundle already.`);
    this.#refs.set(name, this.#checkId(objectId));
  }

  /** Leaves out a commit and its history; the reader must have them. Null is ignored. */
  assume(commitId: string | null): void {
    if (commitId !== null) this.#assumed.add(this.#checkId(commitId));
  }

  /** Takes these pack files whole, in place of the objects that the refs reach. They must hold all that a reader needs. */
  addObjectsAsIs(packFiles: Iterable<string>): void {
    for (const file of listOf(packFiles)) this.#packFiles.add(resolve(file));
  }

  /** Overrides the repository's `pack.*` settings. Null goes back to them. */
  setPackConfig(config: PackConfig | null): void {
    this.#packFlags = packFlagsOf(config ?? {});
  }

  /** `callback` gets the number of objects before anything is written; if it throws, nothing is. Null removes it. */
  setObjectCountCallback(callback: ((count: number) => void | Promise<void>) | null): this {
    this.#onCount = callback;
    return this;
  }

  /** Writes the bundle, once, and leaves `output` open. */
  async writeBundle(output: Writable, options: BundleWriteOptions = {}): Promise<void> {
    // A failed write reaches us through its callback. The event that follows it must not end the process.
    const ignore = (): void => {};
    output.on("error", ignore);
    try {
      for await (const chunk of this.stream(options)) await unlessAborted(writeChunk(output, chunk), options.signal);
    } finally {
      if (!output.errored) output.off("error", ignore);
    }
  }

  /** The bundle as it is made, in place of {@link writeBundle}. Leaving the loop ends git. */
  async *stream(options: BundleWriteOptions = {}): AsyncGenerator<Buffer> {
    if (this.#written)
      throw new UsageError("INVALID_STATE", "This bundle is written already. Make another BundleWriter.");
    if (this.#refs.size === 0) throw new UsageError("INVALID_STATE", "A bundle needs a ref. Call include first.");
    this.#written = true;
    const repository = this.#repository.with({ signal: options.signal });
    if (options.recipients === undefined) return yield* this.#plain(repository, options);
    const { encryptBundle } = await import("./encryption.js");
    yield* encryptBundle(repository, this.#plain(repository, options), options);
  }

  async *#plain(repository: Repository, { monitor, signal }: OperationOptions): AsyncGenerator<Buffer> {
    const assumed = await this.#peelAssumed(repository);
    const include = new Set(this.#refs.values());
    const prerequisites = new Set([...assumed, ...(await findCutParents(repository, include, assumed))]);
    const pack = new SourceReader(
      this.#packFiles.size > 0
        ? joinPacks([...this.#packFiles], repository.objectFormat)
        : packObjects(repository, {
            include,
            exclude: assumed,
            thin: assumed.size > 0,
            flags: this.#packFlags,
            onProgress: relayGitProgress(monitor),
          }),
    );
    try {
      const start = await pack.peek(PACK_HEADER_BYTES);
      await this.#onCount?.(countObjects(start));
      yield formatHeader({ objectFormat: repository.objectFormat, prerequisites, refs: this.#refs });
      for await (const chunk of pack.rest()) {
        throwIfAborted(signal);
        yield chunk;
      }
    } finally {
      await pack.close();
    }
  }

  async #peelAssumed(repository: Repository): Promise<Set<string>> {
    const objects = await inspectObjects(repository, this.#assumed);
    return new Set(
      Array.from(this.#assumed, (id) => {
        const object = objects.get(id);
        if (object?.peeledType === "commit") return object.peeledId;
        throw new UsageError("INVALID_ARGUMENT", `${id} cannot be assumed: it is not a commit of this repository.`);
      }),
    );
  }

  #checkId(id: unknown): string {
    if (typeof id === "string" && isObjectId(id, this.#repository.objectFormat)) return id;
    throw new UsageError(
      "INVALID_ARGUMENT",
      `${printable(String(id))} is not a full ${this.#repository.objectFormat} object id.`,
    );
  }
}

/** A stream that is destroyed in the middle of a write may never call back. */
function writeChunk(output: Writable, chunk: Buffer): Promise<void> {
  return new Promise((done, fail) => {
    const closed = (): void =>
      fail(output.errored ?? new UsageError("INVALID_STATE", "The output closed before the bundle was complete."));
    output.once("close", closed).write(chunk, (error) => {
      output.off("close", closed);
      if (error) fail(error);
      else done();
    });
  });
}
