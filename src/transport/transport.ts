import type { Repository } from "../git/repository.js";
import { anySignal, inBackground, once } from "../support/async.js";
import { GitError, InterruptedError, throwIfAborted, UsageError } from "../support/errors.js";
import { obeying, unlessAborted, Watchdog } from "../support/interruption.js";
import type { Connection } from "./connection.js";
import type { FetchConnection } from "./fetch/connection.js";
import type { FetchOptions, FetchResult } from "./fetch/process.js";
import type { OpenOptions, OperationOptions, TransferOptions, TransportOptions } from "./options.js";
import type { TransportProtocol } from "./protocol.js";
import type { PushConnection } from "./push/connection.js";
import type { PushOptions, PushResult } from "./push/process.js";
import type { PushRequest } from "./push/ref-update.js";
import type { RefSpec } from "./refs/refspec.js";
import { defaultRegistry } from "./registry.js";
import type { RemoteConfig } from "./remote/config.js";
import type { URIish } from "./remote/uri.js";
import { INHERIT, PUSH_THROUGH } from "./symbols.js";

/** One call of `fetch` or `push`, as the code that carries it out sees it. */
export interface Transfer extends OperationOptions {
  readonly transport: Transport;
  /** The local repository, obeying the call's signal. */
  readonly local: Repository;
  readonly remote: RemoteConfig;
  /** Watches the steps that wait for the remote. */
  readonly watchdog: Watchdog;
}

/** A way to one remote. A protocol writes `openFetch` and `openPush`; the rest is the same for all. */
export abstract class Transport implements AsyncDisposable {
  /** Null if it was opened without a repository, which allows only listing refs. */
  readonly local: Repository | null;
  /** Where it leads. */
  readonly uri: URIish;
  readonly #options: TransportOptions;
  readonly #closing = new AbortController();
  readonly #signal: AbortSignal;
  readonly #work = new Set<Promise<unknown>>();
  readonly #connections = new Set<Connection>();
  #remote: RemoteConfig = { fetch: [], push: [] };
  #transfer: TransferOptions | undefined;
  #lastTransfer: Promise<unknown> = Promise.resolve();
  #openPushTarget: (() => Promise<Transport>) | undefined;
  #pushTarget: Promise<Transport> | undefined;
  #supervised: Partial<Pick<Transport, "openFetch" | "openPush">> = {};

  constructor(local: Repository | null | undefined, uri: URIish, options: TransportOptions = {}) {
    this.local = local ?? null;
    this.uri = uri;
    this.#options = options;
    this.#signal = anySignal(this.#closing.signal, options.signal);
    // Node keeps a combined signal alive while it has a listener, and with it this transport.
    const close = (): unknown => this.#closing.signal.aborted || inBackground(this.close());
    if (options.signal) this.#signal.addEventListener("abort", close, { once: true });
    this.#superviseConnections();
  }

  /** Puts a protocol first in the default registry. */
  static register(protocol: TransportProtocol): void {
    defaultRegistry.register(protocol);
  }

  /** Drops a protocol from the default registry. */
  static unregister(protocol: TransportProtocol): void {
    defaultRegistry.unregister(protocol);
  }

  /** A snapshot of the default registry, in look-up order. */
  static getTransportProtocols(): readonly TransportProtocol[] {
    return defaultRegistry.getTransportProtocols();
  }

  /** Opens a transport to a URL, or to a remote's first URL with that remote's config. It contacts nobody. */
  static async open(local: Repository | null, remote: string | URIish, options: OpenOptions = {}): Promise<Transport> {
    return (await import("./open.js")).openFirst(local, remote, options);
  }

  /** Opens a transport to each URL of a remote, in order. */
  static async openAll(
    local: Repository | null,
    remote: string | URIish,
    options: OpenOptions = {},
  ): Promise<Transport[]> {
    return (await import("./open.js")).openEach(local, remote, options);
  }

  /**
   * Connects and lists the remote's refs. Given refspecs, or patterns such as `refs/tags/`, a protocol may leave out
   * the refs that none of them can match.
   */
  abstract openFetch(refSpecs?: Iterable<RefSpec | string>, ...patterns: string[]): Promise<FetchConnection>;

  /** Connects for a push and lists the remote's refs. */
  abstract openPush(): Promise<PushConnection>;

  /** Fetches, and updates local refs and `FETCH_HEAD`, as `git fetch` does. Without refspecs it uses the remote's own. */
  fetch(refSpecs: Iterable<RefSpec | string> = [], options: FetchOptions = {}): Promise<FetchResult> {
    return this.#runTransfer(options, async (transfer) =>
      (await import("./fetch/process.js")).runFetch(transfer, listOf(refSpecs), options),
    );
  }

  /** Pushes as `git push` does. Without refspecs it uses the remote's own, else `push.default`. A rejected ref is a result. */
  async push(refSpecs: Iterable<RefSpec | string | PushRequest> = [], options: PushOptions = {}): Promise<PushResult> {
    if (this.#openPushTarget) return (await this.#getPushTarget(this.#openPushTarget)).push(refSpecs, options);
    return this.#runTransfer(options, async (transfer) =>
      (await import("./push/process.js")).runPush(transfer, listOf(refSpecs), options),
    );
  }

  /** The config of the remote that it was opened for; without refspecs if it was opened by URL. */
  getRemoteConfig(): RemoteConfig {
    return this.#remote;
  }

  /** Replaces {@link getRemoteConfig}. It changes no file. */
  applyConfig(config: RemoteConfig): void {
    this.#remote = config;
    this.#superviseConnections();
  }

  /** @internal Sends pushes to another transport, for a remote whose `pushurl` differs from its `url`. */
  [PUSH_THROUGH](open: () => Promise<Transport>): void {
    this.#openPushTarget = open;
  }

  /** Ends whatever is under way, waits for it and closes all connections. Safe to call twice. */
  async close(): Promise<void> {
    this.#closing.abort(new InterruptedError("ABORTED", "The transport is closed."));
    const closeTarget = this.#pushTarget?.then((target) => target.close());
    await Promise.allSettled([...this.#work, closeTarget]);
    await Promise.allSettled(Array.from(this.#connections, (connection) => connection.close()));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** The transport's options, with the monitor and time-out of the `fetch` or `push` that is under way. */
  protected get options(): TransportOptions {
    const { monitor = this.#options.monitor, timeout = this.#options.timeout } = this.#transfer ?? {};
    return { ...this.#options, signal: this.signal, monitor, timeout };
  }

  /** Fires on `close`, and on the caller's signal or time-out. Read it in `openFetch` and `openPush`, and obey it. */
  protected get signal(): AbortSignal {
    return this.#transfer?.signal ?? this.#signal;
  }

  /** Called after a failed `fetch` or `push`, if nothing else is under way: drop idle sockets. Later calls may follow. */
  protected async disconnect(): Promise<void> {}

  /**
   * Wraps the subclass's two methods, so that no protocol can forget what `close` promises. If they are written as
   * fields they replace the constructor's wrappers, so `Transport.open` and each transfer look again.
   */
  #superviseConnections(): void {
    const { openFetch, openPush } = this;
    if (openFetch !== this.#supervised.openFetch) {
      this.openFetch = (...args: Parameters<Transport["openFetch"]>): Promise<FetchConnection> =>
        this.#connect(() => openFetch.apply(this, args));
    }
    if (openPush !== this.#supervised.openPush) {
      this.openPush = async (): Promise<PushConnection> =>
        this.#openPushTarget
          ? (await this.#getPushTarget(this.#openPushTarget)).openPush()
          : this.#connect(() => openPush.call(this));
    }
    this.#supervised = { openFetch: this.openFetch, openPush: this.openPush };
  }

  #connect<Kind extends Connection>(open: () => Promise<Kind>): Promise<Kind> {
    const { signal, options } = this;
    return this.#track(signal, async () => {
      const connection = await open();
      const close = connection.close.bind(connection);
      connection.close = once(() => close().finally(() => this.#connections.delete(connection)));
      connection[INHERIT]({ signal, monitor: options.monitor });
      this.#connections.add(connection);
      if (signal.aborted) await connection.close();
      throwIfAborted(signal);
      return connection;
    });
  }

  /** Transfers take turns, so that {@link signal} and {@link options} belong to one of them. */
  async #runTransfer<T>(options: TransferOptions, run: (transfer: Transfer) => Promise<T>): Promise<T> {
    const { timeout } = options;
    if (timeout !== undefined && !(timeout >= 0 && timeout <= 86400)) {
      throw new UsageError("INVALID_SETTING", "The option timeout must be a number of seconds.");
    }
    this.#superviseConnections();
    const watchdog = new Watchdog(String(this.uri), timeout);
    const signal = anySignal(this.#signal, options.signal, watchdog.signal);
    const monitor = watchdog.listenTo(options.monitor ?? this.#options.monitor);
    const local = requireLocal(this.local).with({ signal });
    const previous = this.#lastTransfer;
    const result = this.#track(signal, async () => {
      await unlessAborted(previous, signal);
      this.#transfer = { signal, monitor, timeout };
      try {
        return await run({ transport: this, local, remote: this.#remote, signal, monitor, watchdog });
      } catch (error) {
        if (this.#connections.size === 0 && this.#work.size === 1) await this.disconnect().catch(() => {});
        throw error;
      } finally {
        this.#transfer = undefined;
      }
    });
    this.#lastTransfer = Promise.allSettled([previous, result]).then(() => {});
    return result;
  }

  #track<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    const running = obeying(signal, work).finally(() => this.#work.delete(running));
    this.#work.add(running);
    return running;
  }

  #getPushTarget(open: () => Promise<Transport>): Promise<Transport> {
    throwIfAborted(this.#signal);
    this.#pushTarget ??= open();
    return this.#pushTarget;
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

/** A lone string is iterable too, and means one item. */
export function listOf<T>(items: Iterable<T | string>): (T | string)[] {
  return typeof items === "string" ? [items] : [...items];
}
