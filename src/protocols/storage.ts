import type { Repository } from "../git/repository.js";
import { detectLayout } from "../layouts/detect/detect.js";
import { createStoreContext, type Layout, type StoreContext } from "../layouts/shared/context.js";
import { throwIfAborted } from "../support/errors.js";
import type { FetchConnection } from "../transport/fetch/connection.js";
import type { TransportOptions } from "../transport/options.js";
import { TransportProtocol } from "../transport/protocol.js";
import type { PushConnection } from "../transport/push/connection.js";
import { createRemoteContext, type RemoteContext } from "../transport/remote/context.js";
import { openPlaceRecord, type Place } from "../transport/remote/place.js";
import { withTidyPath } from "../transport/remote/records.js";
import { URIish } from "../transport/remote/uri.js";
import type { WalkRemoteObjectDatabase } from "../transport/storage/database.js";
import { LOCATE } from "../transport/symbols.js";
import { Transport } from "../transport/transport.js";

/** A protocol for a plain store of files. Give it a database, and it is an encrypted, race-safe git remote. */
export abstract class StorageProtocol extends TransportProtocol {
  /** Makes the database for a URL. It is made on first use, and closed with the transport or after a failure. */
  abstract openDatabase(uri: URIish, context: RemoteContext): Promise<WalkRemoteObjectDatabase>;

  /** Makes a transport that finds out the layout when it first connects. */
  async open(
    uri: URIish,
    local?: Repository | null,
    remoteName?: string,
    options: TransportOptions = {},
  ): Promise<Transport> {
    return new StorageTransport(this, await createRemoteContext(uri, local, remoteName, options));
  }

  /** @internal Where the URL leads. By default, its spelling is all that tells. */
  async [LOCATE]({ uri, settings }: RemoteContext, _database: WalkRemoteObjectDatabase): Promise<Place> {
    const server = settings.endpoint ? ` at ${URIish.parse(settings.endpoint)}` : "";
    // A clone writes the name down, and on a git host the user may be a token.
    const place = /::(?:https?|git)$/.test(uri.scheme ?? "") ? uri.with({ user: null }) : uri;
    return { name: `${withTidyPath(place)}${server}`, findSpellings: async () => [] };
  }
}

export class StorageTransport extends Transport {
  readonly #context: RemoteContext;
  readonly #protocol: StorageProtocol;
  #database: Promise<WalkRemoteObjectDatabase> | undefined;
  #disconnected: Promise<void> | undefined;

  constructor(protocol: StorageProtocol, context: RemoteContext) {
    super(context.local, context.uri, context.options);
    this.#context = context;
    this.#protocol = protocol;
  }

  async openFetch(): Promise<FetchConnection> {
    return (await this.openLayout(await this.openSite())).openFetch();
  }

  async openPush(): Promise<PushConnection> {
    return (await this.openLayout(await this.openSite(), { forPush: true })).openPush();
  }

  /** The database with its context. Upkeep looks for this name, also on a plug-in's own copy of this package. */
  async openSite(): Promise<StoreContext> {
    throwIfAborted(this.signal);
    this.#database ??= this.#protocol.openDatabase(this.#context.uri, this.#context);
    const database = await this.#database;
    const context = this.#context;
    const memory = await openPlaceRecord(context, await this.#protocol[LOCATE](context, database));
    return createStoreContext({ ...context, memory }, database, { signal: this.signal, monitor: this.options.monitor });
  }

  override async close(): Promise<void> {
    await super.close();
    await this.disconnect();
  }

  protected override async disconnect(): Promise<void> {
    const database = this.#database?.catch(() => undefined);
    this.#database = undefined;
    if (database) this.#disconnected = database.then((open) => open?.close());
    await this.#disconnected;
  }

  openLayout(context: StoreContext, options?: { readonly forPush: boolean }): Promise<Layout> {
    return detectLayout(context, options);
  }
}

/** By shape, since a plug-in may bring its own copy of this package. */
export function isStorageTransport(transport: Transport): transport is StorageTransport {
  return "openSite" in transport;
}
