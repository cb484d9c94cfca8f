// Keys in keyFile and PACKHORSE_KEY.
import { mkdir, symlink } from "node:fs/promises";
import { delimiter, join } from "node:path";
import * as openpgp from "openpgp";
import { describe, expect, test } from "vitest";
import { failureOf, fetchAll, freshFetch, readManifest } from "../support/in-process.js";
import {
  box,
  clockAt,
  DAY,
  PASSPHRASE,
  refusalToFound,
  roundTrip,
  teamVault,
  typeRemedy,
  userWith,
  userWithParts,
} from "./support.js";

const owner = await box.user("owner");

describe("CI, with no gpg on the PATH", async () => {
  const tools = box.path("tools");
  await mkdir(tools);
  for (const tool of ["git", "sh", "env"])
    await symlink(await owner.output("sh", ["-c", `command -v ${tool}`]), join(tools, tool));
  await symlink(process.execPath, join(tools, "node"));
  const runner = (await box.user("runner", { key: false })).withEnv({ PATH: [box.bin, tools].join(delimiter) });
  const key = await owner.secretKey();
  const { repo, store, main } = await teamVault(owner);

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

describe("with a passphrase,", async () => {
  const user = await box.user("reader", { key: false });
  await user.write(".gnupg/gpg-agent.conf", "s2k-count 65536\n");
  const unlocked = ["--pinentry-mode=loopback", `--passphrase=${PASSPHRASE}`];
  const make = (...args) => user.createKey([...unlocked, ...args]);
  user.fingerprint = await make("--quick-generate-key", user.email, "ed25519", "cert");
  const encrypting = await make("--quick-add-key", user.fingerprint, "cv25519", "encr");
  await make("--quick-add-key", user.fingerprint, "ed25519", "sign");
  const exported = (...args) => user.gpg(...unlocked, "--armor", ...args);
  const holding = (PACKHORSE_KEY, PACKHORSE_PASSPHRASE) => user.withEnv({ PACKHORSE_KEY, PACKHORSE_PASSPHRASE });
  const whole = await exported("--export-secret-keys");
  const { store, main } = await roundTrip(holding(whole, `${PASSPHRASE}\n`));

  test("the encryption subkey alone is enough to clone, and a push says what the export lacks", async () => {
    const subkey = await exported("--export-secret-subkeys", `${encrypting}!`);
    const clone = await holding(subkey, PASSPHRASE).clone(store.url);
    expect(await clone.rev("HEAD")).toBe(main);
    expect((await clone.tryGit("push", "origin", "main:other")).stderr).toContain("If the export left that subkey out");
  });

  test("none or a wrong one is named", async () => {
    for (const passphrase of [undefined, "not this"])
      expect((await failureOf(freshFetch(holding(whole, passphrase), store))).code).toBe("BAD_PASSPHRASE");
  });
});

test("a renewed public copy counts, before or after the secret key", async () => {
  const user = await userWith("lapsed", { expires: "2d", gpgArgs: [clockAt(-9 * DAY)] });
  const stale = await user.secretKey();
  const { message } = await refusalToFound(user.withEnv({ PACKHORSE_KEY: stale }));
  expect(message).toMatch(/has expired.*export/s);
  await typeRemedy(user, message);
  const renewed = await user.publicKey();
  for (const copies of [
    [stale, renewed],
    [renewed, stale],
  ])
    await roundTrip(user, { keyFile: await user.write("key.asc", copies.join("\n")) });

  const binary = async (armored) => Buffer.from((await openpgp.unarmor(armored)).data);
  for (const mixed of [
    [await binary(stale), Buffer.from(renewed)],
    [Buffer.from(`${stale}\n`), await binary(renewed)],
  ])
    await roundTrip(user, { keyFile: await user.write("key.gpg", Buffer.concat(mixed)) });
});

test("subkeys that were exported apart work together", async () => {
  const user = await userWithParts("apart", ["ed25519 cert", "cv25519 encr", "ed25519 sign"]);
  const copies = await Promise.all(
    user.subkeys.map((subkey) => user.gpg("--armor", "--export-secret-subkeys", `${subkey}!`)),
  );
  await roundTrip(user.withEnv({ PACKHORSE_KEY: copies.join("\n") }));
});

test("the stub of a key on a smartcard is not taken for a key with a passphrase", async () => {
  const user = await userWithParts("carded", ["ed25519 cert", "cv25519 encr", "ed25519 sign"]);
  const key = await openpgp.readKey({ armoredKey: await user.secretKey() });
  // As gpg exports it (doc/DETAILS, "GNU extensions to the S2K algorithm"): mode 2, then the card's serial number.
  key.keyPacket.unparseableKeyMaterial = Buffer.from(`ff006500474e550210${"d2".repeat(16)}`, "hex");
  const stubbed = Buffer.from(key.write());
  expect(await user.output("gpg", ["--list-packets"], { input: stubbed })).toContain("gnu-divert-to-card");
  await roundTrip(user, { keyFile: await user.write("key.gpg", stubbed) });
});
