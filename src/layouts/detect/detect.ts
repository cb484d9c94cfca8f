import { turnedPlain, wasEncrypted } from "../compat/rules.js";
import type { Layout, StoreContext } from "../shared/context.js";
import { VaultLayout } from "../vault/layout.js";
import type { VaultOptions } from "../vault/vault.js";

/** Finds out what lies in a store. A vault is known from its manifest, and needs none of the other layouts' code. */
export async function detectLayout(context: StoreContext, options?: VaultOptions): Promise<Layout> {
  const vault = await VaultLayout.read(context, options);
  if (!vault.exists) return (await import("./without-manifest.js")).detectWithoutManifest(context, vault);
  if (!vault.isEncrypted && (await wasEncrypted(context))) throw turnedPlain(context, "the vault there");
  return vault;
}
