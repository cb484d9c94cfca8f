// The vault through the library, for tests in which the helper process is not the point.
import { join } from "node:path";
import { GpgKeyring } from "../../src/crypto/gpg/keyring.js";
import { Repository } from "../../src/git/repository.js";
import { collectGarbage } from "../../src/layouts/vault/upkeep/gc.js";
import { Vault } from "../../src/layouts/vault/vault.js";
import { withWorkspace } from "../../src/layouts/vault/workspace.js";
import { storageProtocols } from "../../src/protocols/storage-protocols.js";
import { HELPER_PREFIX, unwrapHelperUrl } from "../../src/transport/remote/helper-url.js";
import { URIish } from "../../src/transport/remote/uri.js";
import { Repo } from "./shell.mjs";

/** @param who a repository, or a user who has none and so remembers nothing */
async function withTransport(who, store, options, work) {
  const local = who instanceof Repo ? await Repository.open(who.dir, { env: who.env }) : null;
  const uri = store.uri.startsWith(HELPER_PREFIX) ? unwrapHelperUrl(store.uri, who.dir) : URIish.parse(store.uri);
  const protocol = storageProtocols().find((candidate) => candidate.canHandle(uri));
  const transport = await protocol.open(uri, local, undefined, { env: who.env, ...options });
  try {
    return await work(transport);
  } finally {
    await transport.close();
  }
}

export function withVault(who, store, work, options = {}) {
  return withTransport(who, store, options, async (transport) => work(new Vault(await transport.openSite())));
}

export function readManifest(who, store, options) {
  return withVault(who, store, async (vault) => (await vault.read()).manifest, options);
}

/** Pushes { branch: id or null }, forced. Gives { branch: status }. */
export function push(repo, store, branches, options = {}) {
  return withTransport(repo, store, options, async (transport) => {
    const requests = Object.entries(branches).map(([name, newObjectId]) => ({
      remoteName: `refs/heads/${name}`,
      newObjectId,
      force: true,
    }));
    const updates = await (await transport.openPush()).push(requests);
    return Object.fromEntries(updates.map(({ remoteName, status }) => [remoteName.slice(11), status]));
  });
}

/** Fetches everything, and has git check that it is whole. Gives { branch: id }. */
export function fetchAll(repo, store, options = {}) {
  return withTransport(repo, store, options, async (transport) => {
    const connection = await transport.openFetch();
    const refs = connection.getRefs().filter(({ name }) => name !== "HEAD");
    await connection.fetch(refs);
    await repo.git("rev-list", "--objects", "--quiet", ...refs.map((ref) => ref.objectId), "--");
    return Object.fromEntries(refs.map(({ name, objectId }) => [name.replace("refs/heads/", ""), objectId]));
  });
}

/** As {@link fetchAll}, into a new repository. */
export async function freshFetch(user, store, options) {
  return fetchAll(await user.init("--bare", "--template="), store, options);
}

export function gc(who, store, expire, options) {
  const collect = (vault) =>
    withWorkspace(vault.context, "sha1", (workspace) => collectGarbage(vault, workspace, { expire }));
  return withVault(who, store, collect, options);
}

/** A repository that has all of `source`'s objects, and remembers no remote. */
export async function sharing(source, user) {
  const repo = await user.init("--bare", "--template=");
  await repo.write("objects/info/alternates", join(source.dir, ".git/objects"));
  return repo;
}

/**
 * Options that make `rival` happen once in the middle of an operation, on any store: at "sign", when the parts are
 * on their way and the commit is next; at "decrypt", when the manifest has been read and the parts are next.
 */
export function interruptedAt(step, user, rival) {
  const keyring = new GpgKeyring({ env: user.env });
  const [sign, decrypt] = [keyring.sign.bind(keyring), keyring.decrypt.bind(keyring)];
  const waiting = [rival];
  const steps = {
    async sign(...args) {
      await waiting.pop()?.();
      return sign(...args);
    },
    async *decrypt(...args) {
      await waiting.pop()?.();
      yield* decrypt(...args);
    },
  };
  return { keyring: Object.assign(keyring, { [step]: steps[step] }) };
}

/** The error that `work` must end with. */
export function failureOf(work) {
  return work.then(
    () => Promise.reject(new Error("It succeeded, and should have failed")),
    (error) => error,
  );
}

/** Every file of a store, to compare or to put back. */
export async function snapshotOf(store) {
  return new Map(await Promise.all((await store.list()).map(async (path) => [path, await store.read(path)])));
}

export async function restore(store, snapshot) {
  for (const path of await store.list()) if (!snapshot.has(path)) await store.delete(path);
  for (const [path, bytes] of snapshot) await store.write(path, bytes);
}
