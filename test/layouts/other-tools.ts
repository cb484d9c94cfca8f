// Lays repositories out as other tools do, with git and gpg alone.
import { readdir, readFile } from "node:fs/promises";
import { join, relative } from "node:path";
import { expect } from "vitest";

export const bundleKey = (id, ref = "refs/heads/main") => `${ref}/${id}.bundle`;

export async function bundleOf(repo, ref = "refs/heads/main") {
  const { code, bytes } = await repo.run("git", ["bundle", "create", "--quiet", "-", ref]);
  expect(code).toBe(0);
  return bytes;
}

export async function encrypt(user, input, ...args) {
  const { code, bytes } = await user.run("gpg", ["--batch", "-r", user.email, ...args, "--encrypt"], { input });
  expect(code).toBe(0);
  return bytes;
}

/** As the Rust git-remote-s3 pushes. Gives the key. */
export async function storeEncrypted(store, user, repo, ref = "refs/heads/main", ...gpgArgs) {
  const key = bundleKey(await repo.rev(ref), ref);
  await store.write(key, await encrypt(user, await bundleOf(repo, ref), ...gpgArgs));
  return key;
}

/** As awslabs' git-remote-s3 pushes. Gives the key. */
export async function storePlain(store, repo, ref = "refs/heads/main") {
  const key = bundleKey(await repo.rev(ref), ref);
  await store.write(key, await bundleOf(repo, ref));
  return key;
}

/** Reads a bundle as those tools do, and gives the refs that it names. It must hold their whole history. */
export async function unbundle(user, bytes, { encrypted = true } = {}) {
  const repo = await user.init("--bare");
  const plain = encrypted ? (await user.run("gpg", ["--batch", "--decrypt"], { input: bytes })).bytes : bytes;
  await repo.git("fetch", "--quiet", await repo.write("stored.bundle", plain), "refs/*:refs/*");
  await repo.fsck();
  return repo.refs();
}

/** Copies a folder's files to a store, as `aws s3 sync` would. */
export async function upload(store, folder, prefix = "") {
  for (const entry of await readdir(folder, { recursive: true, withFileTypes: true })) {
    const file = join(entry.parentPath ?? entry.path, entry.name);
    if (entry.isFile() && !file.endsWith(".sample"))
      await store.write(prefix + relative(folder, file), await readFile(file));
  }
}

export async function contentsOf(store) {
  return Object.fromEntries(
    await Promise.all((await store.list()).map(async (path) => [path, (await store.read(path)).toString("base64")])),
  );
}

/** Checks that a command failed with one message that holds all of `words`. */
export function expectFailure(result, ...words) {
  expect(result.code).not.toBe(0);
  for (const word of words) expect(result.stderr + result.stdout).toContain(word);
  expect(result.stderr).not.toMatch(/^\s+at |PACKHORSE_DEBUG/m);
}
