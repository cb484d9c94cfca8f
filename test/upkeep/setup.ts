import { expect } from "vitest";

/** Runs `git packhorse ARGS --json`, expects the exit code, and gives what it printed. */
export async function report(shell, args, code = 0) {
  const result = await shell.tryGit("packhorse", ...args.split(" "), "--json");
  expect(result.code, result.stderr + result.stdout).toBe(code);
  return JSON.parse(result.stdout);
}

/** A repository with one commit, pushed to a new store as `origin`. */
export async function published(box, user, kind = "dir", { init = [], config = {}, quirks } = {}) {
  const [repo, store] = [await user.init(...init), await box.store(kind, { quirks })];
  const first = await repo.commit();
  await repo.git("remote", "add", "origin", store.url);
  for (const [key, value] of Object.entries(config)) await repo.git("config", key, value);
  await repo.git("push", "--set-upstream", "origin", "main");
  return { repo, store, first };
}

export const partsOf = (store) => store.list("objects/bundle/");

/** Runs `work`, and gives the parts that it added to the store. */
export async function newParts(store, work) {
  const before = await partsOf(store);
  await work();
  return (await partsOf(store)).filter((path) => !before.includes(path));
}

/** Commits and pushes, and gives the commit and the part that holds it. */
export async function pushCommit(repo, store, refspec = "HEAD", files = undefined) {
  const id = await repo.commit(undefined, files);
  const [part] = await newParts(store, () => repo.git("push", "origin", refspec));
  return { id, part };
}

export async function snapshotOf(store) {
  const paths = await store.list();
  return Object.fromEntries(await Promise.all(paths.map(async (path) => [path, await store.read(path)])));
}

export async function has(repo, id) {
  return (await repo.tryGit("cat-file", "-e", id)).code === 0;
}

/** Runs `rival` once, just before the next write of the manifest reaches the store. */
export function beforeNextCommit(box, rival) {
  return box.proxy.rule({ method: "PUT", path: /manifest/, times: 1, before: rival });
}
