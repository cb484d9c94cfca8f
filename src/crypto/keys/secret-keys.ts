// Secret keys as gpg exports them: with stubs for the components that are kept elsewhere, and often in several copies.
import type * as OpenPgp from "openpgp";
import { KeyError, messageOf } from "../../support/errors.js";
import { loadOpenPgp } from "../openpgp.js";
import type { ComponentKey } from "./packets.js";

export function secretOf({ keyPacket }: ComponentKey): OpenPgp.AnySecretKeyPacket | null {
  return "isDummy" in keyPacket && !keyPacket.isMissingSecretKeyMaterial() ? keyPacket : null;
}

/** Unlocks a key in place, component by component: openpgp's own way fails on a key that has nothing to sign with. */
export async function unlock(key: OpenPgp.Key, passphrase: string | undefined, source: string): Promise<void> {
  const secrets = key.getKeys().flatMap((component) => secretOf(component) ?? []);
  const locked = secrets.filter((packet) => !packet.isDecrypted());
  if (locked.length === 0) return;
  if (!passphrase)
    throw new KeyError("BAD_PASSPHRASE", `${source} is protected by a passphrase. Set PACKHORSE_PASSPHRASE.`);
  // A secret that was stored from a file often keeps that file's line end.
  const trimmed = passphrase.replace(/[\r\n]+$/, "");
  const decrypt = (packet: OpenPgp.AnySecretKeyPacket): Promise<void> =>
    packet
      .decrypt(trimmed)
      .catch((error) => (trimmed === passphrase ? Promise.reject(error) : packet.decrypt(passphrase)));
  try {
    await Promise.all(locked.map(decrypt));
    // The passphrase does not protect the public values. A primary key that is valid answers for its subkeys.
    await Promise.all((secretOf(key) ? secrets.slice(0, 1) : secrets).map((packet) => packet.validate()));
  } catch (cause) {
    const reason = messageOf(cause);
    throw /Incorrect key passphrase/.test(reason)
      ? new KeyError("BAD_PASSPHRASE", `${source} does not open with the passphrase. Correct PACKHORSE_PASSPHRASE.`, {
          cause,
        })
      : new KeyError("BAD_KEY_FILE", `${source} cannot be unlocked (${reason}).`, { cause });
  }
}

/** A public key, with each secret that one of its copies has and a stub for every other component. */
export async function withSecrets(key: OpenPgp.PublicKey, copies: readonly OpenPgp.Key[]): Promise<OpenPgp.PrivateKey> {
  const openpgp = await loadOpenPgp();
  const secrets = copies.flatMap((copy) => copy.getKeys()).flatMap((component) => secretOf(component) ?? []);
  const packets = new openpgp.PacketList<OpenPgp.AnyPacket>();
  const converted = [...key.toPacketList()].map((packet) => {
    const isSubkey = packet instanceof openpgp.PublicSubkeyPacket;
    if (!isSubkey && !(packet instanceof openpgp.PublicKeyPacket)) return packet;
    const secret = secrets.find((candidate) => candidate.getFingerprint() === packet.getFingerprint());
    const copy = Object.assign(
      isSubkey ? new openpgp.SecretSubkeyPacket() : new openpgp.SecretKeyPacket(),
      secret ?? packet,
    );
    if (!secret) copy.makeDummy();
    return copy;
  });
  packets.push(...converted);
  return new openpgp.PrivateKey(packets);
}
