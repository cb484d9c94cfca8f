import { anySignal } from "../../support/async.js";
import { PolicyError } from "../../support/errors.js";
import { type ProgressMonitor, reportUrgently } from "../../support/progress.js";
import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { OperationOptions } from "../../transport/options.js";
import type { PushConnection } from "../../transport/push/connection.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { PlaceRecord } from "../../transport/remote/place.js";
import { optOutCommand } from "../../transport/remote/settings.js";
import { spellForCommand, URIish } from "../../transport/remote/uri.js";
import type { WalkRemoteObjectDatabase } from "../../transport/storage/database.js";

/** A store, as one operation reads and writes it. Code that only moves files takes this. */
export interface Store extends Pick<RemoteContext, "uri" | "remoteName"> {
  readonly database: WalkRemoteObjectDatabase;
  readonly signal: AbortSignal;
  readonly monitor: ProgressMonitor | undefined;
  /** Every warning so far, for a connection's messages. */
  readonly warnings: Set<string>;
}

/** A store together with this side of the remote: the repository, settings, keys and the clone's record. */
export interface StoreContext extends Store, RemoteContext {
  readonly memory: PlaceRecord;
}

/** A repository that lies in a database in some way, or that a push may create there. */
export interface Layout {
  openFetch(): Promise<FetchConnection>;
  openPush(): Promise<PushConnection>;
}

export function createStoreContext(
  remote: RemoteContext,
  database: WalkRemoteObjectDatabase,
  options: OperationOptions,
): StoreContext {
  const uri = URIish.forDisplay(remote.uri);
  return during({ ...remote, uri, database, signal: anySignal(), monitor: undefined, warnings: new Set() }, options);
}

/** The context as one operation sees it. Its repository obeys the signal too. */
export function during(context: StoreContext, options: OperationOptions): StoreContext {
  const signal = anySignal(context.signal, options.signal);
  const local = context.local?.with({ signal }) ?? null;
  return { ...context, signal, local, monitor: options.monitor ?? context.monitor };
}

/** Tells the user once. */
export function warn(store: Store, text: string): void {
  if (store.warnings.has(text)) return;
  store.warnings.add(text);
  store.monitor?.warning?.(text);
}

/** Tells the user once that data is at risk, even in a quiet run: that is how a nightly backup is made. */
export function warnUrgently(store: Store, text: string): void {
  if (store.warnings.has(text)) return;
  store.warnings.add(text);
  reportUrgently(store.monitor, text);
}

/** How to name this remote in a command that a message suggests. */
export function remoteLabel({ remoteName, uri }: Pick<Store, "uri" | "remoteName">): string {
  return remoteName ?? spellForCommand(uri);
}

/** Plaintext leaves only on request. */
export function requirePlaintextAllowed(context: StoreContext): void {
  if (context.settings.gpg === false) return;
  throw new PolicyError(
    "PLAINTEXT_REFUSED",
    `${context.uri} is not encrypted, so nothing was sent. To push plaintext there, run: ` +
      optOutCommand(context.remoteName, "gpg", false),
  );
}
