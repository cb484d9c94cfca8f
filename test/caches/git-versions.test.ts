// Each git command that the caches need, once, for the runs with other versions of git.
import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { report } from "../upkeep/setup.js";
import { expectSameContent, Project } from "./support.js";

const box = await sandbox();
const owner = await box.user();

test("bases, layers and the pack index give what git gives, for about git's bytes", async () => {
  const project = await Project.published(box, owner);
  const tip = await project.mergeOldBranch("main~7");
  await project.repo.git("tag", "--message=release", "release", "main");
  await project.push("main", "release");
  const { repo, stock, overGit } = await project.clone("--depth=1", "-c", "transfer.fsckObjects=true");
  expect(overGit).toBeLessThan(1.1);
  await project.commit("main", { files: { "dir-0": null, "dir-1/file-1": null } });
  await project.push("main");
  expect((await project.clone("--depth=1")).overGit).toBeLessThan(1.1);
  expect((await project.fetchById(tip)).overGit).toBeLessThan(1.1);
  await Promise.all([repo, stock].map((clone) => clone.git("fetch", "--unshallow")));
  await expectSameContent(repo, stock);

  await report(project.repo, "gc origin");
  const { requests } = await project.clone("-c", "packhorse.trustIndex=true");
  expect(requests.filter(({ path }) => path.includes("/pack-index/"))).toHaveLength(1);
  expect(await report(project.repo, "verify origin")).toMatchObject({ whole: true, notes: [] });
});
