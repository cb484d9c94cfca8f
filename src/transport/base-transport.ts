import { type Repository, requireLocal } from "../git/repository.js";
import { anySignal, once } from "../support/async.js";
import { throwIfAborted, UsageError } from "../support/errors.js";
import { unlessAborted, Watchdog } from "../support/interruption.js";
import { Lifetime } from "../support/lifetime.js";
import type { Connection } from "./connection.js";
import type { FetchConnection } from "./fetch/connection.js";
import type { FetchOptions, FetchResult } from "./fetch/process.js";
import type { TransferOptions, TransportOptions } from "./options.js";
import type { PushConnection } from "./push/connection.js";
import type { PushOptions, PushResult } from "./push/process.js";
import type { PushRequest } from "./push/ref-update.js";
import { listOf, type RefSpec } from "./refs/refspec.js";
import type { RemoteConfig } from "./remote/config.js";
import { URIish } from "./remote/uri.js";
import { INHERIT, PUSH_THROUGH } from "./symbols.js";
import type { Transfer } from "./transfer.js";

/** What an open `Transport` can do. A protocol writes `openFetch` and `openPush`; the rest is the same for all. */
export abstract class BaseTransport implements AsyncDisposable {
  /** Null if it was opened without a repository, which allows only listing refs. */
  readonly local: Repository | null;
  /** The remote's URL. */
  readonly uri: URIish;
  readonly #options: TransportOptions;
  readonly #lifetime: Lifetime;
  readonly #connections = new Set<Connection>();
  #remote: RemoteConfig = { fetch: [], push: [] };
  #transfer: TransferOptions | undefined;
  #lastTransfer: Promise<unknown> = Promise.resolve();
  #openPushTarget: (() => Promise<BaseTransport>) | undefined;
  #pushTarget: Promise<BaseTransport> | undefined;
  #supervised: Partial<Pick<BaseTransport, "openFetch" | "openPush">> = {};

  constructor(local: Repository | null | undefined, uri: URIish, options: TransportOptions = {}) {
    this.local = local ?? null;
    this.uri = URIish.forDisplay(uri);
    this.#options = options;
    this.#lifetime = new Lifetime(options.signal, () => this.close());
    this.#superviseConnections();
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
  [PUSH_THROUGH](open: () => Promise<BaseTransport>): void {
    this.#openPushTarget = open;
  }

  /** Ends whatever is under way, waits for it and closes all connections. Safe to call twice. */
  async close(): Promise<void> {
    const ended = this.#lifetime.end("The transport is closed.");
    await Promise.allSettled([ended, this.#pushTarget?.then((target) => target.close())]);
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
    return this.#transfer?.signal ?? this.#lifetime.signal;
  }

  /** Called after a failed `fetch` or `push`, if nothing else is under way: drop idle sockets. Later calls may follow. */
  protected async disconnect(): Promise<void> {}

  /**
   * Wraps the subclass's two methods, so that no protocol can forget what `close` promises. Callers hold the subclass's
   * own object and call its methods directly, so the wrappers must lie on that object. Methods that are written as
   * fields replace the constructor's wrappers, so `Transport.open` and each transfer look again.
   */
  #superviseConnections(): void {
    const { openFetch, openPush } = this;
    if (openFetch !== this.#supervised.openFetch) {
      this.openFetch = (...args: Parameters<BaseTransport["openFetch"]>): Promise<FetchConnection> =>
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
    return this.#lifetime.track(signal, async () => {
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
    const signal = anySignal(this.#lifetime.signal, options.signal, watchdog.signal);
    const monitor = watchdog.listenTo(options.monitor ?? this.#options.monitor);
    const local = requireLocal(this.local).with({ signal });
    const previous = this.#lastTransfer;
    const result = this.#lifetime.track(signal, async () => {
      await unlessAborted(previous, signal);
      this.#transfer = { signal, monitor, timeout };
      try {
        return await run({ transport: this, local, remote: this.#remote, signal, monitor, watchdog });
      } catch (error) {
        if (this.#connections.size === 0 && this.#lifetime.pending === 1) await this.disconnect().catch(() => {});
        throw error;
      } finally {
        this.#transfer = undefined;
      }
    });
    this.#lastTransfer = Promise.allSettled([previous, result]).then(() => {});
    return result;
  }

  #getPushTarget(open: () => Promise<BaseTransport>): Promise<BaseTransport> {
    throwIfAborted(this.#lifetime.signal);
    this.#pushTarget ??= open();
    return this.#pushTarget;
  }
}
