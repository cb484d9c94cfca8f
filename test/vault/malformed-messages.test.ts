// Damage can turn a message's packets into any others, and so can anyone who has the public key. Reading must end.
import { createHash } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { deflateRawSync, deflateSync } from "node:zlib";
import fc from "fast-check";
import * as openpgp from "openpgp";
import { describe, test } from "vitest";
import { createSessionKey, decryptWithKey } from "../../src/crypto/messages.js";
import { OpenPgpKeyring } from "../../src/crypto/openpgp-keyring.js";
import { collect, cutInto } from "../../src/support/bytes.js";

const TAG = { signature: 2, onePass: 4, compressed: 8, marker: 10, literal: 11, encrypted: [9, 18, 20], padding: 21 };
/** More than the streams between openpgp's layers hold, so that an unread packet blocks them. */
const LARGE = 1_200_000;

const { privateKey, publicKey } = await openpgp.generateKey({ userIDs: { name: "owner" }, format: "object" });
const keyring = await OpenPgpKeyring.load(privateKey.armor());
const partKey = createSessionKey();
const noise = (size) => createHash("shake128", { outputLength: size }).update("noise").digest();

function packet(tag, ...pieces) {
  const body = Buffer.concat(pieces.map((piece) => Buffer.from(piece)));
  const header = Buffer.from([0xc0 | tag, 0xff, 0, 0, 0, 0]);
  header.writeUInt32BE(body.length, 2);
  return Buffer.concat([header, body]);
}

const literal = (content) => packet(TAG.literal, "b\0\0\0\0\0", content);
const stored = (content, after) => packet(TAG.compressed, [0], content, after);
const zip = (content, after = "") => packet(TAG.compressed, [1], deflateRawSync(content, { level: 0 }), after);
const zlib = (content, after = "") => packet(TAG.compressed, [2], deflateSync(content, { level: 0 }), after);

/** Encrypts bytes as they are, in the place of a message's packets. */
async function seal(packets, keys) {
  const message = await openpgp.createMessage({ binary: packets });
  message.packets.write = () => packets;
  return Buffer.from(await openpgp.encrypt({ message, ...keys, format: "binary" }));
}

const withKeyring = (bounded) => async (packets) =>
  collect(keyring.decrypt(cutInto(await seal(packets, { encryptionKeys: publicKey }), 65536), { bounded }));
const sessionKey = { algorithm: "aes256", data: Buffer.from(partKey, "hex") };

const size = fc.constantFrom(0, 20, 3000, LARGE);
const { packets: anyPackets } = fc.letrec((tie) => ({
  packets: fc.array(tie("packet"), { minLength: 1, maxLength: 3 }).map(Buffer.concat),
  packet: fc.oneof(
    { maxDepth: 2 },
    size.map((bytes) => literal(noise(bytes))),
    fc
      .tuple(fc.constantFrom(...Object.values(TAG).flat(), 1, 60), fc.nat(4), size)
      .map(([tag, first, bytes]) => packet(tag, [first], noise(bytes))),
    fc
      .tuple(fc.constantFrom(stored, zip, zlib), tie("packets"), size)
      .map(([wrap, inner, bytes]) => wrap(inner, noise(bytes))),
  ),
}));

const content = noise(LARGE);
const MALFORMED = [
  ...TAG.encrypted.map((tag) => packet(tag, [1], content)),
  packet(TAG.compressed, [99], content),
  packet(TAG.compressed, [2], content),
  zip(Buffer.alloc(LARGE)),
  zip(zip(literal(content))),
];

// A stall takes seconds to notice, so everything waits side by side.
describe.concurrent.each([
  ["a manifest", withKeyring(true), { code: "MESSAGE_DAMAGED" }],
  ["a bundle", withKeyring(false), { code: "MESSAGE_DAMAGED" }],
  ["a part", async (packets) => collect(decryptWithKey(partKey, await seal(packets, { sessionKey }))), {}],
])("%s", (_, read, reason) => {
  test("opens, compressed or not", async ({ expect }) => {
    for (const packets of [literal(content), zip(literal(content)), zlib(literal(content))])
      expect((await read(packets)).equals(content)).toBe(true);
  });

  test("is refused if its first packet cannot be read", async ({ expect }) => {
    const outcomes = await Promise.allSettled(MALFORMED.map(read));
    expect(outcomes).toMatchObject(MALFORMED.map(() => ({ status: "rejected", reason })));
  });

  test("of any packets opens or is refused, in the end", async ({ expect }) => {
    const outcomes = await Promise.allSettled(fc.sample(anyPackets, { seed: 20261221, numRuns: 40 }).map(read));
    expect(new Set(outcomes.map(({ status }) => status))).toEqual(new Set(["fulfilled", "rejected"]));
  });
});

describe.concurrent("a sound message opens", () => {
  const LONGER_THAN_A_STALL_MS = 7000;
  const sealed = () => seal(literal(content), { encryptionKeys: publicKey });
  async function* pausingOnce(chunks) {
    let count = 0;
    for await (const chunk of chunks) {
      yield chunk;
      if (++count === 2) await sleep(LONGER_THAN_A_STALL_MS);
    }
  }

  test("though its source pauses", async ({ expect }) => {
    const read = await collect(keyring.decrypt(pausingOnce(cutInto(await sealed(), 65536))));
    expect(read.equals(content)).toBe(true);
  });

  test("though its reader pauses", async ({ expect }) => {
    const read = await collect(pausingOnce(keyring.decrypt(cutInto(await sealed(), 65536))));
    expect(read.equals(content)).toBe(true);
  });
});
