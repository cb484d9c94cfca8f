// SIGKILL after every request to S3, and after every change to a folder.
import { cp, rm } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { OpenPgpKeyring } from "../../src/crypto/openpgp-keyring.js";
import { MERGE_RUN } from "../../src/layouts/vault/files/bundle/merge.js";
import { freshFetch, push, readManifest, restore, sharing, snapshotOf } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { killAtStep } from "../support/watch-folder.js";

const box = await sandbox();
const owner = await box.user("owner");
const quickly = { keyring: await OpenPgpKeyring.load(await owner.secretKey()) };
const source = await owner.init();
const commits = [];
while (commits.length < MERGE_RUN + 2) commits.push(await source.commit());
const [later, last, ...past] = commits.toReversed();
const dropped = await source.git("commit-tree", "-m", "dropped", "HEAD^{tree}");

/** Runs the command from the same start again and again, one step further each time. Gives the states that it left. */
async function killAtEveryStep(repo, store, args, describeState) {
  const start = await snapshotOf(store);
  const states = new Set();
  for (let step = 1; ; step++) {
    const copy = owner.repo(box.path("copy"));
    await cp(repo.dir, copy.dir, { recursive: true });
    if (store.dir) await rm(store.dir, { recursive: true, force: true });
    await restore(store, start);
    if (!(await killAtStep(box, step, copy, store, args))) return [...states];
    states.add(await describeState());
    expect(await push(copy, store, { main: later }, quickly)).toEqual({ main: "OK" });
    expect(await freshFetch(owner, store, quickly)).toEqual({ main: later });
  }
}

describe.each(STORE_KINDS)("in %s, a kill leaves the old state or the new, and the next push works", (kind) => {
  const timeout = 900_000;
  const stateOf = (store) => async () => {
    const { main } = await freshFetch(owner, store, quickly);
    return `${main}, bundles: ${(await readManifest(owner, store, quickly)).files.length}`;
  };

  test("during the first push", { timeout }, async () => {
    const [repo, store] = [await sharing(source, owner), await box.store(kind)];
    const args = ["push", store.url, `${last}:refs/heads/main`];
    const states = await killAtEveryStep(repo, store, args, () => stateOf(store)().catch((error) => error.code));
    expect(states).toEqual(["NO_REMOTE_REPOSITORY", `${last}, bundles: 1`]);
  });

  test("during a push and the merge after it", { timeout }, async () => {
    const [repo, store] = [await sharing(source, owner), await box.store(kind)];
    for (const main of past.toReversed()) await push(repo, store, { main }, quickly);
    const states = await killAtEveryStep(repo, store, ["push", store.url, `${last}:refs/heads/main`], stateOf(store));
    expect(states).toEqual([
      `${past[0]}, bundles: ${MERGE_RUN}`,
      `${last}, bundles: ${MERGE_RUN + 1}`,
      `${last}, bundles: 2`,
    ]);
  });

  test("during gc", { timeout }, async () => {
    const [repo, store] = [await sharing(source, owner), await box.store(kind)];
    for (const main of [dropped, last]) await push(repo, store, { main }, quickly);
    const states = await killAtEveryStep(repo, store, ["packhorse", "gc", store.url, "--expire=now"], stateOf(store));
    expect(states).toEqual([`${last}, bundles: 2`, `${last}, bundles: 1`]);
  });
});
