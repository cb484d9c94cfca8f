import fc from "fast-check";
import { expect, test } from "vitest";
import { encodePacket, MAX_PACKET_BYTES, MalformedPacket, ReplyReader } from "../../src/protocols/sftp/packets.js";

const RUNS = { seed: 12, numRuns: 1000 };
const packet = (type, ...fields) => Buffer.concat(encodePacket(type, fields));
const uint32 = fc.integer({ min: 0, max: 2 ** 32 - 1 });
const bytes = fc.uint8Array({ maxLength: 40 }).map((array) => Buffer.from(array));
const text = fc.string({ unit: "grapheme", maxLength: 8 });
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined });

/** Each of these gives a pair: what is sent, and what must be read from it. */
const attributes = fc
  .tuple(maybe(fc.maxSafeNat()), fc.boolean(), maybe(uint32), maybe(uint32), fc.boolean())
  .map(([size, hasOwner, mode, modified, isExtended]) => {
    const present = [
      [1, size !== undefined && [BigInt(size)]],
      [2, hasOwner && [1000, 1000]],
      [4, mode !== undefined && [mode]],
      [8, modified !== undefined && [7, modified]],
      [2 ** 31, isExtended && [1, "name", "value"]],
    ].filter(([, fields]) => fields);
    const flags = present.reduce((sum, [flag]) => sum + flag, 0);
    return [[flags, ...present.flatMap(([, fields]) => fields)], { size, mode, modified }];
  });
const reply = fc.oneof(
  fc
    .tuple(uint32, fc.array(text))
    .map(([version, names]) => [
      packet(2, version, ...names.flatMap((name) => [name, "1"])),
      { kind: "version", version, extensions: new Set(names) },
    ]),
  fc
    .tuple(uint32, uint32, text)
    .map(([id, status, words]) => [packet(101, id, status, words, "en"), { kind: "status", id, status, words }]),
  fc.tuple(uint32, uint32).map(([id, status]) => [packet(101, id, status), { kind: "status", id, status, words: "" }]),
  fc.tuple(uint32, bytes).map(([id, handle]) => [packet(102, id, handle), { kind: "handle", id, handle }]),
  fc.tuple(uint32, bytes).map(([id, data]) => [packet(103, id, data), { kind: "data", id, data }]),
  fc
    .tuple(uint32, fc.array(fc.tuple(text, attributes), { maxLength: 3 }))
    .map(([id, all]) => [
      packet(104, id, all.length, ...all.flatMap(([name, [fields]]) => [name, "long name", ...fields])),
      { kind: "names", id, entries: all.map(([name, [, read]]) => ({ name, ...read })) },
    ]),
  fc
    .tuple(uint32, attributes)
    .map(([id, [fields, read]]) => [packet(105, id, ...fields), { kind: "attributes", id, attributes: read }]),
  fc
    .tuple(uint32, fc.array(fc.maxSafeNat()))
    .map(([id, numbers]) => [packet(201, id, ...numbers.map(BigInt)), { kind: "extended", id, numbers }]),
);
const replies = fc.array(reply, { minLength: 1, maxLength: 4 });
const streamOf = (pairs) => Buffer.concat(pairs.map(([sent]) => sent));
const chunkSize = fc.integer({ min: 1, max: 50 });

/** The replies, followed by the reader's complaint if it has one. Any other error is thrown. */
function readAll(stream, size = stream.length) {
  const [reader, found] = [new ReplyReader(), []];
  try {
    for (let at = 0; at < stream.length; at += size)
      for (const one of reader.read(stream.subarray(at, at + size))) found.push(one);
  } catch (error) {
    if (!(error instanceof MalformedPacket)) throw error;
    found.push(error.message);
  }
  return found;
}

test("replies are read as they were sent, however the stream is cut into chunks", () => {
  fc.assert(
    fc.property(replies, chunkSize, (pairs, size) => {
      expect(readAll(streamOf(pairs), size)).toEqual(pairs.map(([, read]) => read));
    }),
    RUNS,
  );
});

test("a damaged stream gives replies or a complaint, and the same ones in any chunks", () => {
  const changes = fc.array(fc.tuple(fc.nat(), fc.oneof(fc.constantFrom(0, 1, 255), fc.nat(255))), { minLength: 1 });
  const complaints = new Set();
  fc.assert(
    fc.property(replies, changes, chunkSize, (pairs, damage, size) => {
      const stream = streamOf(pairs);
      for (const [at, value] of damage) stream[at % stream.length] = value;
      const found = readAll(stream);
      expect(readAll(stream, size)).toEqual(found);
      if (typeof found.at(-1) === "string") complaints.add(found.at(-1).replace(/\d+/, "N"));
    }),
    RUNS,
  );
  expect([...complaints].sort()).toEqual([
    "a field of N bytes",
    "a packet of N bytes",
    "a packet of the unknown type N",
    "a packet that is cut short",
  ]);
});

test("any bytes in a well-framed packet give one reply or one complaint", () => {
  fc.assert(
    fc.property(fc.constantFrom(2, 101, 102, 103, 104, 105, 201), bytes, (type, body) => {
      const stream = Buffer.concat([packet(type, 0), body]);
      stream.writeUInt32BE(stream.length - 4);
      expect(readAll(stream)).toHaveLength(1);
    }),
    RUNS,
  );
});

test("a length or a count that is too large is refused before anything is kept for it", () => {
  const header = Buffer.alloc(4);
  header.writeUInt32BE(MAX_PACKET_BYTES + 1);
  expect(readAll(header)).toEqual([`a packet of ${MAX_PACKET_BYTES + 1} bytes`]);
  expect(readAll(packet(104, 1, 2 ** 32 - 1))).toEqual(["a packet that is cut short"]);
  expect(readAll(packet(102, 1, Buffer.alloc(257)))).toEqual(["a field of 257 bytes"]);
});
