import type { Ref } from "../git/refs/refs.js";
import type { URIish } from "./remote/uri.js";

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
