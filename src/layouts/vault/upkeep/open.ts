import { NotSupportedError } from "../../../support/errors.js";
import { isClutter } from "../../../transport/storage/clutter.js";
import { turnedPlain, wasEncrypted } from "../../compat/rules.js";
import { identifyLayout, unrecognized } from "../../detect/identify.js";
import { remoteLabel, type Site } from "../../shared/context.js";
import { isProbe } from "../../shared/probe.js";
import { noRepository, VaultLayout } from "../layout.js";
import { discontinuity } from "../manifest/continuity.js";
import { isEncrypted, type Manifest } from "../manifest/manifest.js";
import type { Snapshot, Vault } from "../vault.js";

/** Reads a vault that must exist. If there is none, the error says what lies there instead. */
export async function readVault(vault: Vault): Promise<Snapshot> {
  const { site } = vault;
  const snapshot = await vault.read();
  if (snapshot && !isEncrypted(snapshot.manifest) && (await wasEncrypted(site)))
    throw turnedPlain(site, "the vault there");
  if (snapshot) return snapshot;
  const layout = await findOtherLayout(site);
  if (layout === null) throw noRepository(site);
  throw new NotSupportedError(
    "NOT_SUPPORTED",
    `${site.uri} is in the ${layout} layout, and this command works only on a vault. ` +
      `To copy it into one, run: git packhorse migrate ${remoteLabel(site)} NEW_URL`,
  );
}

/** For a place without a manifest: its layout, or null if it is empty. Other files, or a vault's remains, throw. */
export async function findOtherLayout(site: Site): Promise<string | null> {
  const { layout, files } = await identifyLayout(site);
  const others = await VaultLayout.withoutLeftovers(site, files);
  if (layout === null && others.length > 0) throw unrecognized(site, others);
  return layout;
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

/** Whether nothing lies there but perhaps the probe, and clutter. */
export async function isEmptyPlace({ database, signal }: Site): Promise<boolean> {
  for await (const { path } of database.list("../", { signal })) if (!isProbe(path) && !isClutter(path)) return false;
  return true;
}
