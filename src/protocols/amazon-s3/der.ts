// The little of ASN.1's DER that Java's cipher parameters need.

const INTEGER = 0x02;
const OCTET_STRING = 0x04;
const NULL = 0x05;
const OBJECT_ID = 0x06;
const SEQUENCE = 0x30;
const MAX_DEPTH = 8;

/** The values in some DER, by kind and in order. Their nesting differs between Java's releases, and is left out. */
interface DerValues {
  readonly octets: Buffer[];
  readonly integers: number[];
}

/** Null if the bytes are malformed. */
export function readDer(bytes: Buffer): DerValues | null {
  const values: DerValues = { octets: [], integers: [] };
  return readInto(values, bytes, 0) ? values : null;
}

function readInto(values: DerValues, bytes: Buffer, depth: number): boolean {
  for (let at = 0; at < bytes.length; ) {
    const [tag, short = 0xff, long = 0] = bytes.subarray(at);
    const [start, length] = short === 0x81 ? [at + 3, long] : [at + 2, short];
    if (short > 0x81 || start + length > bytes.length) return false;
    const content = bytes.subarray(start, start + length);
    if (tag === SEQUENCE && (depth === MAX_DEPTH || !readInto(values, content, depth + 1))) return false;
    if (tag === OCTET_STRING) values.octets.push(content);
    if (tag === INTEGER) values.integers.push(content.reduce((sum, byte) => sum * 256 + byte, 0));
    at = start + length;
  }
  return true;
}

/** For content of less than 128 bytes. */
function element(tag: number, content: Uint8Array): Buffer {
  return Buffer.concat([Buffer.of(tag, content.length), content]);
}

export const der = {
  null: element(NULL, Buffer.alloc(0)),
  octets: (bytes: Buffer): Buffer => element(OCTET_STRING, bytes),
  /** From 0 to 32767. */
  integer: (value: number): Buffer => element(INTEGER, value < 0x80 ? Buffer.of(value) : Buffer.of(value >> 8, value)),
  /** @param hex the identifier, already encoded */
  objectId: (hex: string): Buffer => element(OBJECT_ID, Buffer.from(hex, "hex")),
  sequence: (...items: Buffer[]): Buffer => element(SEQUENCE, Buffer.concat(items)),
};
