// Reads and writes the files of a plaintext vault as docs/format.md describes them, without the product's code.
import { createHash, randomBytes } from "node:crypto";

/** The path of a file's first part. */
export const partOf = ({ kind, sequence, id }) => `objects/${kind}/${sequence}-${id}-0`;
export const toLines = (packs) => packs.map((pack) => `${JSON.stringify(pack)}\n`).join("");
export const indexesIn = (manifest) => manifest.files.filter(({ kind }) => kind === "git-lfs");

export async function readPlainManifest(store) {
  return JSON.parse(String(await store.read("manifest")).split("\n")[1]);
}

/** The packs' entries in an index of one part. */
export async function readPlainIndex(store, index) {
  const lines = String(await store.read(partOf(index))).split("\n");
  return lines.slice(0, -1).map((line) => JSON.parse(line));
}

/** Stores an index or a pack as one part, and gives its entry. */
export async function writePlainFile(store, content) {
  const parts = [{ size: Buffer.byteLength(content), sha256: createHash("sha256").update(content).digest("hex") }];
  const file = { id: randomBytes(16).toString("hex"), kind: "git-lfs", sequence: 0, parts };
  await store.write(partOf(file), content);
  return file;
}

/** Makes these entries the manifest's only indexes. */
export async function listIndexes(store, indexes) {
  const manifest = await readPlainManifest(store);
  const files = [...manifest.files.filter(({ kind }) => kind !== "git-lfs"), ...indexes];
  await store.write("manifest", `packhorse manifest 1\n${JSON.stringify({ ...manifest, files })}\n`);
}

export const SECRET = "5ec2e7".repeat(11).slice(0, 64);

/** Each takes a sound pack's entry, and gives a line that no reader may accept. Every line holds `SECRET` as a key. */
export const MALFORMED_LINES = Object.entries({
  "JSON that is cut short": (pack) => JSON.stringify(pack).slice(0, -9),
  "a key without quotes": (pack) => JSON.stringify(pack).replace(`"${SECRET}"`, SECRET),
  "two entries on a line": (pack) => JSON.stringify(pack).repeat(2),
  "a list in place of an entry": (pack) => JSON.stringify([pack]),
  ...Object.fromEntries(
    Object.entries({
      "a key in a list": { key: [SECRET] },
      "a path as the kind": { kind: "../git-lfs" },
      "a path as the pack's id": { id: "../../escaped" },
      "a negative sequence": { sequence: -1 },
      "parts with names": { parts: { "/../escaped": { size: 1, sha256: SECRET } } },
      "no files": { files: undefined },
      "a path as a file's id": { files: [[`../../../${"e".repeat(55)}`, 1]] },
      "a short id of a file": { files: [["abcdef", 1]] },
      "a negative size": { files: [["a".repeat(64), -1]] },
      "a size in quotes": { files: [["a".repeat(64), "1"]] },
    }).map(([name, fields]) => [name, (pack) => JSON.stringify({ ...pack, ...fields })]),
  ),
}).map(([name, spoil]) => [name, (pack) => `${spoil({ key: SECRET, ...pack })}\n`]);
