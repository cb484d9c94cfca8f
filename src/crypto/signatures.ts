import type * as OpenPgp from "openpgp";
import { KeyError, messageOf } from "../support/errors.js";
import type { PublicKey } from "./keys/public-key.js";
import { loadOpenPgp } from "./openpgp.js";

/** The outcome of checking a detached signature against some keys. */
type SignatureVerdict =
  | { readonly kind: "good"; readonly signer: PublicKey }
  | { readonly kind: "bad" }
  | { readonly kind: "unknown signer"; readonly keyId: string };

/** Checks an armored signature. Of several in one block (gpg.conf can add signers), one good one is enough. */
export async function verifySignature(
  data: Uint8Array,
  armored: string,
  keys: readonly PublicKey[],
): Promise<SignatureVerdict> {
  const openpgp = await loadOpenPgp();
  const packets: OpenPgp.SignaturePacket[] = await openpgp.readSignature({ armoredSignature: armored }).then(
    (signature) => [...signature.packets.filterByTag(openpgp.enums.packet.signature)] as OpenPgp.SignaturePacket[],
    () => [],
  );
  let named = false;
  for (const packet of packets) {
    for (const signer of keys.filter((key) => key.isIssuerOf(packet))) {
      if (await signer.hasSigned(data, packet)) return { kind: "good", signer };
      named = true;
    }
  }
  const keyId = packets[0]?.issuerKeyID.toHex().toUpperCase();
  return named || keyId === undefined ? { kind: "bad" } : { kind: "unknown signer", keyId };
}

export async function armorSignature(binarySignature: Uint8Array): Promise<string> {
  const openpgp = await loadOpenPgp();
  const signature = await openpgp.readSignature({ binarySignature }).catch((cause: unknown) => {
    throw new KeyError("CANNOT_SIGN", `What was given as your signature cannot be read (${messageOf(cause)}).`, {
      cause,
    });
  });
  return signature.armor();
}
