// A manifest is read before it can be authenticated, so what it may cost must be bounded.
import { readFile, truncate } from "node:fs/promises";
import { fileURLToPath } from "node:url";
import { createDeflate, deflateSync } from "node:zlib";
import * as openpgp from "openpgp";
import { describe, expect, test } from "vitest";
import { encodeManifest } from "../../src/layouts/vault/manifest/codec.js";
import { emptyManifest } from "../../src/layouts/vault/manifest/manifest.js";
import { MIB, randomId } from "../../src/support/bytes.js";
import { push, readManifest } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { publicKeyOf, sealAs, successorOf } from "./forge.js";

const box = await sandbox();
const owner = await box.user("owner");
const KEYRINGS = { gpg: owner, PACKHORSE_KEY: owner.withEnv({ PACKHORSE_KEY: await owner.secretKey() }) };
const LABEL = "packhorse manifest 1\n";

/** Has the helper list a store, and gives its output and its peak memory in MiB. */
async function list(user, store) {
  const report = box.path("peak");
  const preload = fileURLToPath(new URL("peak-memory.cjs", import.meta.url));
  const result = await user.run("git-remote-packhorse", ["origin", store.uri], {
    input: "list\n\n",
    env: { NODE_OPTIONS: `--require "${preload}"`, PEAK_MEMORY_FILE: report },
  });
  return { ...result, peak: Number(await readFile(report, "utf8")) };
}

async function listManifest(user, bytes) {
  const store = await box.store("dir");
  await store.write("manifest", bytes);
  return list(user, store);
}

function header(tag, length) {
  const bytes = Buffer.of(0xc0 | tag, 0xff, 0, 0, 0, 0);
  bytes.writeUInt32BE(length, 2);
  return bytes;
}

const packet = (tag, ...body) => Buffer.concat([header(tag, Buffer.concat(body).length), ...body]);
const compressed = (zlibStream) => packet(8, Buffer.of(2), zlibStream);

/** A zlib stream, never ended, of `start` and then `mebibytes` MiB of `filler`. */
async function inflatesTo(start, filler, mebibytes) {
  const deflate = createDeflate();
  const flushed = async (bytes) => {
    const chunks = [];
    const keep = (chunk) => chunks.push(chunk);
    deflate.on("data", keep).write(bytes);
    await new Promise((resolve) => deflate.flush(resolve));
    deflate.off("data", keep);
    return Buffer.concat(chunks);
  };
  const opening = await flushed(start);
  const block = await flushed(Buffer.alloc(MIB - (MIB % filler.length), filler));
  return Buffer.concat([opening, ...Array(mebibytes).fill(block)]);
}

/** Encrypts packets as they are. */
async function encryptPackets(bytes) {
  const message = await openpgp.createMessage({ binary: new Uint8Array() });
  message.packets.write = () => bytes;
  return openpgp.encrypt({ message, encryptionKeys: (await publicKeyOf(owner)).key, format: "binary" });
}

const HUGE = 4000;
const literalStart = Buffer.concat([header(11, HUGE * MIB), Buffer.from(`b\0\0\0\0\0${LABEL}{"a":"`)]);
const endlessText = compressed(await inflatesTo(literalStart, "x", HUGE));

describe.each(Object.keys(KEYRINGS))("through %s", (keyring) => {
  test.each([
    ["text that expands without end", async () => endlessText, /MANIFEST_TOO_LARGE/],
    ["the same, compressed again", async () => compressed(deflateSync(endlessText)), /MANIFEST_(TOO_LARGE|DAMAGED)/],
    [
      "packets without end that hold no text",
      async () =>
        compressed(await inflatesTo(Buffer.from("\xca\x03PGP", "latin1"), Buffer.from("\xca\x03PGP", "latin1"), HUGE)),
      /MANIFEST_(TOO_LARGE|DAMAGED)/,
    ],
    [
      "one huge packet that is no text",
      async () => compressed(await inflatesTo(header(60, HUGE * MIB), "x", HUGE)),
      /MANIFEST_(TOO_LARGE|DAMAGED)/,
    ],
  ])("%s is refused", async (_, make, code) => {
    const { stderr, peak } = await listManifest(KEYRINGS[keyring], await encryptPackets(await make()));
    expect(stderr).toMatch(code);
    expect(peak).toBeLessThan(500);
  });
});

const repeat = (count, item) => Array.from({ length: count }, (_, index) => item(index)).join(",");
const skeleton = encodeManifest({ ...emptyManifest("sha1"), commits: [randomId()] }).toString();

test.each([
  ["numbers", () => "0,".repeat(7_000_000).concat("0"), "MANIFEST_TOO_LARGE"],
  ["empty objects", () => "{},".repeat(3_000_000).concat("{}"), "MANIFEST_TOO_LARGE"],
  ["nested arrays", () => "[".repeat(1_000_000) + "]".repeat(1_000_000), "MANIFEST_TOO_LARGE"],
  ["distinct field names", () => `{${repeat(100_000, (index) => `"k${index}":0`)}}`, "MANIFEST_TOO_LARGE"],
  [
    "orders of field names",
    () => repeat(100_000, (n) => `{"a${n % 200}":0,"b${n % 199}":0,"c${n % 197}":0}`),
    "MANIFEST_TOO_LARGE",
  ],
  [
    "malformed refs, just within the limits",
    () => "{},".repeat(1_900_000).concat("0,".repeat(4_000_000), "0"),
    "MANIFEST_DAMAGED",
  ],
])("JSON that is dense with %s is refused", async (_, make, code) => {
  const text = skeleton.replace('"refs":[]', `"refs":[${make()}]`);
  const { stderr, peak } = await listManifest(owner, Buffer.from(text));
  expect(stderr).toContain(`[${code}]`);
  expect(peak).toBeLessThan(500);
});

test("a manifest file of a terabyte is refused", async () => {
  const store = await box.store("dir");
  await store.write("manifest", LABEL);
  await truncate(`${store.dir}/manifest`, 2 ** 40);
  const { stderr, peak } = await list(owner, store);
  expect(stderr).toContain("[MANIFEST_TOO_LARGE]");
  expect(peak).toBeLessThan(500);
});

test("a vault of a million refs opens", async () => {
  const [repo, store] = [await owner.init(), await box.store("dir")];
  const id = await repo.commit();
  await push(repo, store, { main: id });
  const manifest = await readManifest(repo, store);
  const tags = Array.from({ length: 1_000_000 }, (_, index) => ({ name: `refs/tags/build-${index}`, id }));
  await store.write(
    "manifest",
    await sealAs(owner, [owner], successorOf(manifest, { refs: [...manifest.refs, ...tags] })),
  );
  const { stdout, stderr } = await list(KEYRINGS.PACKHORSE_KEY, store);
  expect(stderr).toBe("");
  expect(stdout.trim().split("\n").length).toBe(1_000_002);
});
