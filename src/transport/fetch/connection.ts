import { isObjectId } from "../../git/names.js";
import { parseFilter } from "../../git/objects/filter.js";
import type { PackLock } from "../../git/objects/quarantine.js";
import type { Ref } from "../../git/refs/refs.js";
import { UsageError } from "../../support/errors.js";
import { Connection } from "../connection.js";
import type { OperationOptions } from "../options.js";
import { PERFORM, USE_FILTER } from "../symbols.js";

/** How much history a fetch takes. Default: all that is new. */
export interface DepthOptions {
  /** Cuts history this many commits below each tip. 2147483647 undoes a cut. */
  readonly depth?: number;
  /** Counts `depth` from the present cut, as `git fetch --deepen`. */
  readonly deepenRelative?: boolean;
  /** Cuts history at this date, in any form that git reads. */
  readonly deepenSince?: string;
  /** Cuts off the history of these remote refs. */
  readonly deepenNot?: readonly string[];
}

/** Options of {@link FetchConnection.fetch}. */
export interface FetchObjectsOptions extends OperationOptions, DepthOptions {
  /** Leaves objects out and makes the repository a partial clone, as the `filter` of `Transport.fetch` does. */
  readonly filter?: string | false;
  /** Also stores the annotated tags that point into the fetched history, where the protocol can. */
  readonly includeTags?: boolean;
  /** Fetches as a new clone would, relying on no local object: as `git fetch --refetch`. */
  readonly refetch?: boolean;
}

export function isDeepening({ depth, deepenSince, deepenNot = [] }: DepthOptions): boolean {
  return depth !== undefined || deepenSince !== undefined || deepenNot.length > 0;
}

/** The `filter` option as git records it. */
export function checkFilter(filter: unknown): string | false | undefined {
  const checked = typeof filter === "string" ? parseFilter(filter) : filter;
  if (checked === undefined || checked === false || typeof checked === "string") return checked;
  const message = "A filter must be one of git's, such as blob:none, blob:limit=1m or tree:0. See git help rev-list.";
  throw new UsageError("INVALID_ARGUMENT", message);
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
    const { depth = 1 } = options;
    if (!(Number.isInteger(depth) && depth > 0 && depth < 2 ** 31)) {
      throw new UsageError("INVALID_ARGUMENT", "A depth must be a whole number from 1 to 2147483647.");
    }
    const checked = checkFilter(options.filter);
    await this[PERFORM](options, async (operation) => {
      const filter = checked && (await this[USE_FILTER](checked, operation));
      await this.fetchObjects(wanted, had, { ...options, ...operation, filter });
    });
  }

  /** @internal Prepares for a filter, and gives it back if the protocol has filters. Most have none. */
  async [USE_FILTER](_filter: string, { monitor }: OperationOptions): Promise<string | undefined> {
    const warning = "This remote does not support filters, so the filter is ignored and all objects are fetched.";
    // A subclass may keep its messages elsewhere.
    const getMessages = this.getMessages.bind(this);
    this.getMessages = (): string => `${warning}\n${getMessages()}`;
    monitor?.warning?.(warning);
    return undefined;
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

  /** After a fetch: the locks that {@link setPackLockMessage} asked for. */
  getPackLocks(): readonly PackLock[] {
    return this.#locks;
  }

  /** The protocol's own part of {@link fetch}. The ids are well-formed and distinct. It must obey `options.signal`. */
  protected abstract fetchObjects(
    want: readonly string[],
    have: readonly string[],
    options: FetchObjectsOptions,
  ): Promise<void>;

  /** The text for `.keep` files, if the caller wants them. */
  protected getPackLockMessage(): string | undefined {
    return this.#lockMessage;
  }

  /** Adds to {@link getPackLocks}. */
  protected addPackLocks(locks: readonly PackLock[]): void {
    this.#locks.push(...locks);
  }
}
