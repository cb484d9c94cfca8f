import { underWay } from "../../support/async.js";
import { turnedPlain, wasEncrypted } from "../compat/rules.js";
import type { Layout, StoreContext } from "../shared/context.js";
import { startDownload } from "../vault/stored-manifest.js";
import type { VaultOptions } from "../vault/vault.js";

/** Finds out what lies in a store. A vault is known from its manifest, and needs none of the other layouts' code. */
export async function detectLayout(context: StoreContext, options?: VaultOptions): Promise<Layout> {
  await using download = await startDownload(context);
  // Loading the vault's code takes a good part of a round trip, so it is done during one.
  await underWay(download.file);
  const { VaultLayout } = await import("../vault/layout.js");
  const vault = await VaultLayout.read(context, { ...options, download });
  if (!vault.exists) return (await import("./without-manifest.js")).detectWithoutManifest(context, vault);
  if (!vault.isEncrypted && (await wasEncrypted(context))) throw turnedPlain(context, "the vault there");
  return vault;
}
