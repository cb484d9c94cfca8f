import { readdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { encryptInParts } from "../../src/crypto/messages.js";
import { PART_BYTES, partPath } from "../../src/layouts/vault/files/parts.js";
import { encodeManifest } from "../../src/layouts/vault/manifest/codec.js";
import { emptyManifest } from "../../src/layouts/vault/manifest/manifest.js";
import { rosterHash } from "../../src/layouts/vault/members/roster.js";
import { collect, randomId, sha256 } from "../../src/support/bytes.js";
import {
  failureOf,
  fetchAll,
  freshFetch,
  push,
  readManifest,
  restore,
  sharing,
  snapshotOf,
} from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { encryptFor, publicKeyOf, sealAs, setMembers, signAs, successorOf, withRoster } from "./forge.js";

const box = await sandbox();
const [owner, member, stranger] = await Promise.all(["owner", "member", "stranger"].map((name) => box.user(name)));
await Promise.all([stranger.importKey(owner), member.importKey(owner, { certify: true })]);
const source = await owner.init();
const [first, second, third] = [await source.commit(), await source.commit(), await source.commit()];

const repoOf = (user) => sharing(source, user);

/** A vault after two pushes, and its files after the first. */
async function vault(kind = "dir") {
  const [repo, store] = [await repoOf(owner), await box.store(kind)];
  await push(repo, store, { main: first });
  const older = await snapshotOf(store);
  await push(repo, store, { main: second });
  const manifest = await readManifest(repo, store);
  return { repo, store, older, manifest, parts: manifest.files.map((file) => `objects/${partPath(file, 0)}`) };
}

/** The code that a first fetch is refused with. Nothing may have reached the repository. */
async function refusal(user, store, options) {
  const repo = await user.init("--bare", "--template=");
  const error = await failureOf(fetchAll(repo, store, options));
  expect((await readdir(join(repo.dir, "objects"), { recursive: true })).sort()).toEqual(["info", "pack"]);
  return error.code;
}

/** Fetch and push must both be refused, and the push must write nothing. */
async function expectCloneToRefuse(repo, store, code) {
  const before = await snapshotOf(store);
  expect((await failureOf(fetchAll(repo, store))).code).toBe(code);
  expect((await failureOf(push(repo, store, { main: third }, { gpg: false }))).code).toBe(code);
  expect(await snapshotOf(store)).toEqual(before);
}

function flip(bytes, at) {
  const changed = Buffer.from(bytes);
  changed[at] ^= 0x10;
  return changed;
}

const DAMAGE = {
  changed: (bytes) => flip(bytes, bytes.length - 40),
  "cut by a byte": (bytes) => bytes.subarray(0, -1),
  "cut in half": (bytes) => bytes.subarray(0, bytes.length >> 1),
  emptied: () => Buffer.alloc(0),
  lengthened: (bytes) => Buffer.concat([bytes, Buffer.from("more")]),
};

describe.each(STORE_KINDS)("a part in %s", async (kind) => {
  const { store, parts, manifest } = await vault(kind);
  const sound = await snapshotOf(store);

  test.each(Object.keys(DAMAGE))("that is %s is refused", async (damage) => {
    await restore(store, sound);
    await store.write(parts[1], DAMAGE[damage](sound.get(parts[1])));
    expect(await refusal(owner, store)).toBe("PART_DAMAGED");
  });

  test("that is swapped with another, or missing, is refused", async () => {
    await store.write(parts[0], sound.get(parts[1]));
    await store.write(parts[1], sound.get(parts[0]));
    expect(await refusal(owner, store)).toBe("PART_DAMAGED");
    await store.delete(parts[0]);
    expect(await refusal(owner, store)).toBe("PART_MISSING");
  });

  test("that a former member rewrote under its true key never reaches git", async () => {
    await restore(store, sound);
    const [{ key, parts: listed }] = manifest.files;
    const encrypt = (content) => collect(encryptInParts(key, content, PART_BYTES));
    const overhead = (await encrypt(Buffer.alloc(listed[0].size))).length - listed[0].size;
    const forged = `# v2 git bundle\n${first} refs/heads/main\n\nPACK`.padEnd(listed[0].size - overhead);
    await store.write(parts[0], await encrypt(Buffer.from(forged)));
    const trace = box.path("trace");
    const result = await owner.withEnv({ GIT_TRACE2: trace }).tryGit("clone", store.url, box.path("clone"));
    expect(result.stderr).toContain("[PART_DAMAGED]");
    expect(await owner.output("cat", [trace])).toMatch(/^(?!.*index-pack).*cat-file/s);
  });
});

describe.each(["gpg", "PACKHORSE_KEY"])("through %s, a manifest", async (keyring) => {
  const reader = keyring === "gpg" ? owner : owner.withEnv({ PACKHORSE_KEY: await owner.secretKey() });
  const { store, manifest, parts } = await vault();
  const sound = await store.read("manifest");
  const text = encodeManifest(manifest);
  const payload = Buffer.concat([text, Buffer.from(await signAs(owner, text))]);
  const viaGpg = async (...args) => (await owner.run("gpg", ["--batch", ...args], { input: payload })).bytes;
  const moved = Buffer.from(payload.toString().replace(`"id":"${second}"`, `"id":"${first}"`));

  test.each([
    ...Object.entries(DAMAGE).map(([name, damage]) => [name, () => damage(sound), "MANIFEST_DAMAGED"]),
    ["changed in its session key", () => flip(sound, 70), "MANIFEST_DAMAGED"],
    ["changed in its key's algorithm", () => flip(sound, 11), "MANIFEST_DAMAGED"],
    ["changed in its checksum", () => flip(sound, sound.length - 1), "MANIFEST_DAMAGED"],
    ["cut after its session key", () => sound.subarray(0, 96), "MANIFEST_DAMAGED"],
    ["swapped with a part", () => store.read(parts[0]), "MANIFEST_DAMAGED"],
    ["a web page", () => "<html>Please log in</html>", "MANIFEST_DAMAGED"],
    ["decrypted", () => payload, "MANIFEST_DAMAGED"],
    ["only wrapped", () => viaGpg("--store"), "MANIFEST_DAMAGED"],
    ["only signed", () => viaGpg("--sign"), "MANIFEST_DAMAGED"],
    ["under a passphrase", () => viaGpg("--passphrase=x", "--s2k-mode=1", "--symmetric"), "MANIFEST_DAMAGED"],
    ["some other encrypted text", () => encryptFor([owner], Buffer.from("hello")), "MANIFEST_DAMAGED"],
    ["encrypted to someone else", () => encryptFor([stranger], payload), "CANNOT_DECRYPT"],
    ["edited and encrypted again", () => encryptFor([owner], moved), "BAD_SIGNATURE"],
    ["stripped of its signature", () => encryptFor([owner], text), "BAD_SIGNATURE"],
    ["signed by a stranger", () => sealAs(stranger, [owner], manifest), "SIGNER_NOT_MEMBER"],
  ])("that is %s is refused", async (_, make, code) => {
    await store.write("manifest", await make());
    expect(await refusal(reader, store)).toBe(code);
  });

  test("that gpg has encrypted again, unchanged, opens", async () => {
    await store.write("manifest", await viaGpg("--recipient", owner.fingerprint, "--encrypt"));
    expect(await freshFetch(reader, store)).toEqual({ main: second });
  });
});

describe.each(STORE_KINDS)("a clone that has seen a vault in %s refuses", (kind) => {
  test("an older manifest, also from another work tree, until it forgets", async () => {
    const { store, older } = await vault(kind);
    const clone = await owner.clone(store.url);
    const tree = owner.repo(box.path("tree"));
    await clone.git("worktree", "add", "--quiet", tree.dir);
    await store.write("manifest", older.get("manifest"));
    const { code, stderr } = await tree.tryGit("fetch");
    expect(code).not.toBe(0);
    expect(stderr).toMatch(/git packhorse forget origin \[ROLLED_BACK]/);
    expect(await clone.rev("origin/main")).toBe(second);
    await clone.git("packhorse", "forget", "origin");
    await tree.git("fetch");
    expect(await clone.rev("origin/main")).toBe(first);
  });

  test("an older manifest that others have since pushed on", async () => {
    const { repo, store, older } = await vault(kind);
    await store.write("manifest", older.get("manifest"));
    await expectCloneToRefuse(repo, store, "ROLLED_BACK");
    const other = await repoOf(owner);
    for (const branch of ["level", "ahead"]) {
      await push(other, store, { [branch]: first });
      await expectCloneToRefuse(repo, store, "FORKED");
    }
  });

  test("a vault that has vanished, or has been replaced by another or by plaintext", async () => {
    const { repo, store } = await vault(kind);
    for (const [options, code] of [
      [{}, "DIFFERENT_VAULT"],
      [{ gpg: false }, "TURNED_PLAINTEXT"],
    ]) {
      await restore(store, new Map());
      await expectCloneToRefuse(repo, store, "VANISHED");
      await push(await repoOf(owner), store, { main: third }, options);
      await expectCloneToRefuse(repo, store, code);
    }
  });
});

test("a damaged record of the remote is not taken for first contact", async () => {
  const { repo, store } = await vault();
  const [folder] = await readdir(join(repo.dir, "packhorse"));
  await writeFile(join(repo.dir, "packhorse", folder, "manifest"), "");
  await expectCloneToRefuse(repo, store, "MEMORY_DAMAGED");
});

test("a push does not bury the parts of a vault whose manifest is gone", async () => {
  const { store } = await vault();
  await store.delete("manifest");
  await expectCloneToRefuse(await repoOf(owner), store, "MANIFEST_MISSING");
});

describe("at first contact", () => {
  test("a stranger's vault, encrypted to the user, is refused until the stranger is vouched for", async () => {
    const store = await box.store("dir");
    await push(await repoOf(stranger), store, { main: first }, { gpgRecipients: [owner.fingerprint] });
    const { message } = await failureOf(freshFetch(owner, store));
    expect(message).toContain(`git clone -c packhorse.trust=${stranger.fingerprint}`);
    expect(await refusal(owner, store)).toBe("UNTRUSTED");
    expect(await refusal(owner, store, { trust: [member.fingerprint] })).toBe("UNTRUSTED");
    expect(await refusal(owner.withEnv({ PACKHORSE_KEY: await owner.secretKey() }), store)).toBe("UNTRUSTED");
    expect(await freshFetch(owner, store, { trust: [stranger.fingerprint.toLowerCase()] })).toEqual({ main: first });
  });

  test("having a key is not vouching for it, whatever the trust model; certifying it is", async () => {
    const reader = await box.user("reader");
    await Promise.all([stranger.importKey(reader), reader.importKey(stranger)]);
    const store = await box.store("dir");
    await push(await repoOf(stranger), store, { main: first }, { gpgRecipients: [reader.fingerprint] });
    for (const model of ["always", "tofu+pgp", "pgp"]) {
      await reader.write(".gnupg/gpg.conf", `trust-model ${model}\n`);
      expect(await refusal(reader, store)).toBe("UNTRUSTED");
    }
    await reader.importKey(stranger, { certify: true });
    expect(await freshFetch(reader, store)).toEqual({ main: first });
  });

  test("a roster's hash shuts out another vault by the same owner", async () => {
    const [one, other] = [await vault(), await vault()];
    const trust = [rosterHash(one.manifest.rosters[0])];
    expect(await freshFetch(owner, one.store, { trust })).toEqual({ main: second });
    expect(await refusal(owner, other.store, { trust })).toBe("WRONG_ROSTER");
  });

  test("a plaintext vault gets a warning, and a refusal when trust is set", async () => {
    const store = await box.store("dir");
    await push(await repoOf(stranger), store, { main: first }, { gpg: false });
    const warnings = [];
    await freshFetch(owner, store, { monitor: { warning: (text) => warnings.push(text) } });
    expect(warnings).toEqual([expect.stringContaining("neither encrypted nor signed")]);
    expect(await refusal(owner, store, { trust: [owner.fingerprint] })).toBe("UNSIGNED_REFUSED");
  });
});

describe("a stranger who has seen the rosters", async () => {
  const { store, manifest } = await vault();
  const team = [owner, stranger];
  const unrelated = { ...emptyManifest("sha1"), sequence: 1, commits: [randomId()] };

  test.each([
    ["appends one", () => withRoster(manifest, stranger, team)],
    [
      "puts one of their own before the owner's",
      async () => {
        const own = await withRoster({ ...manifest, rosters: [] }, stranger, team);
        return {
          ...own,
          rosters: [...own.rosters, ...(await withRoster({ ...own, rosters: [] }, owner, team)).rosters],
        };
      },
    ],
    ["borrows one from a vault that they do belong to", () => withRoster(manifest, owner, team, unrelated)],
    [
      "puts their key in the owner's place",
      async () => {
        const key = Buffer.from((await publicKeyOf(stranger)).toBytes()).toString("base64");
        return { ...manifest, keys: { [Object.keys(manifest.keys)[0]]: key } };
      },
    ],
    [
      "lists their key under the owner's fingerprint",
      async () => {
        const key = sha256((await publicKeyOf(stranger)).toBytes());
        return withRoster({ ...manifest, rosters: [] }, stranger, team, {
          members: [{ fingerprint: owner.fingerprint, key }],
        });
      },
    ],
  ])("and %s is refused", async (_, forge) => {
    await store.write("manifest", await sealAs(stranger, [owner], await forge()));
    expect(await refusal(owner, store)).toBe("ROSTER_INVALID");
  });
});

describe("a removed member", async () => {
  const { repo, store } = await vault();
  const before = await setMembers(repo, store, [owner, member]);
  const after = await setMembers(repo, store, [owner]);

  test("cannot sign the next manifest", async () => {
    await store.write("manifest", await sealAs(member, [owner], successorOf(after)));
    await expectCloneToRefuse(repo, store, "SIGNER_NOT_MEMBER");
    expect(await refusal(owner, store)).toBe("SIGNER_NOT_MEMBER");
  });

  test("cannot add themselves again", async () => {
    const forged = await withRoster(successorOf(after), member, [owner, member]);
    await store.write("manifest", await sealAs(member, [owner], forged));
    await expectCloneToRefuse(repo, store, "ROSTER_INVALID");
  });

  test("cannot leave their removal out, before a clone that saw it or was given its hash", async () => {
    await store.write("manifest", await sealAs(member, [owner], successorOf(after, { rosters: before.rosters })));
    await expectCloneToRefuse(repo, store, "FORKED");
    expect(await refusal(owner, store, { trust: [rosterHash(after.rosters.at(-1))] })).toBe("WRONG_ROSTER");
  });
});
