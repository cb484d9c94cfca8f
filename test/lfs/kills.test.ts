// SIGKILL after every request to S3, and after every change to a folder.
import { cp, rm } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { OpenPgpKeyring } from "../../src/crypto/openpgp-keyring.js";
import { Catalog } from "../../src/layouts/vault/files/lfs/catalog.js";
import { checkPacks } from "../../src/layouts/vault/files/lfs/packs.js";
import { restore, snapshotOf, withVault } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { killedAtChange } from "../support/watch-folder.js";
import { addFiles, expectFiles, lfsUser, publishedLfs } from "./support.js";

const box = await sandbox();
const owner = await lfsUser(box);
const quickly = { keyring: await OpenPgpKeyring.load(await owner.secretKey()) };

/** Where main is, and how many files the vault has. Each of them is read and checked. */
function stateOf(store) {
  const describeState = async (vault) => {
    const { manifest } = await vault.read();
    const catalog = (await Catalog.read(vault.context, manifest.files)).requireReadable();
    expect((await checkPacks(vault.context, catalog.packs)).damage).toEqual([]);
    return `${manifest.refs[0].id}, files: ${catalog.count().files}`;
  };
  return withVault(owner, store, describeState, quickly);
}

/**
 * Runs the command from the same start again and again, one step further each time, until it succeeds. Gives the states
 * that the kills left, and the one that success did. In a folder only our process dies, so git-lfs has to report that.
 */
async function killAtEveryStep(repo, store, args) {
  const start = await snapshotOf(store);
  const killed = new Set();
  for (let step = 1; ; step++) {
    const copy = owner.repo(box.path("copy"));
    await cp(repo.dir, copy.dir, { recursive: true });
    if (store.dir) await rm(store.dir, { recursive: true });
    await restore(store, start);
    const running = killedAtChange(step, copy, store).tryGit(...args);
    const rule = box.proxy.rule({ skip: step - 1, times: 1, after: () => running.kill() });
    const { code, stderr } = await running;
    rule.remove();
    expect(stderr).not.toMatch(/\[[A-Z_]+]/);
    if (code === 0) return { killed: [...killed], succeeded: await stateOf(store) };
    killed.add(await stateOf(store));
  }
}

describe.each(STORE_KINDS)("in %s, a kill leaves the old state or the new", (kind) => {
  async function withUnpushedFiles() {
    const { repo, store } = await publishedLfs(box, owner, kind);
    const old = await repo.rev("HEAD");
    const files = await addFiles(repo, { "a.bin": 100, "b.bin": 200 });
    return { repo, store, files, old, tip: await repo.rev("HEAD") };
  }

  test("during a push with LFS files", async () => {
    const { repo, store, files, old, tip } = await withUnpushedFiles();
    expect(await killAtEveryStep(repo, store, ["push"])).toEqual({
      killed: [`${old}, files: 1`, `${tip}, files: 3`],
      succeeded: `${tip}, files: 3`,
    });
    await expectFiles(await owner.clone(store.url), files);
  });

  test("during git lfs push", async () => {
    const { repo, store, old } = await withUnpushedFiles();
    expect(await killAtEveryStep(repo, store, ["lfs", "push", "origin", "main"])).toEqual({
      killed: [`${old}, files: 1`, `${old}, files: 3`],
      succeeded: `${old}, files: 3`,
    });
  });
});
