import { describe, expect, test } from "vitest";
import { addFiles, expectFiles, lfsParts, lfsRepo, lfsUser } from "../lfs/support.js";
import { sandbox } from "../support/index.js";
import { report } from "../upkeep/setup.js";
import { HOSTS, newHost, stepThrough, workFoldersIn } from "./steps.js";

const box = await sandbox();
const owner = await lfsUser(box);

describe.each(HOSTS)("on a host %s", (_, allowFilter) => {
  test("a push carries its LFS files in one commit, a clone gets them, and gc deletes the dropped ones", async () => {
    const store = await newHost(box, allowFilter);
    const repo = await lfsRepo(owner, store.url);
    const kept = await addFiles(repo, { "a.bin": 2000, "b.bin": 300_000 });
    await repo.git("push", "--set-upstream", "origin", "main");
    const dropped = await addFiles(repo, { "c.bin": 500_000 });
    const { steps } = await stepThrough(repo, store, ["push"]);
    expect(steps.filter((step) => step === "landed")).toHaveLength(1);
    const clone = await owner.clone(store.url);
    await expectFiles(clone, { ...kept, ...dropped });
    expect(await workFoldersIn(`${clone.dir}/.git`)).toEqual([]);

    await repo.git("push", "--force", "origin", "main~:main");
    expect((await report(repo, "gc origin --expire=now")).lfs).toMatchObject({ after: { files: 2 } });
    const parts = await Promise.all((await lfsParts(store)).map((path) => store.read(path)));
    expect(Buffer.concat(parts).length).toBeLessThan(400_000);
    await expectFiles(await owner.clone(store.url), kept);
  });
});

test("a clone that needs many small packs does not connect once for each", async () => {
  const PACKS = 7;
  const store = await newHost(box);
  const repo = await lfsRepo(owner, store.url);
  const files = {};
  for (let pack = 0; pack < PACKS; pack++) {
    Object.assign(files, await addFiles(repo, { [`${pack}.bin`]: 2000 }));
    await repo.git("push", "origin", "main");
  }
  const clone = owner.repo(box.path("clone"));
  const { code, stderr, steps } = await stepThrough(owner, store, ["clone", store.url, clone.dir]);
  expect(code, stderr).toBe(0);
  await expectFiles(clone, files);
  // git's helper takes three. The agent takes one each for the tip, the indexes, the first pack and all the others.
  expect(steps.length).toBeGreaterThan(3);
  expect(steps.length).toBeLessThanOrEqual(7);
});
