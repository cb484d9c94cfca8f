import type { ObjectFormat } from "../../git/names.js";
import type { Quarantine } from "../../git/objects/quarantine.js";
import type { Ref } from "../../git/refs/refs.js";
import { joinLines } from "../../support/text.js";
import { FetchConnection, type FetchObjectsOptions } from "../../transport/fetch/connection.js";
import { during, type StoreContext } from "./context.js";

/**
 * What fetching from any layout has in common. A store hands over whole bundles or packs, so they go to a quarantine;
 * the repository then gets what a git server would have sent: the tags that follow, and history cut where asked.
 */
export abstract class StoredFetchConnection extends FetchConnection {
  /** @internal */
  readonly storedObjectFormat: ObjectFormat;
  readonly #context: StoreContext;
  #includedTags = false;
  #testedConnectivity = false;
  /** Whether {@link download} adds only packs, each after all that it builds on. */
  protected readonly addsPacksInOrder: boolean = false;

  constructor(context: StoreContext, objectFormat: ObjectFormat, refs: Iterable<Ref>) {
    super(refs);
    this.#context = context;
    this.storedObjectFormat = objectFormat;
  }

  override getMessages(): string {
    return joinLines(this.#context.warnings);
  }

  override didFetchIncludeTags(): boolean {
    return this.#includedTags;
  }

  override didFetchTestConnectivity(): boolean {
    return this.#testedConnectivity;
  }

  /**
   * Adds to the quarantine whatever makes `want` whole there. More is fine. It may be called again for more ids.
   * @param treesOnly the parents of commits are not needed
   */
  protected abstract download(
    want: readonly string[],
    into: Quarantine,
    context: StoreContext,
    treesOnly: boolean,
  ): Promise<void>;

  protected async fetchObjects(
    want: readonly string[],
    _have: readonly string[],
    options: FetchObjectsOptions,
  ): Promise<void> {
    // A fetch with nothing new needs none of that code.
    const { fetchFromStore } = await import("./fetch.js");
    const context = during(this.#context, options);
    const { testedConnectivity } = await fetchFromStore(context, want, options, {
      connection: this,
      objectFormat: this.storedObjectFormat,
      addsPacksInOrder: this.addsPacksInOrder,
      download: (ids, into, treesOnly) => this.download(ids, into, context, treesOnly),
      keep: async (from) => this.addPackLocks(await from.promote(this.getPackLockMessage())),
    });
    this.#testedConnectivity = testedConnectivity;
    this.#includedTags = options.includeTags === true;
  }
}
