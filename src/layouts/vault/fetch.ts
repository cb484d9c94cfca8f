import type { Quarantine } from "../../git/objects/quarantine.js";
import type { StoreContext } from "../shared/context.js";
import { downloadHistory } from "./files/bundle/download.js";
import { downloadTrees } from "./files/cache/download.js";
import { bundleSink } from "./git-history.js";
import { bundlesOf } from "./manifest/manifest.js";
import { Vault, type VaultState } from "./vault.js";

/** Makes `want` whole in the quarantine. With `treesOnly`, their history may be lacking. */
export async function fetchFromVault(
  context: StoreContext,
  state: VaultState,
  want: readonly string[],
  into: Quarantine,
  treesOnly: boolean,
): Promise<void> {
  const sink = bundleSink(into);
  if (treesOnly) {
    const bundles = bundlesOf(state.manifest).map((bundle) =>
      context.settings.snapshots === false ? { ...bundle, snapshots: [] } : bundle,
    );
    if (await downloadTrees(context, bundles, want, sink)) return;
  }
  await downloadHistory(new Vault(context, { known: state }), state.manifest, want, sink);
}
