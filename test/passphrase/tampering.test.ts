// Locked keys that are lost, damaged, swapped or hostile.
import { randomBytes } from "node:crypto";
import * as openpgp from "openpgp";
import { describe, expect, test } from "vitest";
import { encryptTo } from "../../src/crypto/messages.js";
import { generateKeyPair, parseLockedKey, unlockKey } from "../../src/crypto/passphrase/locked-key.js";
import { armorSignature } from "../../src/crypto/signatures.js";
import { collect } from "../../src/support/bytes.js";
import { readManifest, restore, snapshotOf } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { published, report } from "../upkeep/setup.js";
import { choosing, founded, knowing, OTHER, PASSPHRASE, refusal, typing, withoutGpg } from "./support.js";

const box = await sandbox();
const [newcomer, stranger] = [await withoutGpg(box), await box.user("stranger")];
const list = (store, shell = knowing(newcomer)) => shell.tryGit("ls-remote", store.url);
const original = await founded(box, newcomer);
const sound = await original.store.read(original.keyFile);
const header = JSON.parse(String(sound).split("\n")[1]);

/** A file with these fields, properly signed by a key of the forger's own. */
async function forge(fields) {
  const { publicKey, keyring } = await generateKeyPair("Forged");
  const json = JSON.stringify({ ...header, publicKey: Buffer.from(publicKey.toBytes()).toString("base64"), ...fields });
  const signed = Buffer.from(`packhorse locked key 1\n${json}\n`);
  const signature = await armorSignature(await keyring.sign(signed, publicKey.fingerprint));
  return { publicKey, fingerprint: publicKey.fingerprint, bytes: Buffer.concat([signed, Buffer.from(signature)]) };
}

async function storeOf(forged) {
  const store = await box.store("dir");
  for (const { fingerprint, bytes } of forged) await store.write(`objects/key/${fingerprint}`, bytes);
  await store.write(
    "manifest",
    await collect(
      encryptTo(
        forged.map(({ publicKey }) => publicKey),
        Buffer.from("x"),
      ),
    ),
  );
  return store;
}

describe("at first contact", () => {
  test("a store's own vault and locked key are refused", async () => {
    const store = await box.store("dir");
    await report(choosing(stranger, OTHER), `init ${store.url} --passphrase`);
    await refusal(list(store), "BAD_PASSPHRASE");
    await store.write(original.keyFile, sound);
    await refusal(list(store), "BAD_PASSPHRASE");
  });

  test("a store's own vault is refused though it admits the genuine key, and though its signer is trusted", async () => {
    const { repo, store } = await published(box, stranger);
    await report(
      repo,
      `members add origin ${await stranger.write("key.gpg", Buffer.from(header.publicKey, "base64"))}`,
    );
    await store.write(original.keyFile, sound);
    await refusal(list(store), "WRONG_ROSTER");
    await refusal(
      knowing(newcomer).tryGit("-c", `packhorse.trust=${stranger.fingerprint}`, "ls-remote", store.url),
      "WRONG_ROSTER",
    );
  });

  test.each([
    ["a plaintext vault", "vault"],
    ["a copied repository", "walk"],
  ])("%s is refused to someone who has given a passphrase", async (_, layout) => {
    const { store } = await published(box, stranger, "dir", {
      config: { "packhorse.gpg": "false", "packhorse.layout": layout },
    });
    expect(await refusal(list(store), "UNSIGNED_REFUSED")).toContain("passphrase");
    expect((await list(store, knowing(stranger).withEnv({ PACKHORSE_KEY: await stranger.secretKey() }))).code).toBe(0);
  });

  test("the passphrase vouches for someone who has a member's key too", async () => {
    const { repo, store } = await founded(box, newcomer);
    await report(knowing(repo), `members add origin ${await stranger.write("own.asc", await stranger.publicKey())}`);
    expect(await refusal(list(store, stranger), "UNTRUSTED")).toContain("PACKHORSE_PASSPHRASE");
    expect((await list(store, knowing(stranger))).code).toBe(0);
  });

  test("a roster in the trust setting must be there too", async () => {
    const trust = `packhorse.trust=${"a".repeat(64)}`;
    await refusal(knowing(newcomer).tryGit("-c", trust, "ls-remote", original.store.url), "WRONG_ROSTER");
  });
});

describe("a hostile locked key", () => {
  const reasonFor = async (fields) => {
    const { bytes, fingerprint } = await forge(fields);
    return parseLockedKey(bytes, fingerprint);
  };

  test.each([{ N: 2 ** 20 }, { N: 2 ** 40 }, { N: 2 }, { N: -1 }, { r: 2 ** 20 }, { p: 2 ** 20 }])(
    "may not set %o",
    async (cost) => {
      expect(await reasonFor({ scrypt: { ...header.scrypt, ...cost } })).toMatch(/cost for scrypt/);
    },
  );

  test("may not name a cost inside its message", async () => {
    const message = await openpgp.createMessage({ text: "x" });
    const argon2 = {
      s2kType: openpgp.enums.s2k.argon2,
      s2kArgon2Params: { passes: 1, parallelism: 1, memoryExponent: 3 },
    };
    for (const options of [{ passwords: ["a"], config: argon2 }, { passwords: ["a", "b"] }]) {
      const bytes = await openpgp.encrypt({ message, format: "binary", ...options });
      expect(await reasonFor({ message: Buffer.from(bytes).toString("base64") })).toBe("is damaged");
    }
  });

  test("that holds another key's message does not open as that key", async () => {
    const { bytes, fingerprint } = await forge({});
    await expect(unlockKey(await parseLockedKey(bytes, fingerprint), PASSPHRASE)).rejects.toMatchObject({
      code: "BAD_KEY_FILE",
    });
  });

  test("is refused before anyone is asked, if it is huge or comes in a crowd", async () => {
    const asked = await typing(box, newcomer);
    const dear = await Promise.all(
      Array.from({ length: 5 }, () => forge({ scrypt: { ...header.scrypt, N: 2 ** 19 } })),
    );
    const store = await storeOf(dear);
    expect(await refusal(list(store, asked), "CANNOT_DECRYPT")).toContain("more locked keys");
    const huge = await storeOf([{ ...dear[0], bytes: Buffer.alloc(64 << 20) }]);
    expect(await refusal(list(huge, asked), "CANNOT_DECRYPT")).toContain("far too large");
    for (let count = 0; count < 256; count++)
      await huge.write(`objects/key/${randomBytes(20).toString("hex").toUpperCase()}`, sound);
    expect(await refusal(list(huge, asked), "CANNOT_DECRYPT")).toContain("more locked keys");
    expect(await asked.prompts()).toEqual([]);
  });

  test("no change to a signed byte passes", async () => {
    for (let at = 0; at < sound.indexOf("-----BEGIN"); at += 7) {
      const changed = Buffer.from(sound);
      changed[at] ^= 1 << (at % 8);
      expect(await parseLockedKey(changed, original.fingerprint), `byte ${at}`).toBeTypeOf("string");
    }
  });
});

describe("repair", () => {
  test("any clone puts back a spare's locked key, without its passphrase", async () => {
    const { repo, store } = await published(box, stranger);
    const clone = await stranger.clone(store.url);
    const { fingerprint } = (await report(choosing(repo), "members add origin --passphrase")).members[0];
    await clone.git("fetch");
    const file = `objects/key/${fingerprint}`;
    const before = await store.read(file);

    await store.write(file, before.subarray(0, -200));
    expect(await refusal(list(store), "CANNOT_DECRYPT")).toMatch(new RegExp(`${file}.*git packhorse repair`));
    expect((await report(clone, "verify origin", 3)).damage).toMatchObject([{ code: "PART_DAMAGED", file }]);
    await store.delete(file);
    expect((await report(clone, "status origin", 3)).missingParts).toBe(1);
    expect((await report(stranger, `repair ${store.url}`, 3)).lockedKeys).toEqual({
      restored: [],
      lost: [fingerprint],
    });
    expect((await report(clone, "repair origin")).lockedKeys).toEqual({ restored: [fingerprint], lost: [] });
    expect(await store.read(file)).toEqual(before);
  });

  test("a clone with only the passphrase puts back both the key and the manifest", async () => {
    const { repo, store, keyFile, first } = await founded(box, newcomer);
    await store.delete(keyFile);
    expect(await refusal(list(store), "GPG_MISSING")).toMatch(/^packhorse: No passphrase .*objects\/key\/ is missing/);
    await store.write("manifest", "torn");
    expect(await report(knowing(repo), "repair origin")).toMatchObject({ manifest: "damaged", whole: true });
    expect((await list(store)).stdout).toContain(first);
  });

  test("the clone's copy outlasts forget, and goes back before another member is removed", async () => {
    const { repo, store, keyFile } = await founded(box, newcomer);
    const file = await stranger.write("own.asc", await stranger.publicKey());
    await report(knowing(repo), `members add origin ${file}`);
    await store.delete(keyFile);
    await report(repo, "forget origin");
    await report(knowing(repo), `members remove origin ${stranger.fingerprint}`);
    expect(await store.list("objects/key/")).toEqual([keyFile]);
  });

  test("so many files that a new clone would refuse them are damage", async () => {
    const { repo, store } = await founded(box, newcomer);
    const addFile = (number) => store.write(`objects/key/${String(number).padStart(40, "0")}`, "junk");
    for (let number = 1; number < 256; number++) await addFile(number);
    await report(knowing(repo), "verify origin");
    await addFile(256);
    for (const command of ["verify", "repair"])
      expect((await report(knowing(repo), `${command} origin`, 3)).damage).toMatchObject([{ code: "CANNOT_DECRYPT" }]);
  });

  test("a rollback past a change is called one, and asks nobody for the old passphrase", async () => {
    const { repo, store } = await founded(box, newcomer);
    const earlier = await store.read("manifest");
    await report(choosing(knowing(repo), OTHER), "passphrase change origin");
    await store.write("manifest", earlier);
    const asked = await typing(box, repo);
    await refusal(asked.tryGit("fetch"), "ROLLED_BACK");
    expect(await refusal(asked.tryGit("packhorse", "repair", "origin"), "REPAIR_REFUSED")).toContain(
      "earlier passphrase",
    );
    expect(await asked.prompts()).toEqual([]);
    await store.delete("manifest");
    expect(await report(knowing(repo, OTHER), "repair origin")).toMatchObject({ whole: true });
  });

  test("a sound manifest is not written over because its locked key is damaged", async () => {
    const { repo, store } = await founded(box, newcomer);
    const { added } = await report(choosing(knowing(newcomer), OTHER), `passphrase change ${store.url}`);
    await store.write(`objects/key/${added.fingerprint}`, "torn");
    const before = await snapshotOf(store);
    await refusal(knowing(repo).tryGit("packhorse", "repair", "origin"), "REPAIR_REFUSED");
    expect(await snapshotOf(store)).toEqual(before);
  });
});

test("gc leaves a locked key that no roster has named yet", async () => {
  const { repo, store } = await founded(box, newcomer);
  const before = await snapshotOf(store);
  await report(choosing(knowing(newcomer), OTHER), `members add ${store.url} --passphrase`);
  const keys = await store.list("objects/key/");
  await restore(store, new Map([...(await snapshotOf(store)), ...before]));
  await report(knowing(repo), "gc origin --expire=now");
  expect([await store.list("objects/key/"), (await readManifest(repo, store)).rosters.length]).toEqual([keys, 1]);
});
