import type { Ref } from "../git/refs/refs.js";
import type { Repository } from "../git/repository.js";
import type { Watchdog } from "../support/interruption.js";
import type { FetchConnection } from "./fetch/connection.js";
import type { OperationOptions } from "./options.js";
import type { PushConnection } from "./push/connection.js";
import type { RefSpec } from "./refs/refspec.js";
import type { RemoteConfig } from "./remote/config.js";
import type { URIish } from "./remote/uri.js";

/** One call of `fetch` or `push`, as the code that carries it out sees it. */
export interface Transfer extends OperationOptions {
  readonly transport: {
    readonly uri: URIish;
    readonly local: Repository | null;
    openFetch(refSpecs?: Iterable<RefSpec | string>, ...patterns: string[]): Promise<FetchConnection>;
    openPush(): Promise<PushConnection>;
  };
  /** The local repository, obeying the call's signal. */
  readonly local: Repository;
  readonly remote: RemoteConfig;
  /** Watches the steps that wait for the remote. */
  readonly watchdog: Watchdog;
}

/** What the results of a fetch and a push share. */
export interface OperationResult {
  /** False if any ref was rejected. */
  readonly ok: boolean;
  /** The remote that was reached. */
  readonly uri: URIish;
  /** The refs that the remote listed beforehand. For a fetch it may have left out those that no refspec can match. */
  readonly advertisedRefs: readonly Ref[];
  /** Hook output, warnings and whatever else the remote said, apart from progress. */
  readonly messages: string;
  /** The remote's software, if it told. */
  readonly peerUserAgent: string | null;
}
