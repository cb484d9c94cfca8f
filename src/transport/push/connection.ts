import type { Ref } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";
import type { Environment } from "../../support/process.js";
import { Connection } from "../connection.js";
import type { OperationOptions } from "../options.js";
import { HOOK_ENVIRONMENT, PERFORM, REVIEW } from "../symbols.js";
import { enforceAtomic, type PushRequest, pending, type RemoteRefUpdate } from "./ref-update.js";
import { judgeRequests } from "./rules.js";

/** Options of {@link PushConnection.push}. */
export interface PushObjectsOptions extends OperationOptions {
  /** All updates happen, or none. */
  readonly atomic?: boolean;
  /** Judges the updates and changes nothing. */
  readonly dryRun?: boolean;
  /** Strings for the server's hooks, as `git push -o`. A remote without hooks throws `NOT_SUPPORTED`. */
  readonly pushOptions?: readonly string[];
  /** @internal Sees what passed the rules, before it is sent, and may reject it. */
  readonly [REVIEW]?: (updates: readonly RemoteRefUpdate[]) => Promise<void>;
}

/** Lists a remote's refs and pushes to it, once. */
export abstract class PushConnection extends Connection {
  /** Where the objects come from. */
  protected readonly local: Repository;

  constructor(local: Repository, refs: Iterable<Ref>) {
    super(refs);
    this.local = local;
  }

  /** Applies git's fast-forward, lease and atomic rules, sends what passes, and answers in the order asked. */
  push(requests: readonly PushRequest[], options: PushObjectsOptions = {}): Promise<RemoteRefUpdate[]> {
    return this[PERFORM](options, async (operation) => {
      const updates = await judgeRequests(this.local.with({ signal: operation.signal }), this.getRefsMap(), requests);
      enforceAtomic(updates, options.atomic);
      await options[REVIEW]?.(pending(updates));
      const accepted = pending(updates);
      if (accepted.length > 0) await this.send(accepted, { ...options, ...operation });
      enforceAtomic(updates, options.atomic);
      return updates;
    });
  }

  /** @internal More variables for the `pre-push` hook. */
  [HOOK_ENVIRONMENT]?(): Promise<Environment>;

  /**
   * The protocol's own part of {@link push}: sets each update's `status`. An update may happen only if the ref still
   * has `oldObjectId`, forced or not. It is called for a dry run too, and must then change nothing.
   */
  protected abstract send(updates: readonly RemoteRefUpdate[], options: PushObjectsOptions): Promise<void>;
}
