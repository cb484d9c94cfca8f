// Founds a vault that has no refs yet.
import { adviseOnBareRepository } from "../layouts/compat/rules.js";
import { identifyLayout } from "../layouts/detect/identify.js";
import { hasRoomForVault } from "../layouts/detect/without-manifest.js";
import { remoteLabel, type Store, type StoreContext } from "../layouts/shared/context.js";
import { requireSafeWrites } from "../layouts/shared/probe.js";
import { VaultLayout } from "../layouts/vault/layout.js";
import { emptyManifest, type Manifest } from "../layouts/vault/manifest/manifest.js";
import { findNamedRecipients } from "../layouts/vault/members/first-roster.js";
import { admitPassphrase, readNewPassphrase, storeLockedKey } from "../layouts/vault/members/passphrase/admit.js";
import { keepUnlocked } from "../layouts/vault/members/passphrase/unlock.js";
import { presentRosterHash } from "../layouts/vault/members/roster.js";
import { readStoredManifest } from "../layouts/vault/stored-manifest.js";
import { describeMembers } from "../layouts/vault/upkeep/members.js";
import type { InitVaultOptions, InitVaultResult } from "../layouts/vault/upkeep-types.js";
import { Vault } from "../layouts/vault/vault.js";
import { hasCode, MigrationError, UsageError } from "../support/errors.js";
import { shellWord } from "../support/text.js";
import { gitUrlOf } from "../transport/remote/helper-url.js";

export async function initVault(given: StoreContext, options: InitVaultOptions): Promise<InitVaultResult> {
  const { newPassphrase, objectFormat = given.local?.objectFormat ?? "sha1" } = options;
  if (objectFormat !== "sha1" && objectFormat !== "sha256")
    throw new UsageError("INVALID_ARGUMENT", "The object format must be sha1 or sha256.");
  // Passed over, that slip would found a vault which no passphrase opens.
  if (newPassphrase === undefined && (options as { passphrase?: unknown }).passphrase !== undefined)
    throw new UsageError("INVALID_ARGUMENT", "init takes the vault's passphrase as the option newPassphrase.");
  const context = forNewVault(given);
  // Another's vault must be refused without being opened.
  if (await readStoredManifest(context)) {
    const add = `git packhorse members add ${shellWord(remoteLabel(context))} --passphrase`;
    const advice = newPassphrase === undefined ? "" : ` To give it a passphrase, run: ${add}`;
    throw new MigrationError("TARGET_NOT_EMPTY", `${context.uri} is a vault already, and was left as it is.${advice}`);
  }
  await requireEmptyPlace(context);
  const vault = new Vault(context);
  const manifest =
    newPassphrase === undefined
      ? await commitFirst(vault, await vault.initialManifest(objectFormat))
      : await foundWithPassphrase(context, emptyManifest(objectFormat), newPassphrase);
  return {
    url: gitUrlOf(context.uri),
    objectFormat,
    members: await describeMembers(manifest),
    roster: presentRosterHash(manifest),
  };
}

/** Whatever layout new remotes usually get, this one is a vault. */
export function forNewVault(context: StoreContext): StoreContext {
  if (context.uri.scheme === "amazon-s3")
    throw new UsageError("INVALID_URI", "amazon-s3:// has only JGit's layout. Give the new vault an s3:// URL.");
  const { settings } = context;
  return { ...context, settings: { ...settings, layout: settings.layout === "vault" ? "vault" : undefined } };
}

/** Reading also refuses a place where this clone has seen a vault. */
export async function requireEmptyPlace(context: StoreContext): Promise<void> {
  const vault = await VaultLayout.read(context);
  if (vault.exists) throw placeTaken(context);
  if (await hasRoomForVault(context, vault)) return;
  const isBare = (await identifyLayout(context)).layout === "walk";
  throw placeTaken(context, isBare ? adviseOnBareRepository(context) : "");
}

export function placeTaken({ uri }: Store, advice: string = ""): MigrationError {
  return new MigrationError("TARGET_NOT_EMPTY", `${uri} holds a repository already. Name an empty place.${advice}`);
}

async function foundWithPassphrase(
  context: StoreContext,
  empty: Manifest,
  source: NonNullable<InitVaultOptions["newPassphrase"]>,
): Promise<Manifest> {
  const others = await findNamedRecipients(context);
  const passphrase = await readNewPassphrase(context, source);
  await requireSafeWrites(context);
  const { key, manifest } = await admitPassphrase(context, empty, others, passphrase, null);
  await storeLockedKey(context, keepUnlocked(context, key));
  // If another vault comes first, it is not for this command to ask for that one's passphrase.
  return commitFirst(new Vault({ ...context, options: { ...context.options, passphrase } }), manifest);
}

async function commitFirst(vault: Vault, first: Manifest): Promise<Manifest> {
  await vault.prepareToWrite(first);
  const committed = await vault
    .commit(null, async (current) => (current ? null : first))
    .catch((error: unknown) => {
      const isAnothers = hasCode(error, "CANNOT_DECRYPT", "BAD_PASSPHRASE", "GPG_MISSING", "UNTRUSTED");
      throw isAnothers ? placeTaken(vault.context) : error;
    });
  if (!committed) throw placeTaken(vault.context);
  return committed;
}
