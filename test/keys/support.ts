// People with real gpg keys. Each test file that imports this gets a sandbox of its own.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { decodeManifest } from "../../src/layouts/vault/manifest/codec.js";
import { failureOf, freshFetch, push } from "../support/in-process.js";
import { sandbox } from "../support/index.js";

export const box = await sandbox();
export const DAY = 86_400;
/** The `!` stops the clock. If it ran, a key could be dated later than the next command that starts from the same time. */
export const clockAt = (seconds) => `--faked-system-time=${Math.floor(Date.now() / 1000) + seconds}!`;
export const UNLOCKED = ["--pinentry-mode=loopback", "--passphrase="];
export const PASSPHRASE = "open sesame";

/** As a number: 202 for 2.2, 205 for 2.5. */
export async function gpgVersion(user) {
  const [, major, minor] = /(\d+)\.(\d+)/.exec(await user.gpg("--version"));
  return major * 100 + Number(minor);
}

/** Someone whose key has these parts, each as "ALGORITHM USAGE [EXPIRY]", the primary key first. */
export async function userWithParts(name, [primary, ...subkeys], ...gpgArgs) {
  const user = await box.user(name, { key: false });
  const words = (part) => [...part.split(" "), "never"].slice(0, 3);
  async function create(...args) {
    for (let tries = 1; ; tries++) {
      try {
        return await user.createKey([...UNLOCKED, ...gpgArgs, ...args]);
      } catch (error) {
        // GnuPG 2.5.18 cannot find about one in a hundred of the Ed448 keys that it has just made.
        if (tries === 4 || !error.message.includes("No secret key")) throw error;
      }
    }
  }
  user.fingerprint = await create("--quick-generate-key", `${name} <${user.email}>`, ...words(primary));
  user.subkeys = [];
  for (const part of subkeys) user.subkeys.push(await create("--quick-add-key", user.fingerprint, ...words(part)));
  return user;
}

/** Someone whose key has a passphrase, and whose agent will ask for it as `pinentry` says. */
export async function lockedUser(name) {
  const user = await box.user(name, { key: false });
  await configure(user, {});
  user.fingerprint = await user.generateKey({ passphrase: PASSPHRASE });
  return user;
}

/** Replaces gpg's settings, and ends the agent with what it remembers. */
export async function configure(user, { gpg = "", agent = "" }) {
  await user.write(".gnupg/gpg.conf", `${gpg}\n`);
  await user.write(".gnupg/gpg-agent.conf", `s2k-count 65536\n${agent}\n`);
  await user.output("gpgconf", ["--kill", "gpg-agent"]);
}

/** A line for gpg-agent.conf, naming a pinentry that gives this reply when asked for a passphrase, and counts how often. */
export async function pinentryReplying(user, reply) {
  const script = `#!/bin/sh
    echo OK
    while read -r command _; do
      case $command in
        GETPIN) echo asked >>"$0.log"; printf '${reply}\\n' ;;
        CONFIRM) echo ERR 83886179 Operation cancelled ;;
        *) echo OK ;;
      esac
    done`;
  return `pinentry-program ${await user.write("pinentry", script, { mode: 0o755 })}`;
}

export async function revoke(user) {
  const certificate = await readFile(join(user.env.GNUPGHOME, `openpgp-revocs.d/${user.fingerprint}.rev`), "utf8");
  await user.output("gpg", ["--batch", "--import"], { input: certificate.replace(":-----", "-----") });
}

/** Types the first command in a message that begins with `start`, as it stands there. */
export async function typeRemedy(shell, message, start = "gpg --") {
  expect(message).toContain(`: ${start}`);
  const [command] = message.slice(message.indexOf(`: ${start}`) + 2).split(/\n| \[[A-Z_]+\]/);
  // A test has no terminal, and answers for the passphrase that a new key would get.
  const gpg = `gpg() { command gpg --batch ${UNLOCKED.join(" ")} "$@"; }`;
  await shell.output("sh", ["-c", `${gpg}; ${command}`]);
}

/** The error with which founding a vault fails. Nothing may be stored by then. */
export async function refusalToFound(user, options) {
  const [repo, store] = [await user.init(), await box.store("dir")];
  const error = await failureOf(push(repo, store, { main: await repo.commit() }, options));
  expect(await store.list()).toEqual([]);
  return error;
}

/** The same person, with their secret keys in PACKHORSE_KEY. */
export async function withoutGpg(user) {
  return user.withEnv({ PACKHORSE_KEY: await user.gpg("--armor", "--export-secret-keys") });
}

export async function userWith(name, options) {
  const user = await box.user(name, { key: false });
  user.fingerprint = await user.generateKey(options);
  return user;
}

/** Someone at another machine, who has imported `keys`. */
export async function elsewhere(user, keys) {
  const copy = Object.assign(await box.user(user.name, { key: false }), { fingerprint: user.fingerprint });
  await copy.output("gpg", ["--batch", "--import"], { input: keys });
  return copy;
}

export async function addSubkey(user, usage, ...gpgArgs) {
  const algorithm = usage === "sign" ? "ed25519" : "cv25519";
  return user.createKey([...UNLOCKED, ...gpgArgs, "--quick-add-key", user.fingerprint, algorithm, usage]);
}

/** Creates a vault, pushes to it again and reads it back. */
export async function roundTrip(user, options) {
  const [repo, store] = [await user.init(), await box.store("dir")];
  await push(repo, store, { main: await repo.commit() }, options);
  const main = await repo.commit();
  await push(repo, store, { main }, options);
  expect(await freshFetch(user, store, options)).toEqual({ main });
  return { repo, store, main };
}

/** A vault of the owner's, with these members. */
export async function teamVault(owner, ...members) {
  const [repo, store] = [await owner.init(), await box.store("dir")];
  for (const member of members) await owner.importKey(member);
  const main = await repo.commit();
  await push(repo, store, { main }, { gpgRecipients: members.map((member) => member.fingerprint) });
  return { repo, store, main };
}

export async function pushOwnBranch(user, store, trust) {
  const repo = await user.init();
  const id = await repo.commit();
  await push(repo, store, { [user.name]: id }, { trust });
  return id;
}

/** The (sub)keys that signed a vault's manifest, as gpg sees it. */
export async function signerOf(user, store) {
  const { bytes } = await user.run("gpg", ["--batch", "--decrypt"], { input: await store.read("manifest") });
  const packets = await user.output("gpg", ["--list-packets"], { input: decodeManifest(bytes).signature });
  return packets.match(/(?<=issuer fpr v4 )\w+/g).join(" ");
}
