// A passphrase's whole life on each kind of store, with no gpg on the PATH.
import { expect, test } from "vitest";
import { addFiles, expectFiles } from "../lfs/support.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { report } from "../upkeep/setup.js";
import { choosing, founded, knowing, OTHER, PASSPHRASE, refusal, typing, withoutGpg } from "./support.js";

const box = await sandbox();
const user = await withoutGpg(box);

test.each(box.server ? STORE_KINDS : ["s3", "dir", "git", "sftp"])("in %s", async (kind) => {
  const { repo, store, first, fingerprint } = await founded(box, user, kind);
  const asked = await typing(box, user, PASSPHRASE);
  const clone = user.repo((await asked.clone(store.url)).dir);
  expect([await clone.rev("HEAD"), (await asked.prompts()).length]).toEqual([first, 1]);

  const { removed, added } = await report(choosing(knowing(clone), OTHER), "passphrase change origin");
  expect(removed.fingerprint).toBe(fingerprint);
  const id = await clone.commit();
  await knowing(clone, OTHER).git("push");
  await refusal(knowing(repo).tryGit("pull"), "BAD_PASSPHRASE");
  await knowing(repo, OTHER).git("pull");
  expect(await repo.rev("HEAD")).toBe(id);

  expect((await report(knowing(repo, OTHER), "gc origin")).deleted.lockedKeys).toBe(1);
  expect(await store.list("objects/key/")).toEqual([`objects/key/${added.fingerprint}`]);
  await report(knowing(user, OTHER), `verify ${store.url}`);
  for (const path of await store.list())
    for (const secret of [PASSPHRASE, OTHER, "PRIVATE KEY", id])
      expect((await store.read(path)).includes(secret)).toBe(false);
});

test("Git LFS asks no second time in a push or a clone", async () => {
  const owner = await withoutGpg(box, "owner");
  owner.env.GIT_SSH_COMMAND = "exit 255 #";
  await owner.git("lfs", "install");
  const { repo, store } = await founded(box, owner, "s3");
  await repo.git("lfs", "track", "*.bin");
  const files = await addFiles(repo);
  const pusher = await typing(box, repo, PASSPHRASE);
  await pusher.git("push");
  const cloner = await typing(box, owner, PASSPHRASE);
  await expectFiles(await cloner.clone(store.url), files);
  expect([await pusher.prompts(), await cloner.prompts()].map(({ length }) => length)).toEqual([1, 1]);
});

test("a later push makes as few requests as with a key, and a fetch of nothing new needs no passphrase", async () => {
  const { repo } = await founded(box, user, "s3");
  await repo.commit();
  const requests = [];
  box.proxy.rule({ before: ({ method }) => void requests.push(method) });
  await knowing(repo).git("push");
  expect(requests).toEqual(["GET", "PUT", "PUT"]);
  await repo.git("fetch");
});
