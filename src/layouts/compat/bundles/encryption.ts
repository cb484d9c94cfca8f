// Whether a push to the bundles layout is encrypted, and to whom.
import { dearmor } from "../../../crypto/armor.js";
import type { PublicKey } from "../../../crypto/keys/public-key.js";
import { findRecipient } from "../../../crypto/keys/recipients.js";
import { loadOpenPgp, toWebStream } from "../../../crypto/openpgp.js";
import { allFinished } from "../../../support/async.js";
import { KeyError, PolicyError } from "../../../support/errors.js";
import { settingName } from "../../../transport/remote/settings.js";
import { showKey } from "../../../transport/storage/files.js";
import { requirePlaintextAllowed, type Store, type StoreContext, warn } from "../../shared/context.js";
import { turnedPlain, wasEncrypted } from "../rules.js";
import { type BundleFile, isEncrypted, openBundle } from "./bundle-file.js";
import { type Catalog, type Head, pathOf } from "./catalog.js";

const MAX_SAMPLES = 5;

interface Sample {
  readonly key: string;
  readonly kind: "plain" | "encrypted" | "unknown";
  /** The ids of the keys that it is encrypted to. */
  readonly keyIds: readonly string[];
}

/** What a push has found out about the remote's encryption. */
export interface Encryption {
  readonly isEncrypted: boolean;
  /** The ids of the keys that can read the remote today, as far as was seen. */
  readonly readerKeyIds: ReadonlySet<string>;
}

/**
 * Pushes keep to what the remote is. The oldest bundle and those of the pushed refs are looked at as well as the newest,
 * so that files that someone adds do not make an encrypted remote pass for a plain one.
 */
export async function decideEncryption(
  context: StoreContext,
  catalog: Catalog,
  pushedRefs: readonly string[],
  looksLikeAwslabs: boolean,
): Promise<Encryption> {
  const telling = [
    ...catalog.heads.slice(0, 1),
    ...catalog.heads.slice(-1),
    ...pushedRefs.flatMap((ref) => catalog.headsOf(ref)),
  ];
  const samples = await allFinished(
    [...new Set(telling)].slice(0, MAX_SAMPLES).map((head) => takeSample(context, head)),
  );
  const plain = samples.find(({ kind }) => kind === "plain");
  const encrypted = samples.find(({ kind }) => kind === "encrypted");
  const remembered = await wasEncrypted(context);
  if (plain && encrypted) {
    throw new PolicyError(
      "PLAINTEXT_REFUSED",
      `At ${context.uri}, ${encrypted.key} is encrypted and ${plain.key} is not, so nothing was sent. ` +
        "Find out who wrote them, and remove the one that does not belong.",
    );
  }
  if (plain && remembered) throw turnedPlain(context, plain.key);
  const isNewAndPlain = samples.length === 0 && context.settings.gpg === false;
  if (!encrypted && !remembered && (plain || looksLikeAwslabs || isNewAndPlain)) {
    requirePlaintextAllowed(context);
    return { isEncrypted: false, readerKeyIds: new Set() };
  }
  if (context.settings.gpg === false)
    warn(context, `${context.uri} is encrypted, so pushes to it are too, despite gpg=false.`);
  return { isEncrypted: true, readerKeyIds: new Set(encrypted?.keyIds) };
}

/** `gpgRecipients`, else `user.email`. It warns if that shuts out someone who can read the remote now. */
export async function findRecipients(context: StoreContext, { readerKeyIds }: Encryption): Promise<PublicKey[]> {
  const setting = settingName(context.remoteName, "gpgRecipients");
  const names = context.settings.gpgRecipients?.length
    ? context.settings.gpgRecipients
    : [context.config.get("user.email")];
  const keyring = await context.getKeyring();
  const recipients = new Map<string, PublicKey>();
  for (const name of names) {
    if (!name?.trim()) {
      throw new KeyError("KEY_NOT_FOUND", `There is nobody to encrypt to. Run: git config ${setting} FINGERPRINT`);
    }
    const key = await findRecipient(keyring, name.trim(), { signal: context.signal });
    recipients.set(key.fingerprint, key);
  }
  const included = new Set([...recipients.values()].flatMap(({ key }) => key.getKeyIDs().map((id) => id.toHex())));
  const left = [...readerKeyIds].filter((id) => !included.has(id)).map((id) => id.toUpperCase());
  if (left.length > 0) {
    warn(
      context,
      `The keys ${left.join(", ")} can read ${context.uri}, but not this push. To keep them, list them in ${setting}.`,
    );
  }
  return [...recipients.values()];
}

async function takeSample(store: Store, head: Head): Promise<Sample> {
  const key = showKey(store.database, pathOf(head));
  await using file = await openBundle(store, head);
  if (file && isEncrypted(file)) return { key, kind: "encrypted", keyIds: await readKeyIds(file) };
  return { key, kind: file?.form === "plain" ? "plain" : "unknown", keyIds: [] };
}

async function readKeyIds(file: BundleFile): Promise<string[]> {
  const openpgp = await loadOpenPgp();
  try {
    const binaryMessage = toWebStream(file.form === "armored" ? dearmor(file.content) : file.content);
    const ids = (await openpgp.readMessage({ binaryMessage })).getEncryptionKeyIDs().map((id) => id.toHex());
    // A hidden recipient's id is all zeros.
    return ids.filter((id) => /[^0]/.test(id));
  } catch {
    // A damaged bundle must not keep a push from replacing it.
    return [];
  }
}
