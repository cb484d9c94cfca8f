// The manifest between its stored bytes and its content: signed, then encrypted to the members.

import { decryptStored } from "../../../crypto/decrypt-stored.js";
import { isKeyError, type Keyring, lacksKey } from "../../../crypto/keyring.js";
import { encryptTo, isPublicKeyMessage } from "../../../crypto/messages.js";
import { preloadOpenPgp } from "../../../crypto/openpgp.js";
import type { UnlockedKey } from "../../../crypto/passphrase/locked-key.js";
import { verifySignature } from "../../../crypto/signatures.js";
import { collect } from "../../../support/bytes.js";
import { hasCode, IntegrityError, KeyError, messageOf } from "../../../support/errors.js";
import type { Store, StoreContext } from "../../shared/context.js";
import { membersOf, passphraseMembers, verifyRosters } from "../members/roster.js";
import { type Signer, unverifiedSignature } from "../members/signer.js";
import { requireTrusted } from "../members/trust.js";
import { MANIFEST_LIMIT } from "../stored-manifest.js";
import { decodeManifest, encodeManifest, type ManifestText, startsLikeManifest } from "./codec.js";
import { continuityError, requireSuccessor } from "./continuity.js";
import { damagedManifest, isEncrypted, type Manifest, RESTORE_MANIFEST } from "./manifest.js";

const loadFallback = (): Promise<typeof import("../members/passphrase/fallback.js")> =>
  import("../members/passphrase/fallback.js");

interface Decrypted {
  readonly content: Buffer;
  /** The key that did it, if that was a passphrase's. */
  readonly unlocked?: UnlockedKey;
}

/** @param signer null for a plaintext vault */
export async function sealManifest(
  store: Store,
  manifest: Manifest,
  signer: Signer | null,
): Promise<{ signed: Buffer; stored: Buffer }> {
  const signed = encodeManifest(manifest);
  if (!isEncrypted(manifest)) return { signed, stored: signed };
  const [signature = "", members] = await Promise.all([signer?.sign(signed), membersOf(manifest)]);
  // A manifest that nobody can verify would lock the whole team out.
  if ((await verifySignature(signed, signature, members)).kind !== "good") throw unverifiedSignature(store, signer);
  return {
    signed,
    stored: await collect(encryptTo(members, Buffer.concat([signed, Buffer.from(signature)]), { compress: true })),
  };
}

/**
 * Opens a stored manifest and makes every check on it.
 * @param known the last manifest that this clone accepted; null at first contact
 * @param copyOf for a conflicted copy: the vault beside it, whose members are not asked for a further passphrase
 */
export async function openManifest(
  context: StoreContext,
  stored: Buffer,
  known: Manifest | null,
  copyOf?: Manifest,
): Promise<ManifestText & Pick<Decrypted, "unlocked">> {
  if (stored.length === 0) throw damagedManifest("it is empty");
  const plain = startsLikeManifest(stored);
  if (plain && known && isEncrypted(known))
    throw continuityError(context, "TURNED_PLAINTEXT", "was encrypted, and no longer is");
  const { content, unlocked }: Decrypted = plain ? { content: stored } : await decrypt(context, stored, copyOf);
  const text = decodeManifest(content);
  const { manifest, signed, signature } = text;
  if (plain === isEncrypted(manifest))
    throw damagedManifest(plain ? "it has members but is not encrypted" : "it has no members");
  if (known) requireSuccessor(context, known, manifest);
  if (plain) return text;

  const signers = await verifyRosters(manifest, known?.rosters.length ?? 0);
  const verdict = await verifySignature(signed, signature, await membersOf(manifest));
  if (verdict.kind === "unknown signer") {
    const message = `The manifest at ${context.uri} is signed by ${verdict.keyId}, which is not a member. ${RESTORE_MANIFEST}`;
    throw new IntegrityError("SIGNER_NOT_MEMBER", message);
  }
  if (verdict.kind === "bad") {
    throw new IntegrityError(
      "BAD_SIGNATURE",
      `The manifest at ${context.uri} does not match its signature. ${RESTORE_MANIFEST}`,
    );
  }
  if (!known) await checkFirstContact(context, manifest, signers, unlocked);
  return { ...text, unlocked };
}

/** A passphrase that is at hand vouches even if a key of the user's has done the decrypting. */
async function checkFirstContact(
  context: StoreContext,
  manifest: Manifest,
  signers: readonly string[],
  unlocked: UnlockedKey | undefined,
): Promise<void> {
  try {
    await requireTrusted(context, manifest, signers, unlocked);
  } catch (error) {
    if (!hasCode(error, "UNTRUSTED") || passphraseMembers(manifest).length === 0) throw error;
    const key = await (await loadFallback()).unlockMember(context, manifest);
    if (!key) throw error;
    await requireTrusted(context, manifest, signers, key);
  }
}

async function decrypt(context: StoreContext, stored: Buffer, copyOf?: Manifest): Promise<Decrypted> {
  if (!isPublicKeyMessage(stored)) throw damagedManifest("it is no message to OpenPGP keys");
  try {
    return { content: await decryptWith(context, await context.getKeyring(), stored) };
  } catch (failure) {
    if (!isKeyError(failure)) throw failure;
    const unlocked = await (await loadFallback()).unlockToDecrypt(context, stored, failure, copyOf);
    return { content: await decryptWith(context, unlocked.keyring, stored), unlocked };
  }
}

async function decryptWith(context: StoreContext, keyring: Keyring, stored: Buffer): Promise<Buffer> {
  const { signal, monitor } = context;
  async function* content(): AsyncGenerator<Buffer> {
    let first = true;
    for await (const chunk of decryptStored(keyring, stored, { signal, monitor, bounded: true })) {
      if (first && !startsLikeManifest(chunk)) throw damagedManifest("its label is missing");
      first = false;
      yield chunk;
    }
  }
  preloadOpenPgp();
  try {
    return await collect(content(), MANIFEST_LIMIT);
  } catch (cause) {
    if (hasCode(cause, "MESSAGE_DAMAGED")) throw damagedManifest("it was changed or cut", cause);
    if (!hasCode(cause, "CANNOT_DECRYPT")) throw cause;
    const advice = lacksKey(cause)
      ? "\nYou need a member's secret key: import yours, or ask a member to run: git packhorse members add REMOTE YOUR_KEY"
      : "";
    const message = `The vault at ${context.uri} cannot be decrypted. ${messageOf(cause)}${advice}`;
    throw new KeyError("CANNOT_DECRYPT", message, { cause });
  }
}
