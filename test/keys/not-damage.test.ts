// A message that is called damaged may be written over. So no failure of a key, of gpg or of a read may be called that.
import { readFile } from "node:fs/promises";
import Module from "node:module";
import { buffer } from "node:stream/consumers";
import * as openpgp from "openpgp";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { GpgKeyring, OpenPgpKeyring } from "../../src/index.js";
import { collect } from "../../src/support/bytes.js";
import { failureOf, fetchAll, freshFetch, push, snapshotOf } from "../support/in-process.js";
import {
  box,
  configure,
  gpgVersion,
  lockedUser,
  PASSPHRASE,
  pinentryReplying,
  roundTrip,
  userWithParts,
} from "./support.js";

describe("a key with a passphrase", async () => {
  const user = await lockedUser("guarded");
  const answering = () => pinentryReplying(user, `D ${PASSPHRASE}\\nOK`);
  await configure(user, { agent: await answering() });
  const { repo, store, main } = await roundTrip(user);
  const asked = await readFile(`${user.dir}/pinentry.log`, "utf8");
  const bundles = await box.store("dir");
  await repo.git("-c", "packhorse.layout=bundles", "push", bundles.url, "main");

  test("is asked for by the agent, once or twice", () => {
    expect(asked).toMatch(/^(asked\n){1,2}$/);
  });

  test("can come from a file that gpg.conf names", async () => {
    const file = await user.write("passphrase", `${PASSPHRASE}\n`);
    await configure(user, { gpg: `pinentry-mode loopback\npassphrase-file ${file}` });
    await roundTrip(user);
  });

  // Through the commands, which have no terminal even if the tests do.
  test.each([
    [
      "loopback without a terminal",
      { gpg: "pinentry-mode loopback" },
      /cannot open '\/dev\/tty'.*no terminal on which to ask/,
    ],
    ["loopback in batch mode", { gpg: "pinentry-mode loopback\nbatch" }, /batchmode/],
    [
      "loopback that the agent forbids",
      { gpg: "pinentry-mode loopback", agent: "no-allow-loopback-pinentry" },
      /'loopback' failed/,
    ],
    ["a missing pinentry", { agent: "pinentry-program /nonexistent" }, /No pinentry.*Install a pinentry/],
    ["a cancelled prompt", { reply: "ERR 83886179 Operation cancelled" }, /Operation cancelled/],
    ["a wrong passphrase", { reply: "D wrong\\nOK" }, /Bad passphrase/],
  ])("%s is named, in every layout", async (_, { reply, ...settings }, cause) => {
    await configure(user, reply ? { agent: await pinentryReplying(user, reply) } : settings);
    for (const { url } of [store, bundles]) {
      const { stderr } = await user.tryGit("clone", url, box.path());
      expect(stderr).toMatch(cause);
      expect(stderr).toContain("[CANNOT_DECRYPT]");
      expect(stderr).not.toMatch(/damaged|repair|members add|gpgRecipients|No secret key/);
    }
    await repo.commit();
    const { stderr } = await repo.tryGit("push", store.url, "main");
    expect(stderr).toMatch(cause);
    expect(stderr).toMatch(/\[(CANNOT_SIGN|GPG_FAILED)]/);
    expect(await fetchAll(repo, store)).toEqual({ main });
  });

  test("that cannot be asked for keeps repair from writing over a later state", async () => {
    await configure(user, { agent: await answering() });
    const other = await user.init();
    await push(other, store, { copy: (await fetchAll(other, store)).main });
    const before = await snapshotOf(store);
    await configure(user, { gpg: "pinentry-mode loopback" });
    const { code, stderr } = await repo.tryGit("packhorse", "repair", store.url);
    expect([code, stderr]).toEqual([1, expect.stringContaining("no terminal on which to ask")]);
    expect(await snapshotOf(store)).toEqual(before);
  });

  test("that is refused under a quiet gpg is no damage either", async () => {
    for (const agent of [await pinentryReplying(user, "ERR 83886179 cancelled"), "pinentry-program /nonexistent"]) {
      await configure(user, { gpg: "quiet", agent });
      expect((await failureOf(freshFetch(user, store))).code).toBe("CANNOT_DECRYPT");
    }
  });
});

describe("a sound remote, and gpg.conf with", async () => {
  const [user, outsider] = [await box.user("member"), await box.user("outsider")];
  const { repo, store } = await roundTrip(user);
  const bundles = await box.store("dir");
  await repo.git("-c", "packhorse.layout=bundles", "push", bundles.url, "main");

  test.each([
    ["disable-cipher-algo AES256", "CANNOT_DECRYPT"],
    ["disable-pubkey-algo ECDH", "CANNOT_DECRYPT"],
    ["list-only", "CANNOT_DECRYPT"],
    ["logger-fd 1", "GPG_FAILED"],
    ["pinentry-mode loopback\npassphrase-fd 0", "GPG_FAILED"],
    ["unwrap", "GPG_FAILED"],
  ])("%s", async (gpg, code) => {
    await configure(user, { gpg });
    for (const place of [store, bundles]) expect((await failureOf(freshFetch(user, place))).code).toBe(code);
  });

  test("passphrase-fd 0, whatever the rest of the message happens to look like", async () => {
    await configure(user, { gpg: "pinentry-mode loopback\npassphrase-fd 0" });
    const keyring = new GpgKeyring({ env: user.env });
    for (const packetType of [3, 9, 11, 18]) {
      const message = Buffer.from([0x85, 0x0a, 0xc0 | packetType, 32, ...Buffer.alloc(32, 4)]);
      expect((await failureOf(collect(keyring.decrypt(message)))).code, `${packetType}`).toBe("GPG_FAILED");
    }
  });

  test.each(['echo "our gpg"; exec gpg "$@"', 'echo pw | gpg --batch --passphrase-fd 0 "$@"'])(
    "nothing, but the wrapper %s",
    async (script) => {
      await configure(user, { gpg: "" });
      const wrapper = await user.write("wrapper", `#!/bin/sh\n${script}\n`, { mode: 0o755 });
      const { stderr } = await user.tryGit("-c", `gpg.program=${wrapper}`, "ls-remote", store.url);
      expect(stderr).toMatch(/spoils even a sound test message.*\[GPG_FAILED]/);
    },
  );

  test("unwrap, under which gpg signs, keeps repair from writing over a later state", async () => {
    await configure(user, { gpg: "" });
    await (await user.clone(store.url)).git("packhorse", "protect", "origin", "main");
    const before = await snapshotOf(store);
    await configure(user, { gpg: "unwrap" });
    expect((await repo.tryGit("packhorse", "repair", store.url)).stderr).toContain("[GPG_FAILED]");
    expect(await snapshotOf(store)).toEqual(before);
  });

  test.each(["quiet", "try-all-secrets"])("%s, for someone who is no member", async (gpg) => {
    await configure(outsider, { gpg });
    expect(await failureOf(freshFetch(outsider, store))).toMatchObject({
      code: "CANNOT_DECRYPT",
      message: expect.stringContaining("members add"),
    });
  });
});

test("a smartcard that cannot be reached is no damage", async () => {
  const user = await box.user("carded");
  const { repo, store } = await roundTrip(user);
  const parts = (await openpgp.readKey({ armoredKey: await user.publicKey() })).getKeys();
  const grips = (await user.gpg("--with-colons", "--with-keygrip", "--list-secret-keys")).match(/(?<=^grp:+)\w+/gm);
  // What the agent keeps of keys that were moved to a card (GnuPG's agent/keyformat.txt).
  for (const [index, curve] of ["Ed25519)(flags eddsa", "Curve25519)(flags djb-tweak"].entries()) {
    const point = Buffer.from(parts[index].keyPacket.publicParams.Q).toString("hex");
    const card = `(shadowed t1-v1 (#D2760001240103040006000000010000# OPENPGP.${index + 1}))`;
    const stub = `Key: (shadowed-private-key (ecc (curve ${curve})(q #${point}#)${card}))\n`;
    await user.write(`.gnupg/private-keys-v1.d/${grips[index]}.key`, stub);
  }
  await configure(user, { agent: `disable-scdaemon\n${await pinentryReplying(user, "OK")}` });
  expect(await user.gpg("--list-secret-keys")).toContain("ssb>");
  expect(await failureOf(freshFetch(user, store))).toMatchObject({
    code: "CANNOT_DECRYPT",
    message: expect.stringContaining("gpg could not use your secret key"),
  });
  expect(await failureOf(push(repo, store, { main: await repo.commit() }))).toMatchObject({
    code: "CANNOT_SIGN",
    message: expect.stringContaining("gpg could not sign"),
  });
});

test("an installation that cannot check brainpool signatures does not call them forged", async () => {
  const user = await userWithParts("brainy", ["brainpoolP256r1/ecdsa sign", "brainpoolP256r1 encr"]);
  const { store } = await roundTrip(user);
  const load = Module._load;
  const spy = vi
    .spyOn(Module, "_load")
    .mockImplementation((name, ...rest) => load(name === "eckey-utils" ? "absent" : name, ...rest));
  onTestFinished(() => spy.mockRestore());
  expect(await failureOf(freshFetch(user, store))).toMatchObject({
    code: "KEY_UNUSABLE",
    message: expect.stringContaining("Cannot find module"),
  });
});

describe("a message that gpg made", async () => {
  const [user, outsider] = [await box.user("addressee"), await box.user("bystander")];
  const keyringsOf = async (who) => [
    new GpgKeyring({ env: who.env }),
    await OpenPgpKeyring.load(await who.secretKey()),
  ];
  const encrypt = async (who, ...args) => (await who.run("gpg", ["--batch", ...args], { input: "content" })).bytes;
  const failureWith = (keyring, message) => failureOf(buffer(keyring.decrypt(message)));
  const sound = await encrypt(user, "--recipient", user.fingerprint, "--encrypt");

  test("for a hidden recipient opens for them, and is no damage to others", async () => {
    const message = await encrypt(user, "--hidden-recipient", user.fingerprint, "--encrypt");
    for (const keyring of await keyringsOf(user))
      expect(String(await buffer(keyring.decrypt(message)))).toBe("content");
    for (const keyring of await keyringsOf(outsider))
      expect((await failureWith(keyring, message)).code).toBe("CANNOT_DECRYPT");
  });

  test("under a passphrase that is not given is no damage", async () => {
    const message = await encrypt(user, "--pinentry-mode=loopback", "--passphrase=x", "--s2k-mode=1", "--symmetric");
    await configure(outsider, { agent: await pinentryReplying(outsider, "D wrong\\nOK") });
    for (const keyring of await keyringsOf(outsider))
      expect((await failureWith(keyring, message)).code).toBe("CANNOT_DECRYPT");
  });

  test("for a subkey that only gpg supports is no damage in a key file", async () => {
    const isModern = (await gpgVersion(user)) >= 205;
    const holder = await userWithParts("exotic", ["ed25519 sign", isModern ? "ky768_cv25519 encr" : "elg1024 encr"]);
    const message = await encrypt(holder, "--recipient", holder.fingerprint, "--encrypt");
    const [gpg, file] = await keyringsOf(holder);
    expect(String(await buffer(gpg.decrypt(message)))).toBe("content");
    const outcome = await buffer(file.decrypt(message)).then(String, (error) => `${error.code} ${error.message}`);
    expect(outcome).toMatch(isModern ? /^CANNOT_DECRYPT .*Kyber keys are not supported/ : /^content$/);
  });

  test("is not blamed for a key file whose secret is wrong", async () => {
    const key = await openpgp.readKey({ armoredKey: await user.secretKey() });
    key.subkeys[0].keyPacket.privateParams.d[9] ^= 1;
    expect((await failureWith(await OpenPgpKeyring.load(key.write()), sound)).code).toBe("CANNOT_DECRYPT");
  });

  test("is not blamed for a read that fails", async () => {
    async function* failing() {
      yield sound.subarray(0, 120);
      throw Object.assign(new Error("Input/output error"), { code: "EIO" });
    }
    for (const keyring of await keyringsOf(user)) expect((await failureWith(keyring, failing())).code).toBe("EIO");
  });

  test("is still called damaged when it is", async () => {
    const flipped = (at) => Buffer.from(sound.map((byte, index) => (index === at ? byte ^ 1 : byte)));
    for (const gpg of ["", "quiet"]) {
      await configure(user, { gpg });
      for (const keyring of await keyringsOf(user)) {
        for (const message of [flipped(70), flipped(sound.length - 1), sound.subarray(0, 96), sound.subarray(0, -5)])
          expect((await failureWith(keyring, message)).code).toBe("MESSAGE_DAMAGED");
      }
    }
  });
});
