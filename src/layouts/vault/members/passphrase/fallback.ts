// The passphrase as the way in when the user's keyring has failed. Someone who holds a member's key is never asked.
import { lacksKey } from "../../../../crypto/keyring.js";
import type { PublicKey } from "../../../../crypto/keys/public-key.js";
import { recipientsOf } from "../../../../crypto/messages.js";
import type { LockedKey, UnlockedKey } from "../../../../crypto/passphrase/locked-key.js";
import { hasCode, KeyError } from "../../../../support/errors.js";
import type { StoreContext } from "../../../shared/context.js";
import { givenPassphrase } from "../../../shared/given-secrets.js";
import { continuityError, readLastAccepted } from "../../manifest/continuity.js";
import type { Manifest } from "../../manifest/manifest.js";
import { formerPassphraseMembers, memberFingerprints, membersOf, passphraseMembers } from "../roster.js";
import { isFault, isSound, type KeyFault, listAsReader, listCopies, loadLockedKeys } from "./locked-keys.js";
import { tooManyKeys, unlockedKeysOf, unlockOneOf } from "./unlock.js";

const OR_A_PASSPHRASE =
  "A passphrase would open the vault too. Give that in PACKHORSE_PASSPHRASE, or in the SDK's option.";

/**
 * A key for a stored manifest. If there is none, it throws the best account of why.
 * @param failure what the keyring made of it
 * @param copyOf for a conflicted copy: the vault beside it, whose members are not asked for a further passphrase
 */
export async function unlockToDecrypt(
  context: StoreContext,
  stored: Buffer,
  failure: KeyError,
  copyOf?: Manifest,
): Promise<UnlockedKey> {
  const recipients = recipientsOf(stored);
  const ready = unlockedKeysOf(context).find(({ keyId }) => recipients.has(keyId));
  if (ready) return ready;
  const mayLackKey = lacksKey(failure) || hasCode(failure, "GPG_MISSING", "GPG_FAILED");
  if (!mayLackKey && givenPassphrase(context) === undefined) throw failure;

  const known = (await readLastAccepted(context))?.manifest;
  const found = await findLockedKeys(context, recipients, known);
  if (known && !copyOf) refuseFormerPassphrase(context, found, known);
  // A gpg that fails may well hold a key, unless the manifest is for passphrases alone.
  const hasNoKey = hasCode(failure, "GPG_FAILED") ? found.filter(isSound).length === recipients.size : mayLackKey;
  const vault = copyOf ?? known;
  const isIn = copyOf !== undefined && unlockedKeysOf(context).length > 0;
  const mayAsk = hasNoKey && found.length > 0 && !isIn && !(vault && (await holdsMemberKey(context, vault)));
  const unlocked = await unlockOneOf(context, found, mayAsk);
  if (unlocked) return unlocked;
  if (hasNoKey) throw explainFailure(context, failure, found.length > 0);
  throw mayLackKey && found.length > 0
    ? new KeyError(failure.code, `${failure.message}\n${OR_A_PASSPHRASE}`, { cause: failure })
    : failure;
}

/** A key of one of the manifest's passphrase members. Null if no passphrase can help. */
export async function unlockMember(context: StoreContext, manifest: Manifest): Promise<UnlockedKey | null> {
  const members = passphraseMembers(manifest);
  const ready = unlockedKeysOf(context).find(({ fingerprint }) => members.includes(fingerprint));
  if (ready) return ready;
  return unlockOneOf(context, await loadLockedKeys(context, members), !(await holdsMemberKey(context, manifest)));
}

/** A keyring that fails may well hold one. gpg is passed over if it is missing, or fails and every member is a passphrase. */
async function holdsMemberKey(context: StoreContext, manifest: Manifest): Promise<boolean> {
  const members = memberFingerprints(manifest);
  try {
    const own = await (await context.getKeyring()).findSecretKeys(undefined, context);
    return own.some(({ fingerprint }) => members.includes(fingerprint));
  } catch (error) {
    if (hasCode(error, "ABORTED")) throw error;
    if (hasCode(error, "GPG_FAILED")) return members.length > passphraseMembers(manifest).length;
    return !hasCode(error, "GPG_MISSING");
  }
}

/** Those that are among the recipients, or may be but for their damage. The store is listed only if the clone cannot tell. */
async function findLockedKeys(
  context: StoreContext,
  recipients: ReadonlySet<string>,
  known: Manifest | undefined,
): Promise<(LockedKey | KeyFault)[]> {
  const knownIds = (known ? await membersOf(known) : []).flatMap(keyIdsOf);
  const hasNewRecipients = [...recipients].some((id) => !knownIds.includes(id));
  const stored = hasNewRecipients ? await listAsReader(context) : [];
  if (!stored) throw tooManyKeys(context);
  const others = hasNewRecipients ? [...(await listCopies(context)), ...stored] : [];
  const found = await loadLockedKeys(context, [...new Set([...(known ? passphraseMembers(known) : []), ...others])]);
  return found.filter((one) => isFault(one) || recipients.has(one.keyId));
}

function keyIdsOf({ key }: PublicKey): string[] {
  return key.getKeyIDs().map((id) => id.toHex().toUpperCase());
}

/** Asking would only make the present passphrase look wrong. */
function refuseFormerPassphrase(
  context: StoreContext,
  found: readonly (LockedKey | KeyFault)[],
  known: Manifest,
): void {
  const former = formerPassphraseMembers(known);
  if (!found.some((one) => isSound(one) && former.includes(one.fingerprint))) return;
  const finding = "has gone back to a passphrase that this clone has seen changed or removed, and that opens it again";
  throw continuityError(context, "ROLLED_BACK", finding);
}

function explainFailure(context: StoreContext, cause: KeyError, hasLockedKey: boolean): KeyError {
  const { uri } = context;
  if (!hasLockedKey) {
    const advice =
      "If a passphrase should open it, either a member has removed that, or its file in objects/key/ is missing and git packhorse repair in a clone puts it back.";
    if (cause.code === "GPG_MISSING" && givenPassphrase(context) !== undefined) {
      const message = `No passphrase opens the vault at ${uri}. ${advice}\nA member's key would take gpg. ${cause.message}`;
      return new KeyError(cause.code, message, { cause });
    }
    // A message that ends in a command needs its line to itself.
    return new KeyError(cause.code, `${cause.message}${cause.message.endsWith(".") ? " " : "\n"}${advice}`, { cause });
  }
  const finding = cause.code === "GPG_MISSING" ? `The manifest at ${uri} cannot be decrypted.` : cause.message;
  return new KeyError("CANNOT_DECRYPT", `${finding}\n${OR_A_PASSPHRASE}`, { cause });
}
