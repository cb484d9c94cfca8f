import type { Quarantine } from "../../git/objects/quarantine.js";
import type { Ref } from "../../git/refs/refs.js";
import { LFS_DOWNLOADS, type LfsDownloads } from "../../lfs/connection.js";
import type { StoreContext } from "../shared/context.js";
import { StoredFetchConnection } from "../shared/fetch-connection.js";
import { vaultDownloads } from "./files/lfs/connection.js";
import { advertisedRefs, type Manifest } from "./manifest/manifest.js";
import type { VaultState } from "./vault.js";

export class VaultFetchConnection extends StoredFetchConnection {
  protected override readonly addsPacksInOrder = true;
  readonly [LFS_DOWNLOADS]: LfsDownloads;
  readonly #state: VaultState;

  constructor(context: StoreContext, state: VaultState) {
    super(context, state.manifest.objectFormat, withHead(state.manifest));
    this[LFS_DOWNLOADS] = vaultDownloads(context, state);
    this.#state = state;
  }

  protected async download(
    want: readonly string[],
    into: Quarantine,
    context: StoreContext,
    treesOnly: boolean,
  ): Promise<void> {
    // A fetch with nothing new needs none of that code.
    const { fetchFromVault } = await import("./fetch.js");
    await fetchFromVault(context, this.#state, want, into, treesOnly);
  }
}

function withHead(manifest: Manifest): Ref[] {
  const refs = advertisedRefs(manifest);
  const branch = refs.find((ref) => ref.name === manifest.head);
  return branch ? [{ name: "HEAD", objectId: branch.objectId, target: branch.name }, ...refs] : refs;
}
