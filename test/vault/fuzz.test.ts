// Whatever bytes stand in the manifest's place, the reader gives a sound manifest or one of its own errors.
import fc from "fast-check";
import { expect, test } from "vitest";
import { isFullRefName, isObjectId } from "../../src/git/names.js";
import { partPath } from "../../src/layouts/vault/files/parts.js";
import { decodeManifest, encodeManifest } from "../../src/layouts/vault/manifest/codec.js";
import { openManifest } from "../../src/layouts/vault/manifest/envelope.js";
import { bundlesOf } from "../../src/layouts/vault/manifest/manifest.js";
import { decodeText } from "../../src/support/text.js";
import { push, readManifest, withVault } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { encryptFor, signAs } from "./forge.js";

const box = await sandbox();
const owner = await box.user("owner");
const [repo, store] = [await owner.init(), await box.store("dir")];
const first = await repo.commit();
await push(repo, store, { main: await repo.commit(), "topic/é": first });
await push(repo, store, { main: await repo.commit(), "topic/é": null, other: first });
const manifest = { ...(await readManifest(repo, store)), protected: ["refs/heads/main"] };
const text = encodeManifest(manifest);
const payload = Buffer.concat([text, Buffer.from(await signAs(owner, text))]);
const LABEL = "packhorse manifest 1\n";
const seeded = (numRuns) => ({ seed: 20261221, numRuns });

/** Up to three bytes changed, runs dropped or bytes put in. */
function mutationsOf(bytes) {
  const edit = fc.tuple(
    fc.noBias(fc.nat(bytes.length - 1)),
    fc.oneof(fc.nat(1), fc.nat(400)),
    fc.uint8Array({ maxLength: 2 }),
  );
  return fc
    .array(edit, { minLength: 1, maxLength: 3 })
    .map((edits) =>
      edits.reduce((now, [at, cut, put]) => Buffer.concat([now.subarray(0, at), put, now.subarray(at + cut)]), bytes),
    );
}

function pathsIn(value, path = []) {
  const children = value && typeof value === "object" ? Object.entries(value) : [];
  return children.flatMap(([key, child]) => [[...path, key], ...pathsIn(child, [...path, key])]);
}

const NASTY = ["", "../../x", "--upload-pack=x", "refs/heads/a%0Ab", "refs/heads/../x", "%", `${first}\n`, "\x1b[2J"];
const oneFieldChanged = fc
  .tuple(
    fc.constantFrom(...pathsIn(manifest)),
    fc.oneof(fc.constantFrom(...NASTY, undefined, -1, 0.5, 2 ** 53), fc.jsonValue({ maxDepth: 2 })),
  )
  .map(([path, value]) => {
    const json = JSON.parse(text.subarray(LABEL.length));
    path.slice(0, -1).reduce((parent, key) => parent[key], json)[path.at(-1)] = value;
    return Buffer.from(`${LABEL}${JSON.stringify(json)}\n`);
  });

function expectOwnError(error, codes) {
  expect(error.code, error.stack).toBeOneOf(codes);
  expect(error.message).not.toMatch(/[^\P{Cc}\n]/u);
  for (const secret of [first, "refs/heads", ...manifest.files.map((file) => file.key)])
    expect(error.message).not.toContain(secret);
}

test("the decoder gives only what is safe to hand to git and to the store", () => {
  const outcomes = { read: 0, refused: 0 };
  const property = fc.property(fc.oneof(mutationsOf(text), oneFieldChanged), (bytes) => {
    let read = null;
    try {
      read = decodeManifest(bytes).manifest;
    } catch (error) {
      outcomes.refused++;
      return expectOwnError(error, ["MANIFEST_DAMAGED", "FORMAT_TOO_NEW"]);
    }
    outcomes.read++;
    const refs = [...read.refs, ...read.displaced];
    const ids = [
      ...refs.map((ref) => ref.id),
      ...bundlesOf(read).flatMap((file) => [...file.tips, ...file.prerequisites]),
    ];
    expect(refs.every((ref) => isFullRefName(ref.name)) && ids.every((id) => isObjectId(id))).toBe(true);
    for (const file of read.files) expect(partPath(file, 0)).toMatch(/^[a-z][a-z0-9-]*\/\d+-[0-9a-f]{32}-0$/);
    expect(JSON.stringify(decodeManifest(encodeManifest(read)).manifest)).toBe(JSON.stringify(read));
  });
  fc.assert(property, seeded(8000));
  expect(Math.min(outcomes.read, outcomes.refused)).toBeGreaterThan(500);
});

test("a ref name of any bytes comes back the same", () => {
  const names = fc.uint8Array({ minLength: 1 }).map((bytes) => `refs/heads/${decodeText(bytes)}`);
  const property = fc.property(names.filter(isFullRefName), (name) => {
    const encoded = encodeManifest({ ...manifest, refs: [{ name, id: first }] });
    expect(decodeManifest(encoded).manifest.refs).toEqual([{ name, id: first }]);
  });
  fc.assert(property, seeded(1000));
});

test("what a later release adds is kept", () => {
  const [ref] = manifest.refs;
  const files = [...manifest.files, { id: manifest.vault, kind: "lfs", sequence: 1, parts: [], oid: "x" }];
  const later = { ...manifest, shards: { count: 2 }, refs: [{ ...ref, note: "kept" }], files };
  expect(decodeManifest(encodeManifest(later)).manifest).toEqual(later);
});

const REFUSALS = ["MANIFEST_DAMAGED", "FORMAT_TOO_NEW", "BAD_SIGNATURE", "SIGNER_NOT_MEMBER", "ROSTER_INVALID"];
const withKey = owner.withEnv({ PACKHORSE_KEY: await owner.secretKey() });
const stored = await encryptFor([owner], payload);

test.each([
  ["stored bytes, through gpg", owner, mutationsOf(stored), (bytes) => bytes, 75],
  ["stored bytes, through PACKHORSE_KEY", withKey, mutationsOf(stored), (bytes) => bytes, 300],
  [
    "plaintext that is encrypted again",
    withKey,
    fc.oneof(
      mutationsOf(payload),
      oneFieldChanged.map((changed) => Buffer.concat([changed, payload.subarray(text.length)])),
    ),
    (bytes) => encryptFor([owner], bytes),
    100,
  ],
])("no change to the %s gets another manifest accepted", async (_, reader, changes, seal, runs) => {
  await withVault(reader, store, async ({ context }) => {
    expect((await openManifest(context, stored, null)).manifest).toEqual(manifest);
    const property = fc.asyncProperty(changes, async (bytes) => {
      await openManifest(context, await seal(bytes), null).then(
        (opened) => expect(opened.signed.equals(text)).toBe(true),
        (error) => expectOwnError(error, [...REFUSALS, "CANNOT_DECRYPT"]),
      );
    });
    await fc.assert(property, { ...seeded(runs), endOnFailure: true });
  });
});
