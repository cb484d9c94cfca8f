// Makes a passphrase member: a new key, the roster that lets it in, and its file in the store.
import type { PublicKey } from "../../../../crypto/keys/public-key.js";
import { generateKeyPair, lockKey, type UnlockedKey } from "../../../../crypto/passphrase/locked-key.js";
import { checkNewPassphrase } from "../../../../crypto/passphrase/rules.js";
import { UsageError } from "../../../../support/errors.js";
import { whilePrompting } from "../../../../support/progress.js";
import type { Store, StoreContext } from "../../../shared/context.js";
import type { Manifest } from "../../manifest/manifest.js";
import type { NewPassphrase } from "../../upkeep-types.js";
import { passphraseUserId, presentRosterHash } from "../roster.js";
import { type Signer, signerWith, withRoster } from "../signer.js";
import { keepCopy } from "./locked-keys.js";
import { lockedKeyPath } from "./path.js";

export interface Admitted {
  readonly key: UnlockedKey;
  /** The manifest with the new roster. It is for the caller to commit, once the key is stored. */
  readonly manifest: Manifest;
}

export async function readNewPassphrase({ monitor }: Store, source: NewPassphrase): Promise<string> {
  const given = typeof source === "function" ? await whilePrompting(monitor, async () => source()) : source;
  if (typeof given === "string") return checkNewPassphrase(given);
  throw new UsageError("INVALID_ARGUMENT", "A new passphrase must be text, or a function that gives text.");
}

/**
 * The file names the roster, and never changes. So if another roster comes first, this must be done again.
 * @param signer a present member; null for a new vault, whose first roster the new key signs
 */
export async function admitPassphrase(
  context: StoreContext,
  base: Manifest,
  others: readonly PublicKey[],
  passphrase: string,
  signer: Signer | null,
): Promise<Admitted> {
  // The store sees the user id, so only the time tells a vault's passphrases apart.
  const time = new Date().toISOString().slice(0, 16).replace("T", " ");
  const pair = await generateKeyPair(`${passphraseUserId(base)} added ${time} UTC`);
  const own = signerWith(context, pair.keyring, pair.publicKey.fingerprint);
  const manifest = await withRoster(context, base, [...others, pair.publicKey], signer ?? own);
  const roster = presentRosterHash(manifest) ?? "";
  return { key: await lockKey(pair, { vault: base.vault, roster }, passphrase), manifest };
}

/** It must come before the commit that admits the key. */
export async function storeLockedKey(context: StoreContext, key: UnlockedKey): Promise<void> {
  const { database, signal } = context;
  await database.writeFile(lockedKeyPath(key.fingerprint), key.bytes, { signal, deferrable: true });
  await keepCopy(context, key);
}
