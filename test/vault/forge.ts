// Manifests and rosters as someone with write access to the store could make them, without the product's checks.
import { GpgKeyring } from "../../src/crypto/gpg/keyring.js";
import { PublicKey } from "../../src/crypto/keys/public-key.js";
import { encryptTo } from "../../src/crypto/messages.js";
import { armorSignature } from "../../src/crypto/signatures.js";
import { encodeManifest } from "../../src/layouts/vault/manifest/codec.js";
import { appendRoster, rosterHash } from "../../src/layouts/vault/members/roster.js";
import { collect, randomId, sha256 } from "../../src/support/bytes.js";
import { withVault } from "../support/in-process.js";

export async function publicKeyOf(user, fingerprint = user.fingerprint) {
  return PublicKey.parse(await new GpgKeyring({ env: user.env }).exportPublicKey(fingerprint));
}

export async function signAs(user, data) {
  return armorSignature(await new GpgKeyring({ env: user.env }).sign(Buffer.from(data), user.fingerprint));
}

export async function encryptFor(users, payload) {
  return collect(encryptTo(await Promise.all(users.map((user) => publicKeyOf(user))), payload, { compress: true }));
}

/** The manifest one commit later. */
export function successorOf(manifest, changes = {}) {
  return { ...manifest, sequence: manifest.sequence + 1, commits: [...manifest.commits, randomId()], ...changes };
}

export async function sealAs(signer, readers, manifest) {
  const text = encodeManifest(manifest);
  return encryptFor(readers, Buffer.concat([text, Buffer.from(await signAs(signer, text))]));
}

/** One more roster, whether or not `signer` may sign it. */
export async function withRoster(manifest, signer, members, fields = {}) {
  const keys = await Promise.all(members.map(async (user) => Buffer.from((await publicKeyOf(user)).toBytes())));
  const last = manifest.rosters.at(-1);
  const roster = {
    vault: manifest.vault,
    previous: last ? rosterHash(last) : null,
    members: members.map(({ fingerprint }, index) => ({ fingerprint, key: sha256(keys[index]) })),
    ...fields,
  };
  const text = `packhorse roster 1\n${JSON.stringify(roster)}\n`;
  return {
    ...manifest,
    rosters: [...manifest.rosters, { text, signature: await signAs(signer, text) }],
    keys: { ...manifest.keys, ...Object.fromEntries(keys.map((key) => [sha256(key), key.toString("base64")])) },
  };
}

/** The honest way: a member commits a new roster. */
export function setMembers(repo, store, users) {
  return withVault(repo, store, async (vault) =>
    vault.commit(await vault.read(), async (current) => {
      const { sign } = await vault.prepareToWrite(current);
      return appendRoster(current, await Promise.all(users.map((user) => publicKeyOf(user))), sign);
    }),
  );
}
