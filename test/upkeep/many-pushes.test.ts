import { expect, test } from "vitest";
import { OpenPgpKeyring } from "../../src/index.js";
import { gitHistory } from "../../src/layouts/vault/git-history.js";
import { pushToVault } from "../../src/layouts/vault/push.js";
import { withVault } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { partsOf, report } from "./setup.js";

const PUSHES = 200;
const box = await sandbox();
const owner = await box.user();

test("after 200 pushes a clone takes at most 40 requests, and gc leaves one part", { timeout: 900_000 }, async () => {
  const [repo, store] = [await owner.init(), await box.store("s3")];
  const data = (text) => `data ${text.length}\n${text}\n`;
  const commit = (_, n) =>
    `commit refs/heads/main\ncommitter A <a@example.com> ${n + 1} +0000\n${data(`${n}`)}M 644 inline ${n}\n${data(`${n}`)}`;
  await repo.output("git", ["fast-import", "--quiet"], { input: Array.from({ length: PUSHES }, commit).join("") });
  const ids = (await repo.git("rev-list", "--reverse", "main")).split("\n");
  const keyring = await OpenPgpKeyring.load(await owner.secretKey());
  // The vault's own push and merge. Refspecs and hooks would only add several git processes to each.
  const pushAll = async (vault) => {
    const history = await gitHistory(vault.context.local);
    for (const [index, newObjectId] of ids.entries()) {
      const update = { remoteName: "refs/heads/main", oldObjectId: ids[index - 1] ?? null, newObjectId, force: false };
      await pushToVault(
        vault,
        await vault.read(),
        history,
        [{ ...update, fastForward: true, status: "NOT_ATTEMPTED" }],
        {},
      );
    }
  };
  await withVault(repo, store, pushAll, { keyring });

  const { result: clone, requests } = await box.proxy.meter(() => owner.clone(store.url));
  expect(await clone.git("rev-list", "--count", "HEAD")).toBe(`${PUSHES}`);
  expect(requests.length).toBeLessThanOrEqual(40);

  await report(clone, "gc origin --expire=now");
  expect(await partsOf(store)).toHaveLength(1);
  const text = await owner.output("gpg", ["--decrypt"], { input: await store.read("manifest") });
  const { tips } = JSON.parse(text.split("\n")[1]).files[0];
  expect(tips.slice(-16)).toEqual(ids.slice(-16));
  expect(tips).toContain(ids[0]);
  expect(tips.length).toBeLessThan(50);
});
