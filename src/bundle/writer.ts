import type { Writable } from "node:stream";
import { isFullRefName, isObjectId } from "../git/names.js";
import { inspectObjects } from "../git/objects.js";
import { packObjects } from "../git/packs.js";
import type { Repository } from "../git/repository.js";
import { UsageError } from "../support/errors.js";
import { printable } from "../support/text.js";
import type { OperationOptions } from "../transport/options.js";
import { relayGitProgress } from "../transport/progress.js";
import { formatHeader } from "./header.js";

/** Writes one git bundle: version 2, or 3 for a SHA-256 repository. */
export class BundleWriter {
  readonly #repository: Repository;
  readonly #refs = new Map<string, string>();
  readonly #assumed = new Set<string>();
  #written = false;

  constructor(repository: Repository) {
    this.#repository = repository;
  }

  /** Adds a ref, and all that it reaches. The name is `HEAD` or starts with `refs/`. */
  include(name: string, objectId: string): void {
    if (name !== "HEAD" && !isFullRefName(name)) {
      throw new UsageError(
        "INVALID_ARGUMENT",
        `${printable(name)} is not a valid ref name. Use HEAD or a name under refs/.`,
      );
    }
    if (this.#refs.has(name)) throw new UsageError("INVALID_STATE", `${printable(name)} is in the bundle already.`);
    this.#refs.set(name, this.#checkId(objectId));
  }

  /** Leaves out a commit and its history; the reader must have them. */
  assume(commitId: string): void {
    this.#assumed.add(this.#checkId(commitId));
  }

  /** Writes the bundle, once, and leaves `output` open. */
  async writeBundle(output: Writable, options: OperationOptions = {}): Promise<void> {
    for await (const chunk of this.stream(options)) {
      await new Promise<void>((resolve, reject) => output.write(chunk, (error) => (error ? reject(error) : resolve())));
    }
  }

  /** The bundle as it is made, in place of {@link writeBundle}. Leaving the loop ends git. */
  async *stream(options: OperationOptions = {}): AsyncGenerator<Buffer> {
    if (this.#written)
      throw new UsageError("INVALID_STATE", "This bundle is written already. Make another BundleWriter.");
    if (this.#refs.size === 0) throw new UsageError("INVALID_STATE", "A bundle needs a ref. Call include first.");
    this.#written = true;
    const repository = this.#repository.with({ signal: options.signal });
    const prerequisites = await this.#peelAssumed(repository);
    yield formatHeader({ objectFormat: repository.objectFormat, prerequisites, refs: this.#refs });
    yield* packObjects(repository, {
      include: new Set(this.#refs.values()),
      exclude: prerequisites,
      thin: prerequisites.size > 0,
      onProgress: relayGitProgress(options.monitor),
    });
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

  #checkId(id: string): string {
    if (isObjectId(id, this.#repository.objectFormat)) return id;
    throw new UsageError(
      "INVALID_ARGUMENT",
      `${printable(id)} is not a full ${this.#repository.objectFormat} object id.`,
    );
  }
}
