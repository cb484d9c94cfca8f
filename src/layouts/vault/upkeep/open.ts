import { NotSupportedError } from "../../../transport/errors.js";
import { detectLayout } from "../../detect.js";
import { remoteLabel } from "../../site.js";
import { discontinuity } from "../continuity.js";
import { noRepository, VaultLayout } from "../layout.js";
import type { Manifest } from "../manifest.js";
import type { Snapshot, Vault } from "../vault.js";

/** Reads a vault that must exist. If there is none, the error says what lies there instead. */
export async function readVault(vault: Vault): Promise<Snapshot> {
  const { site } = vault;
  const snapshot = await vault.read();
  if (snapshot) return snapshot;
  if ((await detectLayout(site)) instanceof VaultLayout) throw noRepository(site);
  throw new NotSupportedError(
    "NOT_SUPPORTED",
    `${site.uri} is in another tool's layout, and this command works only on a vault. ` +
      `To copy it into one, run: git packhorse migrate ${remoteLabel(site)} NEW_URL`,
  );
}

/**
 * Commits an edit of an existing vault, which is made afresh after each lost race.
 * @param edit answers null if there is nothing to change
 */
export async function editVault(
  vault: Vault,
  base: Snapshot,
  edit: (current: Manifest) => Promise<Manifest | null> | Manifest | null,
): Promise<{ manifest: Manifest; changed: boolean }> {
  let latest = base.manifest;
  const committed = await vault.commit(base, async (current) => {
    if (!current) throw discontinuity(vault.site, "VANISHED", "is gone");
    latest = current;
    return edit(current);
  });
  return { manifest: committed ?? latest, changed: committed !== null };
}
