import { isObjectId } from "../git/names.js";
import type { PackLock } from "../git/quarantine.js";
import type { Ref } from "../git/refs.js";
import { UsageError } from "../support/errors.js";
import { Connection } from "./connection.js";
import type { OperationOptions } from "./options.js";

/** Options of {@link FetchConnection.fetch}. */
export interface FetchObjectsOptions extends OperationOptions {
  /** Also stores the annotated tags that point into the fetched history, where the protocol can. */
  readonly includeTags?: boolean;
  /** Cuts history this many commits below each tip. 2147483647 undoes a cut. */
  readonly depth?: number;
  /** Counts `depth` from the present cut, as `git fetch --deepen`. */
  readonly deepenRelative?: boolean;
  /** Cuts history at this date, in any form that git reads. */
  readonly deepenSince?: string;
  /** Cuts off the history of these remote refs. */
  readonly deepenNot?: readonly string[];
}

/** Lists a remote's refs and fetches objects from it, once. It moves no ref. */
export abstract class FetchConnection extends Connection {
  #lockMessage: string | undefined;
  readonly #locks: PackLock[] = [];

  /**
   * Stores all that `want` reaches in the local repository.
   * @param want advertised refs, or object ids
   * @param have ids whose whole history is local, beyond what local refs reach; a hint that a protocol may ignore
   */
  async fetch(
    want: Iterable<Ref | string>,
    have: Iterable<string> = [],
    options: FetchObjectsOptions = {},
  ): Promise<void> {
    const wanted = [...new Set(Array.from(want, (item) => (typeof item === "string" ? item : item.objectId)))];
    const had = [...have];
    if (![...wanted, ...had].every((id) => isObjectId(id))) {
      throw new UsageError("INVALID_ARGUMENT", "A fetch takes refs from getRefs(), or full object ids in lower case.");
    }
    if (options.depth !== undefined && !(Number.isInteger(options.depth) && options.depth > 0)) {
      throw new UsageError("INVALID_ARGUMENT", "A depth must be a whole number, 1 or more.");
    }
    this.markUsed();
    await this.fetchObjects(wanted, had, options);
  }

  /** Whether the fetch also stored the annotated tags that point into what it fetched. */
  didFetchIncludeTags(): boolean {
    return false;
  }

  /** Whether the fetch made sure that everything wanted is whole. */
  didFetchTestConnectivity(): boolean {
    return false;
  }

  /** Before a fetch: asks for a `.keep` file with this text beside each new pack. The caller must unlock them. */
  setPackLockMessage(message: string): void {
    this.#lockMessage = message;
  }

  getPackLocks(): readonly PackLock[] {
    return this.#locks;
  }

  /** The protocol's own part of {@link fetch}. The ids are well-formed and distinct. */
  protected abstract fetchObjects(
    want: readonly string[],
    have: readonly string[],
    options: FetchObjectsOptions,
  ): Promise<void>;

  protected getPackLockMessage(): string | undefined {
    return this.#lockMessage;
  }

  protected addPackLocks(locks: readonly PackLock[]): void {
    this.#locks.push(...locks);
  }
}
