// Set-ups that people really have, with real gpg.
import { mkdir, readFile, symlink } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { describe, expect, test } from "vitest";
import { decodeManifest } from "../../src/layouts/vault/manifest-codec.js";
import { failureOf, fetchAll, freshFetch, push, readManifest } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { setMembers } from "./forge.js";

const box = await sandbox();
const owner = await box.user("owner");
const trust = [owner.fingerprint];
const DAY = 86_400;
const clockAt = (seconds) => `--faked-system-time=${Math.floor(Date.now() / 1000) + seconds}`;
const UNLOCKED = ["--pinentry-mode=loopback", "--passphrase="];

async function userWith(name, options) {
  const user = await box.user(name, { key: false });
  user.fingerprint = await user.generateKey(options);
  return user;
}

/** Someone at another machine, who has imported `keys`. */
async function elsewhere(user, keys) {
  const copy = Object.assign(await box.user(user.name, { key: false }), { fingerprint: user.fingerprint });
  await copy.output("gpg", ["--batch", "--import"], { input: keys });
  return copy;
}

async function addSubkey(user, usage, ...gpgArgs) {
  const algorithm = usage === "sign" ? "ed25519" : "cv25519";
  const args = ["--status-fd=1", ...UNLOCKED, ...gpgArgs, "--quick-add-key", user.fingerprint, algorithm, usage];
  return /KEY_CREATED \w (\w+)/.exec(await user.gpg(...args))[1];
}

/** Creates a vault, pushes to it again and reads it back. */
async function roundTrip(user, options) {
  const [repo, store] = [await user.init(), await box.store("dir")];
  await push(repo, store, { main: await repo.commit() }, options);
  const main = await repo.commit();
  await push(repo, store, { main }, options);
  expect(await freshFetch(user, store, options)).toEqual({ main });
  return { repo, store, main };
}

/** The owner's vault, with these members. */
async function teamVault(...members) {
  const [repo, store] = [await owner.init(), await box.store("dir")];
  for (const member of members) await owner.importKey(member);
  const main = await repo.commit();
  await push(repo, store, { main }, { gpgRecipients: members.map((member) => member.fingerprint) });
  return { repo, store, main };
}

async function pushOwnBranch(user, store) {
  const repo = await user.init();
  const id = await repo.commit();
  await push(repo, store, { [user.name]: id }, { trust });
  return id;
}

/** The (sub)keys that signed a vault's manifest, as gpg sees it. */
async function signerOf(user, store) {
  const { bytes } = await user.run("gpg", ["--batch", "--decrypt"], { input: await store.read("manifest") });
  const packets = await user.output("gpg", ["--list-packets"], { input: decodeManifest(bytes).signature });
  return packets.match(/(?<=issuer fpr v4 )\w+/g).join(" ");
}

describe("one person with", () => {
  test("an RSA key", async () => {
    await roundTrip(await box.user("rsa", { key: "rsa" }));
  });

  test("a signing subkey, and the primary key offline", async () => {
    const vaulted = await box.user("careful");
    const subkey = await addSubkey(vaulted, "sign");
    const subkeys = await vaulted.gpg("--armor", "--export-secret-subkeys");
    const laptop = await elsewhere(vaulted, subkeys);
    expect(await laptop.gpg("--list-secret-keys")).toContain("sec#");
    expect(await signerOf(laptop, (await roundTrip(laptop)).store)).toBe(subkey);
    await roundTrip((await box.user("careful", { key: false })).withEnv({ PACKHORSE_KEY: subkeys }));
  });

  test("several subkeys, on machines that each hold some; user.signingKey picks one with !", async () => {
    const user = await box.user("traveller");
    const [signing, encrypting] = [await addSubkey(user, "sign"), await addSubkey(user, "encr")];
    await addSubkey(user, "sign", clockAt(2));
    await addSubkey(user, "encr", clockAt(2));
    const some = await user.gpg("--armor", "--export-secret-subkeys", `${signing}!`, `${encrypting}!`);
    const laptop = await elsewhere(user, `${some}\n${await user.publicKey()}`);
    await user.git("config", "--global", "user.signingKey", `${signing}!`);
    const { store, main } = await roundTrip(user);
    expect(await signerOf(user, store)).toBe(signing);
    const id = await pushOwnBranch(laptop, store);
    expect(await freshFetch(user, store)).toEqual({ main, traveller: id });
    await user.git("config", "--global", "user.signingKey", `0x${signing.slice(-16)}!`);
    const ci = user.withEnv({ PACKHORSE_KEY: await user.secretKey() });
    expect(await signerOf(user, (await roundTrip(ci)).store)).toBe(signing);
  });

  test("a key that cannot decrypt here is stopped before anything is stored", async () => {
    const full = await box.user("half");
    const user = await elsewhere(full, await full.gpg("--armor", "--export-secret-keys", `${full.fingerprint}!`));
    await user.importKey(full);
    const [repo, store] = [await user.init(), await box.store("dir")];
    expect((await failureOf(push(repo, store, { main: await repo.commit() }))).code).toBe("CANNOT_DECRYPT");
    expect(await store.list()).toEqual([]);
  });

  test("several secret keys: user.email chooses, and later the one that is a member", async () => {
    const user = await userWith("many", { email: "not-many@example.com" });
    await user.generateKey({ expires: "1d", gpgArgs: [clockAt(-9 * DAY)] });
    const current = await user.generateKey();
    const work = await user.generateKey({ email: "work@example.com" });
    const { repo, store } = await roundTrip(user);
    expect(await signerOf(user, store)).toBe(current);
    await repo.git("config", "user.signingKey", work);
    await push(repo, store, { main: await repo.commit() });
    expect(await signerOf(user, store)).toBe(current);
  });

  test("a passphrase, which the agent asks for", async () => {
    const user = await box.user("guarded", { key: false });
    const script = `#!/bin/sh
      echo OK
      while read -r command _; do
        if [ "$command" = GETPIN ]; then echo asked >>"$0.log"; cat "$0.reply"; else echo OK; fi
      done`;
    const pinentry = await user.write("pinentry", script, { mode: 0o755 });
    await user.write(".gnupg/gpg-agent.conf", `pinentry-program ${pinentry}\ns2k-count 65536\n`);
    user.fingerprint = await user.generateKey({ passphrase: "open sesame" });
    await user.write("pinentry.reply", "D open sesame\nOK\n");
    const { repo, store, main } = await roundTrip(user);
    expect(await readFile(`${pinentry}.log`, "utf8")).toMatch(/^(asked\n){1,2}$/);

    for (const reply of ["ERR 83886179 Operation cancelled\n", "D wrong\nOK\n"]) {
      await user.write("pinentry.reply", reply);
      await user.output("gpgconf", ["--reload", "gpg-agent"]);
      expect(await failureOf(freshFetch(user, store))).toMatchObject({
        code: "CANNOT_DECRYPT",
        message: expect.stringMatching(/Operation cancelled|Bad passphrase/),
      });
      expect((await failureOf(push(repo, store, { main: await repo.commit() }))).code).toBe("CANNOT_SIGN");
    }
    expect(await fetchAll(repo, store)).toEqual({ main });

    const file = await user.write("passphrase", "open sesame\n");
    await user.write(".gnupg/gpg.conf", `pinentry-mode loopback\npassphrase-file ${file}\n`);
    await roundTrip(user);

    const key = await user.secretKey();
    await roundTrip(user.withEnv({ PACKHORSE_KEY: key, PACKHORSE_PASSPHRASE: "open sesame\n" }));
    for (const PACKHORSE_PASSPHRASE of [undefined, "not this"]) {
      const error = await failureOf(freshFetch(user.withEnv({ PACKHORSE_KEY: key, PACKHORSE_PASSPHRASE }), store));
      expect(error.code).toBe("BAD_PASSPHRASE");
    }
  });
});

describe("a personal gpg.conf", async () => {
  const user = await box.user("tinkerer");
  const other = await user.generateKey({ email: "other@example.com" });

  test.each([
    ["formats", "armor\ntextmode\nemit-version\ncomment mine\nthrow-keyids\nuse-embedded-filename\ncompress-algo none"],
    ["other keys", `default-key ${other}\nlocal-user ${other}\nencrypt-to ${other}\nhidden-encrypt-to ${other}`],
    [
      "destinations",
      `output ${user.dir}/stray\nstatus-fd 1\nlog-file ${user.dir}/log\nverbose\nverbose\nenable-progress-filter`,
    ],
    ["algorithms", "personal-digest-preferences SHA1\ndigest-algo SHA1\npersonal-cipher-preferences 3DES\nrfc4880"],
    ["signatures", "default-sig-expire 1d\nask-sig-expire\nsig-notation me@example.com=%k\nsig-policy-url about:blank"],
    [
      "listings",
      "keyid-format 0xlong\nwith-fingerprint\nwith-subkey-fingerprint\nwith-keygrip\nquiet\nbatch\ntrust-model always\n" +
        "list-options show-uid-validity show-unusable-subkeys\nexport-options export-minimal\nshow-session-key",
    ],
  ])("with its own %s", async (_, lines) => {
    await user.write(".gnupg/gpg.conf", `${lines}\n`);
    const { store, main } = await roundTrip(user);
    await user.write(".gnupg/gpg.conf", "");
    expect(await signerOf(user, store)).toContain(user.fingerprint);
    expect(await freshFetch(user.withEnv({ PACKHORSE_KEY: await user.secretKey() }), store)).toEqual({ main });
  });
});

test("a gpg.program that fails is blamed, and not the vault", async () => {
  const { store } = await teamVault();
  const repo = await owner.init();
  const program = await repo.write("broken", "#!/bin/sh\necho 'gpg: out of order' >&2; exit 2", { mode: 0o755 });
  await repo.git("config", "gpg.program", program);
  expect(await failureOf(fetchAll(repo, store))).toMatchObject({
    code: "GPG_FAILED",
    message: expect.stringContaining("out of order"),
  });
});

describe("CI, with no gpg on the PATH", async () => {
  const tools = box.path("tools");
  await mkdir(tools);
  for (const tool of ["git", "sh", "env"])
    await symlink(await owner.output("sh", ["-c", `command -v ${tool}`]), join(tools, tool));
  await symlink(process.execPath, join(tools, "node"));
  const runner = (await box.user("runner", { key: false })).withEnv({ PATH: [box.bin, tools].join(delimiter) });
  const key = await owner.secretKey();
  const { repo, store, main } = await teamVault();

  test("clones and pushes with PACKHORSE_KEY, and is told of it without", async () => {
    expect((await runner.tryGit("ls-remote", store.url)).stderr).toMatch(/PACKHORSE_KEY.*\[GPG_MISSING]/);
    const clone = await runner.withEnv({ PACKHORSE_KEY: key }).clone(store.url);
    const built = await clone.commit();
    await clone.git("push", "origin", "HEAD:refs/heads/built");
    expect(await fetchAll(repo, store)).toEqual({ main, built });
  });

  test.each([
    ["CRLF and a byte-order mark", `\ufeff${key.replaceAll("\n", "\r\n")}`],
    ["UTF-16", Buffer.from(`\ufeff${key}`, "utf16le")],
    ["indentation", key.replace(/^/gm, "    ")],
    ["spaces for line ends", key.replaceAll("\n", " ")],
    ["\\n for line ends, in quotes", JSON.stringify(key)],
    ["a comment", key.replace("\n", "\nComment: the runner's key\n")],
    ["base64 around it", Buffer.from(key).toString("base64")],
  ])("takes a key saved with %s", async (_, content) => {
    const keyFile = await runner.write("key.asc", content);
    expect((await readManifest(runner, store, { keyFile })).head).toBe("refs/heads/main");
  });

  test("names the fault in a key that is cut or only public, and never quotes it", async () => {
    const cut = await failureOf(readManifest(runner.withEnv({ PACKHORSE_KEY: key.slice(0, 300) }), store));
    const misplaced = await failureOf(readManifest(runner, store, { keyFile: key.replaceAll("\n", " ") }));
    for (const error of [cut, misplaced]) {
      expect(error.code).toBe("BAD_KEY_FILE");
      expect(error.message).not.toContain(key.split("\n")[3].slice(0, 20));
    }
    const publicOnly = await failureOf(readManifest(runner.withEnv({ PACKHORSE_KEY: await owner.publicKey() }), store));
    expect(publicOnly).toMatchObject({
      code: "CANNOT_DECRYPT",
      message: expect.stringContaining("--export-secret-keys"),
    });
  });
});

describe("in a team", () => {
  test("two members who never exchanged keys both push and fetch", async () => {
    const [one, other] = [await box.user("one"), await box.user("other", { key: "rsa" })];
    const { store, main } = await teamVault(one, other);
    const all = { main, one: await pushOwnBranch(one, store), other: await pushOwnBranch(other, store) };
    for (const user of [one, other, owner]) expect(await freshFetch(user, store, { trust })).toEqual(all);
  });

  test("a member added today reads all history, with no upload; once removed, nothing that comes later", async () => {
    const member = await box.user("newcomer");
    const { repo, store, main } = await teamVault();
    const parts = await store.list("objects/");
    await setMembers(repo, store, [owner, member]);
    expect(await store.list("objects/")).toEqual(parts);
    const clone = await member.init();
    expect(await fetchAll(clone, store, { trust })).toEqual({ main });
    const kept = await readManifest(clone, store);

    await setMembers(repo, store, [owner]);
    await push(repo, store, { main: await repo.commit() });
    expect((await failureOf(fetchAll(clone, store))).code).toBe("CANNOT_DECRYPT");
    const keys = (await readManifest(repo, store)).files.map((file) => file.key);
    expect(keys.map((key) => kept.files.some((file) => file.key === key))).toEqual([true, false]);
  });

  test("a member's clock is minutes ahead, and was when they made their key", async () => {
    const early = await userWith("early", { gpgArgs: [clockAt(600)] });
    await early.write(".gnupg/gpg.conf", `${clockAt(900).slice(2).replace("=", " ")}\n`);
    const { repo, store, main } = await teamVault();
    await setMembers(repo, store, [owner, early]);
    expect(await fetchAll(repo, store)).toEqual({ main });
    const id = await pushOwnBranch(early, store);
    expect(await freshFetch(owner, store)).toEqual({ main, early: id });
    await early.write(".gnupg/gpg.conf", "");
    await roundTrip(early);
    await roundTrip(early.withEnv({ PACKHORSE_KEY: await early.secretKey() }));
  });

  test("a member's key has expired: the others go on, the member reads, and pushes once it is renewed", async () => {
    const lapsed = await userWith("lapsed", { expires: "2d", gpgArgs: [clockAt(-9 * DAY)] });
    const { repo, store, main } = await teamVault();
    await setMembers(repo, store, [owner, lapsed]);
    const warnings = [];
    await push(repo, store, { copy: main }, { monitor: { warning: (text) => warnings.push(text) } });
    expect(warnings).toEqual([expect.stringMatching(new RegExp(`${lapsed.fingerprint}.*expired`))]);
    for (const reader of [lapsed, lapsed.withEnv({ PACKHORSE_KEY: await lapsed.secretKey() })]) {
      expect(await freshFetch(reader, store, { trust })).toEqual({ main, copy: main });
      expect(await failureOf(pushOwnBranch(reader, store))).toMatchObject({
        code: "CANNOT_SIGN",
        message: expect.stringContaining("--quick-set-expire"),
      });
    }
    await lapsed.gpg("--quick-set-expire", lapsed.fingerprint, "2y");
    const id = await pushOwnBranch(lapsed, store);
    expect(await freshFetch(owner, store)).toEqual({ main, copy: main, lapsed: id });
  });

  test("a member revokes their key after pushing: nobody is locked out, and it cannot join a new vault", async () => {
    const gone = await box.user("gone");
    const { repo, store, main } = await teamVault(gone);
    const id = await pushOwnBranch(gone, store);
    const certificate = await readFile(join(gone.env.GNUPGHOME, `openpgp-revocs.d/${gone.fingerprint}.rev`), "utf8");
    await gone.output("gpg", ["--batch", "--import"], { input: certificate.replace(":-----", "-----") });
    expect((await failureOf(teamVault(gone))).code).toBe("KEY_UNUSABLE");
    expect((await failureOf(setMembers(repo, store, [owner, gone]))).code).toBe("KEY_UNUSABLE");
    await push(repo, store, { copy: main });
    for (const user of [owner, gone])
      expect(await freshFetch(user, store, { trust })).toEqual({ main, copy: main, gone: id });
  });

  test("a member signs with a new subkey: nothing is committed until they refresh their key", async () => {
    const rotating = await box.user("rotating");
    const { store, main } = await teamVault(rotating);
    await addSubkey(rotating, "sign", clockAt(1));
    expect(await failureOf(pushOwnBranch(rotating, store))).toMatchObject({
      code: "CANNOT_SIGN",
      message: expect.stringContaining("git packhorse members add"),
    });
    const repo = await rotating.init();
    expect(await fetchAll(repo, store, { trust })).toEqual({ main });
    await setMembers(repo, store, [owner, rotating]);
    const id = await pushOwnBranch(rotating, store);
    expect(await freshFetch(owner, store)).toEqual({ main, rotating: id });
  });
});
