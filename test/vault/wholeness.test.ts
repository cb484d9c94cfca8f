import { expect, test } from "vitest";
import { freshFetch, push } from "../support/in-process.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user("owner");

test.each([
  ["a replace ref", (repo, id, parent) => repo.git("replace", "--graft", id, parent)],
  ["a graft", (repo, id, parent) => repo.write(".git/info/grafts", `${id} ${parent}\n`)],
])("a commit that %s puts below pushed history is uploaded all the same", async (_, giveParent) => {
  const [repo, store] = [await owner.init(), await box.store("dir")];
  const main = await repo.commit();
  await push(repo, store, { main });
  const older = await repo.git("commit-tree", "-m", "older history", "HEAD^{tree}");
  await giveParent(repo, main, older);
  expect(await repo.rev("main~")).toBe(older);
  await push(repo, store, { older });
  expect(await freshFetch(owner, store)).toEqual({ main, older });
});
