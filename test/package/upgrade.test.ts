// The real first release and this one, each installed from its tarball, in the same clones and vaults.
import { delimiter } from "node:path";
import { describe, expect, test } from "vitest";
import { restore, snapshotOf } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { pack, projectWith } from "../support/install.js";
import { FIRST_RELEASE, packRelease } from "../support/release.js";

const box = await sandbox();
const owner = await box.user();
const released = await projectWith(box, await packRelease(box, FIRST_RELEASE));
const current = await projectWith(box, await pack(box));

const using = ({ bin }, shell) => shell.withEnv({ PATH: `${bin}${delimiter}${owner.env.PATH}` });

/** A clone that the first release made of a vault in its second state, and the vault's files in the first. */
async function releasedClone(store) {
  const source = using(released, await owner.init());
  await source.commit();
  await source.git("push", store.url, "main");
  const older = await snapshotOf(store);
  await source.commit();
  await source.git("push", store.url, "main");
  return { clone: await using(released, owner).clone(store.url), older };
}

async function expectRolledBack(repo) {
  for (const command of [["fetch"], ["push", "origin", "main:other"]]) {
    const { code, stderr } = await repo.tryGit(...command);
    expect(stderr).toContain("[ROLLED_BACK]");
    expect(code).not.toBe(0);
  }
}

describe.each(STORE_KINDS)("a clone that the first release made of a vault in %s", (kind) => {
  test("refuses a rollback after the upgrade, and repairs it", async () => {
    const store = await box.store(kind);
    const { clone, older } = await releasedClone(store);
    await store.write("manifest", older.get("manifest"));
    const upgraded = using(current, clone);
    await expectRolledBack(upgraded);
    await upgraded.git("packhorse", "repair", "origin");
    expect(await (await using(current, owner).clone(store.url)).rev("HEAD")).toBe(await clone.rev("HEAD"));
  });

  test("can be used by both in turn, and each knows what the other has seen", async () => {
    const store = await box.store(kind);
    const { clone } = await releasedClone(store);
    for (const [writer, reader] of [
      [current, released],
      [released, current],
    ]) {
      const before = await snapshotOf(store);
      await clone.commit();
      await using(writer, clone).git("push");
      await using(writer, clone).git("packhorse", "gc", "origin", "--expire=now");
      const after = await snapshotOf(store);
      await restore(store, before);
      await expectRolledBack(using(reader, clone));
      await restore(store, after);
      await using(reader, clone).git("packhorse", "verify", "origin");
    }
  });
});

test("such a clone refuses a rollback even if its first contact after the upgrade is spelled anew", async () => {
  const store = await box.store("s3");
  const { clone, older } = await releasedClone(store);
  await restore(store, older);
  await clone.git("config", "remote.origin.endpoint", box.endpoint);
  await expectRolledBack(using(current, clone).withEnv({ AWS_ENDPOINT_URL: undefined }));
});
