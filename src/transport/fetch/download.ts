// The part of a fetch that moves objects: first what the refspecs take, then the tags that follow.
import { isFullRefName, isTagName } from "../../git/names.js";
import { inspectObjects } from "../../git/objects/objects.js";
import { isFetched } from "../../git/objects/partial-clone.js";
import type { PackLock } from "../../git/objects/quarantine.js";
import type { Ref } from "../../git/refs/refs.js";
import { TransportError } from "../../support/errors.js";
import { USE_FILTER } from "../symbols.js";
import type { Transfer } from "../transfer.js";
import { type FetchConnection, type FetchObjectsOptions, isDeepening } from "./connection.js";

/** The connections and pack locks of one fetch. Disposal releases them all. */
export class Download implements AsyncDisposable {
  readonly #transfer: Transfer;
  readonly #connections: FetchConnection[] = [];
  /** Whether any connection was asked for objects. */
  transferred = false;

  constructor(transfer: Transfer) {
    this.#transfer = transfer;
  }

  async connect(...args: Parameters<Transfer["transport"]["openFetch"]>): Promise<FetchConnection> {
    const { transport, watchdog } = this.#transfer;
    const connection = await watchdog.watch(() => transport.openFetch(...args));
    this.#connections.push(connection);
    return connection;
  }

  /** Makes `want` whole in the local repository, and closes the connection. */
  async take(
    connection: FetchConnection,
    want: readonly string[],
    have: readonly string[],
    options: FetchObjectsOptions,
  ): Promise<void> {
    const { transport, local, watchdog, signal, monitor } = this.#transfer;
    if (want.length > 0 && (isDeepening(options) || !(await isFetched(local, want)))) {
      this.transferred = true;
      connection.setPackLockMessage(`packhorse fetch ${transport.uri.with({ user: null })}`);
      await watchdog.watch(() => connection.fetch(want, have, { ...options, signal, monitor }));
      if (!connection.didFetchTestConnectivity() && !(await isFetched(local, want))) {
        throw new TransportError(
          "REMOTE_FAILED",
          `${transport.uri} did not send all necessary objects, so no ref was changed. Check that repository.`,
        );
      }
    } else if (options.filter) await connection[USE_FILTER]?.(options.filter, { signal, monitor });
    await connection.close();
  }

  /** Of `candidates`, the tags that point to something local. Tag objects that did not come along are fetched. */
  async followTags(candidates: readonly Ref[], have: readonly string[], options: FetchObjectsOptions): Promise<Ref[]> {
    const ids = candidates.flatMap((tag) => [tag.objectId, tag.peeledObjectId ?? tag.objectId]);
    const present = await inspectObjects(this.#transfer.local, ids);
    const tags = candidates.filter((tag) => present.has(tag.objectId) || present.has(tag.peeledObjectId ?? ""));
    const want = tags.map((tag) => tag.objectId);
    if (!(await isFetched(this.#transfer.local, want, have)))
      await this.take(await this.connect(["refs/tags/*:refs/tags/*"]), want, have, options);
    return tags;
  }

  getMessages(): string {
    return [...new Set(this.#connections.map((connection) => connection.getMessages()))].join("");
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.allSettled(this.#connections.map((connection) => connection.close()));
    const locks: PackLock[] = this.#connections.flatMap((connection) => connection.getPackLocks());
    await Promise.all(locks.map((lock) => lock.unlock()));
  }
}

export function isTag(ref: Ref): boolean {
  return isTagName(ref.name) && isFullRefName(ref.name);
}
