import type { Repository } from "../git/repository.js";
import { anySignal } from "../support/async.js";
import { GitError, InterruptedError } from "../support/errors.js";
import type { FetchConnection } from "./fetch-connection.js";
import type { TransportOptions } from "./options.js";
import type { TransportProtocol } from "./protocol.js";
import type { PushConnection } from "./push-connection.js";
import { defaultRegistry } from "./registry.js";
import { URIish } from "./uri.js";

/** A way to one remote. */
export abstract class Transport implements AsyncDisposable {
  readonly local: Repository | null;
  readonly uri: URIish;
  protected readonly options: TransportOptions;
  /** Fires when the transport is closed or the caller's signal fires. All of a subclass's work must obey it. */
  protected readonly signal: AbortSignal;
  readonly #closing = new AbortController();

  constructor(local: Repository | null | undefined, uri: URIish, options: TransportOptions = {}) {
    this.local = local ?? null;
    this.uri = uri;
    this.options = options;
    this.signal = anySignal(this.#closing.signal, options.signal);
  }

  /** Puts a protocol first in the default registry. */
  static register(protocol: TransportProtocol): void {
    defaultRegistry.register(protocol);
  }

  static unregister(protocol: TransportProtocol): void {
    defaultRegistry.unregister(protocol);
  }

  /** A snapshot of the default registry, in look-up order. */
  static getTransportProtocols(): readonly TransportProtocol[] {
    return defaultRegistry.getTransportProtocols();
  }

  /** Opens a transport to a URL. It contacts nobody. */
  static async open(
    local: Repository | null,
    remote: string | URIish,
    options: TransportOptions = {},
  ): Promise<Transport> {
    const uri = typeof remote === "string" ? URIish.parse(remote) : remote;
    return (options.registry ?? defaultRegistry).find(uri, local).open(uri, local, undefined, options);
  }

  /** Connects and lists the remote's refs. */
  abstract openFetch(): Promise<FetchConnection>;

  /** Connects for a push and lists the remote's refs. */
  abstract openPush(): Promise<PushConnection>;

  /** Ends whatever is under way. Safe to call twice. */
  async close(): Promise<void> {
    this.#closing.abort(new InterruptedError("ABORTED", "The transport is closed."));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** For work that cannot be done without a local repository. */
export function requireLocal(local: Repository | null): Repository {
  if (local) return local;
  throw new GitError(
    "NO_LOCAL_REPOSITORY",
    "This needs a local repository. Run it inside one, or pass one to Transport.open.",
  );
}
