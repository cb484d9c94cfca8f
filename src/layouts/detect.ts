import type { FileInfo } from "../transport/database.js";
import { TransportError } from "../transport/errors.js";
import type { Layout, Site } from "./site.js";
import { VaultLayout } from "./vault/layout.js";

/** Finds out what lies at a site. A vault is known from its manifest, which must be read anyway. */
export async function detectLayout(site: Site): Promise<Layout> {
  const vault = await VaultLayout.read(site);
  if (vault.exists) return vault;
  const files: FileInfo[] = [];
  for await (const file of site.database.list("../", { signal: site.signal })) if (files.push(file) >= 1000) break;
  const foreign = VaultLayout.withoutLeftovers(site, files);
  if (foreign.length === 0 || site.settings.layout === "vault") return vault;
  throw new TransportError("UNRECOGNIZED_LAYOUT", `${site.uri} holds files, but no repository. Check the URL.`);
}
