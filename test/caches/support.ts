// A vault whose history is many times its newest tree, beside a bare repository with the same refs.
import { createCipheriv, createHash } from "node:crypto";
import { readdir, readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import { expect } from "vitest";
import { bundlesOf, snapshotsOf } from "../../src/layouts/vault/manifest/manifest.js";
import { readManifest } from "../support/in-process.js";

export const KIB = 1024;
const FILES = 8;
const FILE_BYTES = 64 * KIB;
const REWRITES = 18;
export const TREE_BYTES = FILES * FILE_BYTES;
export const HISTORY_BYTES = REWRITES * TREE_BYTES;

/** The same incompressible bytes for the same seed. */
export function noise(seed, size = FILE_BYTES) {
  const key = createHash("sha256").update(String(seed)).digest();
  return createCipheriv("aes-256-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(size));
}

export class Project {
  #time = 1_700_000_000;

  /** Each of the first commits on `main` rewrites every file. Nothing is pushed yet. */
  static async create(box, user, { kind = "s3", objectFormat = "sha1", config = {} } = {}) {
    const init = () => user.init("--bare", `--object-format=${objectFormat}`);
    const [repo, twin, store] = await Promise.all([init(), init(), box.store(kind)]);
    const project = Object.assign(new Project(), { box, user, repo, twin, store, objectFormat });
    await repo.git("remote", "add", "origin", store.url);
    for (const [key, value] of Object.entries(config)) await repo.git("config", key, value);
    await twin.git("config", "uploadpack.allowAnySHA1InWant", "true");
    const files = (round) =>
      Array.from({ length: FILES }, (_, n) => [`dir-${n % 2}/file-${n}`, noise(`${round} ${n}`)]);
    const rounds = Array.from({ length: REWRITES }, (_, round) => ({ files: Object.fromEntries(files(round)) }));
    await project.#import("main", rounds);
    return project;
  }

  static async published(box, user, options) {
    const project = await Project.create(box, user, options);
    await project.push("main");
    return project;
  }

  /** Gives the commit's id. A file's content may be null, which deletes it. */
  async commit(branch, { from = branch, merge, files = { [`note-${this.#time}`]: `${this.#time}\n` } } = {}) {
    const [parent, other] = await Promise.all([from, merge].map((name) => name && this.repo.rev(name)));
    await this.#import(branch, [{ parent, other, files }]);
    return this.repo.rev(branch);
  }

  /** Merges into `main` a new branch that starts far back, in the middle of the first bundle. */
  async mergeOldBranch(from) {
    const files = { [`old-${this.#time}`]: `from ${from}\n` };
    await this.commit("old", { from, files });
    return this.commit("main", { merge: "old", files });
  }

  #import(branch, commits) {
    const data = (bytes) => [`data ${bytes.length}\n`, bytes, "\n"];
    const pieces = commits.flatMap(({ parent, other, files }) => [
      `commit refs/heads/${branch}\ncommitter A <a@example.com> ${++this.#time} +0000\n`,
      ...data(`at ${this.#time}`),
      parent ? `from ${parent}\n` : "",
      other ? `merge ${other}\n` : "",
      ...Object.entries(files).flatMap(([path, content]) =>
        content === null ? [`D ${path}\n`] : [`M 644 inline ${path}\n`, ...data(content)],
      ),
    ]);
    const input = Buffer.concat(pieces.map((piece) => Buffer.from(piece)));
    return this.repo.output("git", ["-c", "core.compression=0", "fast-import", "--quiet", "--force"], { input });
  }

  /** To both remotes. Gives the traffic of the vault's push. */
  async push(...args) {
    await this.repo.git("push", "--quiet", this.twin.dir, ...args);
    return this.box.proxy.meter(() => this.repo.git("push", "--quiet", "origin", ...args));
  }

  /** Clones both remotes, and expects the same of both. Gives the clone, its traffic and git's bytes. */
  clone(...args) {
    return this.#compare(async (url) => {
      const repo = this.user.repo(this.box.path("clone"));
      const { code, stderr } = await this.user.tryGit("clone", ...args, url, repo.dir);
      expect(code, stderr).toBe(0);
      return { repo, stderr };
    });
  }

  /** As CI services fetch. */
  fetchById(id) {
    return this.#compare(async (url) => {
      const repo = await this.user.init(`--object-format=${this.objectFormat}`);
      await repo.git("-c", "fetch.unpackLimit=1", "fetch", "--no-tags", "--depth=1", url, `+${id}:refs/ci/head`);
      return { repo };
    });
  }

  async #compare(make) {
    const [{ result, down, requests }, stock] = await Promise.all([
      this.box.proxy.meter(() => make(this.store.url)),
      make(`file://${this.twin.dir}`),
    ]);
    await expectSameContent(result.repo, stock.repo);
    return { ...result, stock: stock.repo, down, requests, overGit: down / (await packBytes(stock.repo)) };
  }

  async bundles() {
    return bundlesOf(await readManifest(this.user, this.store));
  }

  async snapshots() {
    return snapshotsOf(await this.bundles());
  }

  /** Flips a byte in each part of a kind. */
  async damage(kind) {
    const paths = await this.store.list(`objects/${kind}/`);
    expect(paths).not.toEqual([]);
    for (const path of paths) {
      const bytes = await this.store.read(path);
      bytes[bytes.length >> 1] ^= 1;
      await this.store.write(path, bytes);
    }
  }

  async lose(kind) {
    const paths = await this.store.list(`objects/${kind}/`);
    expect(paths).not.toEqual([]);
    for (const path of paths) await this.store.delete(path);
  }
}

/** The same refs, the same cut, and the very same objects. */
export async function expectSameContent(ours, stock) {
  const contentOf = async (repo) => ({
    refs: await repo.refs(),
    objects: await repo.git("cat-file", "--batch-all-objects", "--batch-check"),
    shallow: (await readFile(join(repo.dir, ".git/shallow"), "utf8").catch(() => "")).split("\n").sort(),
  });
  const [actual, expected] = await Promise.all([ours, stock].map(contentOf));
  expect(actual).toEqual(expected);
  await ours.fsck();
}

async function packBytes(repo) {
  const folder = join(repo.dir, ".git/objects/pack");
  const packs = (await readdir(folder)).filter((name) => name.endsWith(".pack"));
  const sizes = await Promise.all(packs.map(async (name) => (await stat(join(folder, name))).size));
  return sizes.reduce((sum, size) => sum + size, 0);
}
