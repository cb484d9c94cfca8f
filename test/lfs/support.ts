import { createHash, randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { afterEach, expect } from "vitest";
import { serve } from "../support/index.js";

export const oidOf = (content) => createHash("sha256").update(content).digest("hex");
export const pointerTo = (content) =>
  `version https://git-lfs.github.com/spec/v1\noid sha256:${oidOf(content)}\nsize ${content.length}\n`;
export const lfsParts = (store) => store.list("objects/git-lfs/");
/** Large enough for a pack of its own, with two parts. */
export const LARGE = 9 * 2 ** 20;

/** A user who has run `git lfs install` and nothing else. Call it at the top of a file: a test in which ssh ran fails. */
export async function lfsUser(box, name = "owner") {
  const user = await box.user(name);
  const log = box.path("ssh-log");
  // Only an SFTP store's own connections get through, to the sandbox's sshd.
  const sftp = `case "$*" in *" -s -- 127.0.0.1 sftp") exec ssh -F ${user.dir}/ssh_config "$@";; esac`;
  user.env.GIT_SSH_COMMAND = await user.write("ssh", `#!/bin/sh\n${sftp}\necho "$*" >>${log}\nexit 255\n`, {
    mode: 0o755,
  });
  await user.git("lfs", "install");
  await user.git("config", "--global", "lfs.transfer.maxretries", "1");
  afterEach(async () => {
    const calls = await readFile(log, "utf8").catch(() => "");
    await rm(log, { force: true });
    expect(calls, "ssh was run").toBe("");
  });
  return user;
}

/** A repository in which `*.bin` is LFS, with `url` as its origin. */
export async function lfsRepo(user, url, ...init) {
  const repo = await user.init(...init);
  await repo.git("lfs", "track", "*.bin");
  await repo.commit("track", {});
  if (url) await repo.git("remote", "add", "origin", url);
  return repo;
}

/** Commits random files, given as { path: size }, and gives { path: content }. */
export async function addFiles(repo, sizes = { "file.bin": 2000 }) {
  const files = Object.fromEntries(Object.entries(sizes).map(([path, size]) => [path, randomBytes(size)]));
  await repo.commit(undefined, files);
  return files;
}

/** A repository with LFS files, pushed to a new store as `origin`. */
export async function publishedLfs(box, user, kind = "dir", sizes = undefined) {
  const store = await box.store(kind);
  const repo = await lfsRepo(user, store.url);
  const files = await addFiles(repo, sizes);
  await repo.git("push", "--set-upstream", "origin", "main");
  return { repo, store, files };
}

export async function expectFiles(repo, files) {
  for (const [path, content] of Object.entries(files))
    expect(oidOf(await readFile(join(repo.dir, path))), path).toBe(oidOf(content));
}

/** Where git-lfs keeps a file, in a repository with or without a work tree. */
export function storedAt(repo, content) {
  const [oid, gitDir] = [oidOf(content), existsSync(join(repo.dir, ".git")) ? ".git" : "."];
  return join(repo.dir, gitDir, "lfs/objects", oid.slice(0, 2), oid.slice(2, 4), oid);
}

/** Runs `work`, and gives the LFS parts that it added to the store, the largest first. */
export async function newLfsParts(store, work) {
  const before = await lfsParts(store);
  await work();
  const added = (await lfsParts(store)).filter((path) => !before.includes(path));
  const sizes = new Map(await Promise.all(added.map(async (path) => [path, (await store.read(path)).length])));
  return added.sort((one, other) => sizes.get(other) - sizes.get(one));
}

export async function flipByte(store, path) {
  const bytes = await store.read(path);
  bytes[bytes.length >> 1] ^= 1;
  await store.write(path, bytes);
}

/** A server with the batch API of Git LFS. `files` has what it stores, by id. */
export async function startLfsServer() {
  const [files, requests] = [new Map(), []];
  const server = await serve(async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    requests.push(`${request.method} ${request.url}`);
    const oid = request.url.split("/").at(-1);
    if (request.method === "PUT") return response.end(void files.set(oid, body));
    if (files.has(oid)) return response.end(files.get(oid));
    if (oid !== "batch") return response.writeHead(404).end();
    const { operation, objects } = JSON.parse(body);
    const answer = (object) => ({ ...object, actions: { [operation]: { href: `${server.url}/${object.oid}` } } });
    response.setHeader("content-type", "application/vnd.git-lfs+json");
    response.end(JSON.stringify({ objects: objects.map(answer) }));
  });
  return Object.assign(server, { files, requests });
}
