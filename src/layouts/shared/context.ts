import { anySignal } from "../../support/async.js";
import { PolicyError } from "../../support/errors.js";
import { type ProgressMonitor, reportUrgently } from "../../support/progress.js";
import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { OperationOptions } from "../../transport/options.js";
import type { PushConnection } from "../../transport/push/connection.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { PlaceRecord } from "../../transport/remote/place.js";
import { waiverCommand } from "../../transport/remote/settings.js";
import { URIish } from "../../transport/remote/uri.js";
import type { WalkRemoteObjectDatabase } from "../../transport/storage/database.js";

/** What a layout works with: a database, this side's context, and the operation under way. */
export interface Site extends RemoteContext {
  readonly database: WalkRemoteObjectDatabase;
  readonly memory: PlaceRecord;
  readonly signal: AbortSignal;
  readonly monitor: ProgressMonitor | undefined;
  /** Every warning so far, for a connection's messages. */
  readonly warnings: Set<string>;
  /** A hint, so that what a push needs can be loaded early. */
  readonly isForPush?: boolean;
}

/** A repository that lies in a database in some way, or that a push may create there. */
export interface Layout {
  openFetch(): Promise<FetchConnection>;
  openPush(): Promise<PushConnection>;
}

export function createSite(
  context: RemoteContext,
  database: WalkRemoteObjectDatabase,
  options: OperationOptions,
): Site {
  const uri = URIish.forDisplay(context.uri);
  return during({ ...context, uri, database, signal: anySignal(), monitor: undefined, warnings: new Set() }, options);
}

/** The site as one operation sees it. Its repository obeys the signal too. */
export function during(site: Site, options: OperationOptions): Site {
  const signal = anySignal(site.signal, options.signal);
  return { ...site, signal, monitor: options.monitor ?? site.monitor, local: site.local?.with({ signal }) ?? null };
}

/** Tells the user once. */
export function warn(site: Site, text: string): void {
  if (site.warnings.has(text)) return;
  site.warnings.add(text);
  site.monitor?.warning?.(text);
}

/** Tells the user once that data is at risk, even in a quiet run: that is how a nightly backup is made. */
export function warnUrgently(site: Site, text: string): void {
  if (site.warnings.has(text)) return;
  site.warnings.add(text);
  reportUrgently(site.monitor, text);
}

/** How to name this remote in a command that a message suggests. */
export function remoteLabel(site: RemoteContext): string {
  return site.remoteName ?? site.uri.toString();
}

/** Plaintext leaves only on request. */
export function requirePlaintextAllowed(site: Site): void {
  if (site.settings.gpg === false) return;
  throw new PolicyError(
    "PLAINTEXT_REFUSED",
    `${site.uri} is not encrypted, so nothing was sent. To push plaintext there, run: ` +
      waiverCommand(site.remoteName, "gpg", false),
  );
}
