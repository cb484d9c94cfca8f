import { turnedPlain, wasEncrypted } from "../compat/rules.js";
import type { Protection } from "../compat/walk/layout.js";
import type { Layout, Site } from "../shared/context.js";
import { VaultLayout } from "../vault/layout.js";

/** Finds out what lies at a site. A vault is known from its manifest, and needs none of the other layouts' code. */
export async function detectLayout(site: Site): Promise<Layout> {
  const vault = await VaultLayout.read(site);
  if (!vault.exists) return (await import("./without-manifest.js")).detectWithoutManifest(site, vault);
  if (!vault.isEncrypted && (await wasEncrypted(site))) throw turnedPlain(site, "the vault there");
  return vault;
}

/** For a protocol that has only the walk layout. */
export async function detectWalkLayout(site: Site, protection: Protection): Promise<Layout> {
  return (await import("./without-manifest.js")).detectOnlyWalk(site, protection);
}
