import { pathToFileURL } from "node:url";
import { requireLocal } from "../../git/repository.js";
import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { PushConnection } from "../../transport/push/connection.js";
import { listOf, type RefSpec, refPrefixesOf } from "../../transport/refs/refspec.js";
import { givenAs } from "../../transport/remote/config.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { Transport } from "../../transport/transport.js";
import { NativeFetchConnection } from "./fetch.js";
import { type Advertisement, listOverNetwork } from "./listing.js";
import { listLocally } from "./local-listing.js";
import { NativePushConnection } from "./push.js";
import { type Address, Server, type Service } from "./server.js";

/**
 * A transport to anything that runs upload-pack and receive-pack. Listing refs and moving objects are two visits to the
 * server, so an open connection holds no process and no socket.
 */
export class NativeTransport extends Transport {
  readonly #context: RemoteContext;
  readonly #address: Address;

  constructor(context: RemoteContext, address: Address) {
    super(context.local, context.uri, context.options);
    this.#context = context;
    this.#address = address;
  }

  /** The git directory at the other end, if that is on this machine. */
  get localPath(): string | null {
    return this.#address.kind === "local" ? this.#address.url : null;
  }

  async openFetch(refSpecs: Iterable<RefSpec | string> = [], ...patterns: string[]): Promise<FetchConnection> {
    const listed = await this.#list("uploadPack", refPrefixesOf(listOf(refSpecs), patterns));
    return new NativeFetchConnection(...listed, this.#getPromisorName());
  }

  async openPush(): Promise<PushConnection> {
    return new NativePushConnection(requireLocal(this.local), ...(await this.#list("receivePack", [])));
  }

  /** What git must be told in order to fetch from here. It takes no promisor whose name starts with a slash. */
  #getPromisorName(): string {
    const { remoteName, uri } = this.#context;
    if (remoteName !== undefined) return remoteName;
    const given =
      uri.scheme === "test" ? this.#address.url : (givenAs.get(this.getRemoteConfig()) ?? uri.toPrivateString());
    return given.startsWith("/") ? pathToFileURL(given).href : given;
  }

  async #list(service: Service, prefixes: readonly string[]): Promise<[Server, Advertisement]> {
    const { signal, monitor, timeout = this.#context.settings.timeout, [service]: given } = this.options;
    const program = (await this.#address.admit?.(service)) || given || this.getRemoteConfig()[service] || undefined;
    const server = new Server(this.#context, this.#address, program, timeout);
    const list = this.#address.kind === "local" ? listLocally : listOverNetwork;
    return [server, await list(server, service, prefixes, { signal, monitor })];
  }
}
