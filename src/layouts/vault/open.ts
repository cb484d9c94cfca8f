import { NotSupportedError, TransportError } from "../../support/errors.js";
import { isClutter } from "../../transport/storage/clutter.js";
import { turnedPlain, wasEncrypted } from "../compat/rules.js";
import { identifyLayout, unrecognized } from "../detect/identify.js";
import { remoteLabel, type Store, type StoreContext } from "../shared/context.js";
import { isProbe } from "../shared/probe.js";
import { noRepository, VaultLayout } from "./layout.js";
import { continuityError } from "./manifest/continuity.js";
import { isEncrypted, type Manifest } from "./manifest/manifest.js";
import { isLockedKey } from "./members/passphrase/path.js";
import type { Vault, VaultState } from "./vault.js";

export const MAX_ROUNDS = 5;

/** Reads a vault that must exist. If there is none, the error says what lies there instead. */
export async function readVault(vault: Vault): Promise<VaultState> {
  const { context } = vault;
  const state = await vault.read();
  if (state && !isEncrypted(state.manifest) && (await wasEncrypted(context)))
    throw turnedPlain(context, "the vault there");
  if (state) return state;
  const layout = await findOtherLayout(context);
  if (layout === null) throw noRepository(context);
  throw new NotSupportedError(
    "NOT_SUPPORTED",
    `${context.uri} is in the ${layout} layout, and this command works only on a vault. ` +
      `To copy it into one, run: git packhorse migrate ${remoteLabel(context)} NEW_URL`,
  );
}

/** For a place without a manifest: its layout, or null if it is empty. Other files, or a vault's remains, throw. */
export async function findOtherLayout(context: StoreContext): Promise<string | null> {
  const { layout, files } = await identifyLayout(context);
  const others = await VaultLayout.withoutLeftovers(context, files);
  if (layout === null && others.length > 0) throw unrecognized(context, others);
  return layout;
}

/**
 * Commits an edit of an existing vault, which is made afresh after each lost race.
 * @param edit answers null if there is nothing to change
 */
export async function editVault(
  vault: Vault,
  base: VaultState,
  edit: (current: Manifest) => Promise<Manifest | null> | Manifest | null,
): Promise<{ manifest: Manifest; changed: boolean }> {
  let latest = base.manifest;
  const committed = await vault.commit(base, async (current) => {
    if (!current) throw continuityError(vault.context, "VANISHED", "is gone");
    latest = current;
    return edit(current);
  });
  return { manifest: committed ?? latest, changed: committed !== null };
}

/** Whether nothing lies there but perhaps the probe, locked keys and clutter. */
export async function isEmptyPlace({ database, signal }: Store): Promise<boolean> {
  for await (const { path } of database.list("../", { signal }))
    if (!isProbe(path) && !isLockedKey(path) && !isClutter(path)) return false;
  return true;
}

/** Runs `attempt` on the latest manifest, and again for as long as it answers null because another write came first. */
export async function retryOnRace<T>(vault: Vault, attempt: (base: VaultState) => Promise<T | null>): Promise<T> {
  for (let round = 0; round < MAX_ROUNDS; round++) {
    const result = await attempt(await readVault(vault));
    if (result) return result;
  }
  throw new TransportError(
    "REMOTE_BUSY",
    `Others kept changing ${vault.context.uri}. Ask them to wait, and try again.`,
  );
}
