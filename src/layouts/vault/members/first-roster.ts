// Who a new vault's members are.

import { lacksKey, messagesInOutput } from "../../../crypto/keyring.js";
import { unusableKey } from "../../../crypto/keys/problems.js";
import type { PublicKey } from "../../../crypto/keys/public-key.js";
import { findRecipient, loadPublicKey, requireUsable } from "../../../crypto/keys/recipients.js";
import { createTestMessage, TEST_PLAINTEXT } from "../../../crypto/messages.js";
import { allFinished } from "../../../support/async.js";
import { collect } from "../../../support/bytes.js";
import { hasCode, KeyError, messageOf } from "../../../support/errors.js";
import { whilePrompting } from "../../../support/progress.js";
import { shellWord } from "../../../support/text.js";
import { settingName } from "../../../transport/remote/settings.js";
import { remoteLabel, type StoreContext, warn } from "../../shared/context.js";
import { usesKeyFile } from "../../shared/given-secrets.js";
import type { Manifest } from "../manifest/manifest.js";
import { emailOf, explainUnfit, pickSigner, preferredKeys, type Signer, withRoster } from "./signer.js";

/** Gives a new vault its first roster: the pusher and `gpgRecipients`. */
export async function withFirstRoster(context: StoreContext, manifest: Manifest, creator?: Signer): Promise<Manifest> {
  const keyring = await context.getKeyring();
  const signer = creator ?? (await findCreatorKey(context));
  const own = await requireUsable(await loadPublicKey(keyring, signer, context));
  const [others] = await allFinished([findNamedRecipients(context, own), requireDecryptable(context, own)]);
  const members = [own, ...others];
  for (const member of members) context.monitor?.detail?.(`Member of the new vault: ${member}`);
  for (const rival of signer.rivals?.filter((key) => !members.some((member) => member.fingerprint === key)) ?? []) {
    warn(
      context,
      `Several of your keys fit. A new vault is founded with ${signer.fingerprint}, and ${rival} cannot read it. ` +
        `To let it, run: git packhorse members add ${remoteLabel(context)} ${rival}`,
    );
  }
  return withRoster(context, manifest, members, signer);
}

/** The keys that `gpgRecipients` names, each once, and without the founder's. */
export async function findNamedRecipients(context: StoreContext, own?: PublicKey): Promise<PublicKey[]> {
  const named = (context.settings.gpgRecipients ?? []).filter((query) => !own?.matches(query));
  const keys = await allFinished(named.map(async (query) => findRecipient(await context.getKeyring(), query, context)));
  const distinct = new Map(keys.map((key) => [key.fingerprint, key]));
  return [...distinct.values()].filter(({ fingerprint }) => fingerprint !== own?.fingerprint);
}

/** The key that a new vault would be founded with. Someone who has none is told of the other way too. */
export async function findCreatorKey(context: StoreContext): Promise<Signer> {
  try {
    return await chooseCreatorKey(context);
  } catch (cause) {
    if (!hasCode(cause, "KEY_NOT_FOUND", "GPG_MISSING")) throw cause;
    const { code, message } = cause as KeyError;
    const command = `git packhorse init ${shellWord(remoteLabel(context))} --passphrase`;
    throw new KeyError(code, `${message}\nOr use a passphrase, which needs no key and no gpg: ${command}`, { cause });
  }
}

async function chooseCreatorKey(context: StoreContext): Promise<Signer> {
  const { settings, options } = context;
  // Keys handed over for this very purpose need not match user.email; of gpg's keys, we never guess.
  const handedOver = Boolean(options.keyring) || usesKeyFile(context);
  const queries = [...preferredKeys(context), ...(settings.gpgRecipients ?? []), ...(handedOver ? [undefined] : [])];
  const signer = await pickSigner(context, queries, (key) => key.canEncrypt);
  if (signer) return signer;
  const keyring = await context.getKeyring();
  const found = await allFinished(queries.map((query) => keyring.findSecretKeys(query, context)));
  // The newest is the likeliest to be worth mending.
  const unfit = found.find((keys) => keys.length > 0)?.at(-1);
  if (unfit) {
    const problem = await explainUnfit(context, unfit, unfit.canEncrypt ? "sign" : "encrypt");
    throw unusableKey(`Your key ${unfit.fingerprint}`, problem);
  }
  if (usesKeyFile(context)) {
    const message = "The given keys hold no usable secret key. Export one with: gpg --armor --export-secret-keys KEY";
    throw new KeyError("KEY_NOT_FOUND", message);
  }
  const email = emailOf(context);
  throw new KeyError(
    "KEY_NOT_FOUND",
    email === undefined
      ? "git config user.email is not set, so no OpenPGP key can be chosen. Set it to the address of your key."
      : `There is no secret OpenPGP key for ${email} (user.email). Make one: gpg --quick-generate-key ${email} default default never\n` +
          `Or name one of your keys in user.signingKey or ${settingName(context.remoteName, "gpgRecipients")}.`,
  );
}

/** A backup that its owner cannot open is worse than none. */
async function requireDecryptable(context: StoreContext, own: PublicKey): Promise<void> {
  const [keyring, message] = await Promise.all([context.getKeyring(), createTestMessage(own)]);
  const content = await whilePrompting(context.monitor, () => collect(keyring.decrypt(message, context))).catch(
    (cause) => {
      if (!hasCode(cause, "CANNOT_DECRYPT", "MESSAGE_DAMAGED")) throw cause;
      const reason = hasCode(cause, "CANNOT_DECRYPT") ? messageOf(cause) : "It fails on a message that is sound.";
      const advice = lacksKey(cause) ? " Import its secret encryption subkey, or use another key." : "";
      const text = `Your key ${own} cannot decrypt here, so you could not read the vault back. ${reason}${advice}`;
      throw new KeyError("CANNOT_DECRYPT", text, { cause });
    },
  );
  if (!content.equals(TEST_PLAINTEXT)) throw messagesInOutput();
}
