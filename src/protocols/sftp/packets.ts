// The packets of SFTP version 3, as draft-ietf-secsh-filexfer-02 defines them. Nothing that a server sends is trusted.
import { MIB } from "../../support/bytes.js";
import { decodeText, encodeText } from "../../support/text.js";

export const REQUEST = {
  init: 1,
  open: 3,
  close: 4,
  read: 5,
  write: 6,
  lstat: 7,
  fstat: 8,
  setstat: 9,
  opendir: 11,
  readdir: 12,
  remove: 13,
  mkdir: 14,
  rmdir: 15,
  stat: 17,
  rename: 18,
  extended: 200,
} as const;

export const ATTRIBUTE = { size: 1, owner: 2, mode: 4, times: 8, extended: 0x8000_0000 } as const;

/** Four times what OpenSSH allows. */
export const MAX_PACKET_BYTES: number = MIB;
const MAX_HANDLE_BYTES = 256;

/** A number has 32 bits, and a bigint 64. */
export type Field = number | bigint | string | Uint8Array;

export interface Attributes {
  readonly size?: number;
  readonly mode?: number;
  /** Whole seconds since 1970. */
  readonly modified?: number;
}

export interface Entry extends Attributes {
  readonly name: string;
}

export type Reply =
  | { readonly kind: "version"; readonly version: number; readonly extensions: ReadonlySet<string> }
  | { readonly kind: "status"; readonly id: number; readonly status: number; readonly words: string }
  | { readonly kind: "handle"; readonly id: number; readonly handle: Buffer }
  | { readonly kind: "data"; readonly id: number; readonly data: Buffer }
  | { readonly kind: "names"; readonly id: number; readonly entries: Entry[] }
  | { readonly kind: "attributes"; readonly id: number; readonly attributes: Attributes }
  /** Both extensions whose replies we read answer with 64-bit numbers alone. */
  | { readonly kind: "extended"; readonly id: number; readonly numbers: number[] };

export class MalformedPacket extends Error {}

/** A packet in pieces, so that a file's bytes are not copied. */
export function encodePacket(type: number, fields: readonly Field[]): Uint8Array[] {
  const pieces = fields.flatMap((field): Uint8Array[] => {
    if (typeof field === "number") return [uint32(field)];
    if (typeof field === "bigint") return [uint32(Number(field >> 32n)), uint32(Number(field & 0xffff_ffffn))];
    const bytes = typeof field === "string" ? encodeText(field) : field;
    return [uint32(bytes.length), bytes];
  });
  const length = pieces.reduce((sum, piece) => sum + piece.length, 1);
  return [Buffer.concat([uint32(length), Buffer.of(type), ...pieces.slice(0, -1)]), ...pieces.slice(-1)];
}

function uint32(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

/** Cuts a stream into replies. It never holds more than one packet, of at most {@link MAX_PACKET_BYTES}. */
export class ReplyReader {
  readonly #header = Buffer.alloc(4);
  #target: Buffer = this.#header;
  #filled = 0;

  /** The replies that `chunk` completes. After a {@link MalformedPacket}, the stream cannot be read any further. */
  *read(chunk: Buffer): Generator<Reply> {
    for (let at = 0; at < chunk.length; ) {
      const copied = chunk.copy(this.#target, this.#filled, at);
      at += copied;
      this.#filled += copied;
      if (this.#filled < this.#target.length) return;
      const whole = this.#target;
      this.#filled = 0;
      this.#target = whole === this.#header ? allocatePacket(whole.readUInt32BE()) : this.#header;
      if (whole !== this.#header) yield decodeReply(new Cursor(whole));
    }
  }
}

function allocatePacket(length: number): Buffer {
  if (length < 5 || length > MAX_PACKET_BYTES) throw new MalformedPacket(`a packet of ${length} bytes`);
  return Buffer.allocUnsafe(length);
}

function decodeReply(packet: Cursor): Reply {
  const type = packet.take(1).readUInt8();
  const id = packet.uint32();
  switch (type) {
    case 2:
      return { kind: "version", version: id, extensions: new Set(packet.rest(() => readExtensionName(packet))) };
    case 101:
      // Some servers leave the words out.
      return { kind: "status", id, status: packet.uint32(), words: packet.left > 0 ? packet.text() : "" };
    case 102:
      return { kind: "handle", id, handle: packet.bytes(MAX_HANDLE_BYTES) };
    case 103:
      return { kind: "data", id, data: packet.bytes() };
    case 104:
      return { kind: "names", id, entries: packet.counted(() => readEntry(packet)) };
    case 105:
      return { kind: "attributes", id, attributes: readAttributes(packet) };
    case 201:
      return { kind: "extended", id, numbers: packet.rest(() => packet.uint64()) };
    default:
      throw new MalformedPacket(`a packet of the unknown type ${type}`);
  }
}

function readExtensionName(packet: Cursor): string {
  const name = packet.text();
  packet.bytes();
  return name;
}

function readEntry(packet: Cursor): Entry {
  const name = packet.text();
  // The line that ls -l would print.
  packet.bytes();
  return { name, ...readAttributes(packet) };
}

function readAttributes(packet: Cursor): Attributes {
  const flags = packet.uint32();
  const size = flags & ATTRIBUTE.size ? packet.uint64() : undefined;
  if (flags & ATTRIBUTE.owner) packet.take(8);
  const mode = flags & ATTRIBUTE.mode ? packet.uint32() : undefined;
  const modified = flags & ATTRIBUTE.times ? packet.take(8).readUInt32BE(4) : undefined;
  if (flags & ATTRIBUTE.extended) packet.counted(() => readExtensionName(packet));
  return { size, mode, modified };
}

class Cursor {
  readonly #packet: Buffer;
  #at = 0;

  constructor(packet: Buffer) {
    this.#packet = packet;
  }

  get left(): number {
    return this.#packet.length - this.#at;
  }

  take(length: number): Buffer {
    if (length > this.left) throw new MalformedPacket("a packet that is cut short");
    this.#at += length;
    return this.#packet.subarray(this.#at - length, this.#at);
  }

  uint32(): number {
    return this.take(4).readUInt32BE();
  }

  uint64(): number {
    return Number(this.take(8).readBigUInt64BE());
  }

  bytes(limit = MAX_PACKET_BYTES): Buffer {
    const length = this.uint32();
    if (length > limit) throw new MalformedPacket(`a field of ${length} bytes`);
    return this.take(length);
  }

  text(): string {
    return decodeText(this.bytes());
  }

  /** A false count runs into the packet's end, since each item takes some bytes. */
  counted<T>(readItem: () => T): T[] {
    const items: T[] = [];
    for (let count = this.uint32(); count > 0; count--) items.push(readItem());
    return items;
  }

  rest<T>(readItem: () => T): T[] {
    const items: T[] = [];
    while (this.left > 0) items.push(readItem());
    return items;
  }
}
