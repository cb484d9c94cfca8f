// openpgp passes over keys and subkeys of types that it cannot read, without a word. This reads keys and names those.
import type * as OpenPgp from "openpgp";
import { loadOpenPgp } from "../openpgp.js";

const KYBER = 8;
const CURVES: Readonly<Record<string, string>> = { "032b6571": "Ed448", "032b656f": "Curve448" };

/** A primary key or a subkey. */
export type ComponentKey = OpenPgp.Key | OpenPgp.Subkey;

export interface ParsedKey {
  readonly key: OpenPgp.Key;
  /** The types of the subkeys that are left out of `key`. */
  readonly skippedTypes: readonly string[];
}

export interface UnreadableKey {
  readonly type: string;
  readonly userIds: readonly string[];
}

export interface ParsedKeys {
  readonly keys: ParsedKey[];
  readonly unreadable: UnreadableKey[];
}

/** Throws openpgp's own error for bytes that are not keys. */
export async function parseKeys(bytes: Uint8Array): Promise<ParsedKeys> {
  const openpgp = await loadOpenPgp();
  const { publicKey, secretKey, publicSubkey, secretSubkey } = openpgp.enums.packet;
  const kinds = [
    ...[openpgp.PublicKeyPacket, openpgp.PublicSubkeyPacket, openpgp.SecretKeyPacket, openpgp.SecretSubkeyPacket],
    ...[openpgp.UserIDPacket, openpgp.UserAttributePacket, openpgp.SignaturePacket],
  ];
  const allowed = Object.fromEntries(kinds.map((kind) => [kind.tag, kind]));
  // openpgp's types ask for a map, and its code for an object.
  const packets = await openpgp.PacketList.fromBinary(bytes, allowed as never, openpgp.config);
  const isUnparsed = (packet: OpenPgp.AnyPacket): packet is OpenPgp.UnparseablePacket =>
    packet instanceof openpgp.UnparseablePacket;
  const hasTag = (packet: OpenPgp.AnyPacket, ...tags: number[]): boolean =>
    tags.includes(isUnparsed(packet) ? packet.tag : (packet.constructor as typeof OpenPgp.BasePacket).tag);

  const starts = [...packets.entries()].filter(([, packet]) => hasTag(packet, publicKey, secretKey));
  if (starts.length === 0) throw new Error("No key packet found");
  const parsed: ParsedKeys = { keys: [], unreadable: [] };
  for (const [index, [start, primary]] of starts.entries()) {
    const own = packets.slice(start, starts[index + 1]?.[0]) as OpenPgp.PacketList<OpenPgp.AnyPacket>;
    if (isUnparsed(primary)) {
      const userIds = [...own].filter((packet) => packet instanceof openpgp.UserIDPacket).map(({ userID }) => userID);
      parsed.unreadable.push({ type: typeOf(primary), userIds });
    } else {
      const skipped = [...own].filter(isUnparsed).filter((packet) => hasTag(packet, publicSubkey, secretSubkey));
      const key = hasTag(primary, secretKey) ? new openpgp.PrivateKey(own) : new openpgp.PublicKey(own);
      parsed.keys.push({ key, skippedTypes: skipped.map(typeOf) });
    }
  }
  return parsed;
}

/** A key packet begins with its version, its date and its algorithm; in version 5, a length and the curve follow. */
function typeOf(packet: OpenPgp.UnparseablePacket): string {
  const bytes = Buffer.from(packet.write());
  const [version, algorithm] = [bytes[0], bytes[5]];
  if (version === 4 || version === 6) return `algorithm ${algorithm}`;
  if (version === 5 && algorithm === KYBER) return "Kyber";
  return (version === 5 && CURVES[bytes.toString("hex", 10, 14)]) || `version ${version}`;
}
