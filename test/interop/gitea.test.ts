// A vault on a real forge, with its logins, rights and branch protection.
import { expect, test } from "vitest";
import { complaintOf, withLogin } from "../git-host/hosts.js";
import { addFiles, expectFiles, lfsRepo, lfsUser } from "../lfs/support.js";
import { gitea } from "../sdk/servers.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const forge = await gitea(["owner", "reader"]);
box.closeLater(forge);
const owner = await lfsUser(box);

const gitUrlOf = (name, login = `owner:${forge.tokens.owner}`) => withLogin(`${forge.url}/owner/${name}.git`, login);
const urlOf = (name, login) => `packhorse::${gitUrlOf(name, login)}`;
const commitsIn = async (name) =>
  Number(await (await owner.clone(gitUrlOf(name), "--bare")).git("rev-list", "--count", "packhorse"));

async function published(name, options) {
  await forge.api("owner", "POST /user/repos", { name, private: true, ...options });
  const repo = await owner.init();
  await repo.commit();
  await repo.git("remote", "add", "origin", urlOf(name));
  await repo.git("push", "--set-upstream", "origin", "main");
  return repo;
}

test("racing writers all land beside the forge's own branch, and gc leaves one commit", async () => {
  const repo = await published("race", { auto_init: true, readme: "Default", default_branch: "main" });
  const readme = await owner.git("ls-remote", gitUrlOf("race"), "main");
  const names = ["one", "two", "three"];
  const writers = await Promise.all(names.map(() => owner.clone(urlOf("race"))));
  const ids = await Promise.all(writers.map((writer) => writer.commit()));
  await Promise.all(writers.map((writer, index) => writer.git("push", "origin", `main:${names[index]}`)));

  expect(await repo.git("packhorse", "gc", "origin", "--expire=now")).toContain("keeps no earlier state");
  expect(await commitsIn("race")).toBe(1);
  const clone = await owner.clone(urlOf("race"));
  expect(await Promise.all(names.map((name) => clone.rev(`origin/${name}`)))).toEqual(ids);
  await clone.fsck();
  expect(await owner.git("ls-remote", gitUrlOf("race"), "main")).toBe(readme);
});

test("LFS files go into the vault, and none to the forge's own LFS store", async () => {
  await forge.api("owner", "POST /user/repos", { name: "large", private: true });
  const repo = await lfsRepo(owner, urlOf("large"));
  const files = await addFiles(repo);
  await repo.git("push", "origin", "main");
  await expectFiles(await owner.clone(urlOf("large")), files);
  expect(await owner.output("find", [`${forge.dir}/data/lfs`, "-type", "f"])).toBe("");
});

test("a protected branch takes pushes, and gc there explains itself and loses nothing", async () => {
  const repo = await published("protected");
  const rules = "/repos/owner/protected/branch_protections";
  await forge.api("owner", `POST ${rules}`, { rule_name: "packhorse", enable_push: true });
  const id = await repo.commit();
  await repo.git("push");
  const { code, stderr } = await repo.tryGit("packhorse", "gc", "origin", "--expire=now");
  expect(stderr).toMatch(/protected from force push.*allow force pushes to the branch packhorse/s);
  expect(code).toBe(0);
  expect(await (await owner.clone(urlOf("protected"))).rev("HEAD")).toBe(id);

  await forge.api("owner", `PATCH ${rules}/packhorse`, { enable_push: false });
  await repo.commit();
  expect(await complaintOf(repo.tryGit("push"))).toMatch(/Not allowed to push to protected branch.*#BRANCH/s);
});

test("a wrong token, a collaborator who may only read, and a missing repository", async () => {
  await published("rights");
  const wrong = "0123456789".repeat(4);
  const denied = await complaintOf(owner.tryGit("ls-remote", urlOf("rights", `owner:${wrong}`)));
  expect(denied).toMatch(/denied access.*Authentication failed.*password or token/s);
  expect(denied).not.toContain(wrong);

  await forge.api("owner", "PUT /repos/owner/rights/collaborators/reader", { permission: "read" });
  // A token needs no user's name.
  const clone = await owner.clone(urlOf("rights", forge.tokens.reader));
  await clone.commit();
  const refused = await complaintOf(clone.tryGit("push"));
  expect(refused).toMatch(/User permission denied for writing.*allow your pushes/s);

  const missing = await complaintOf(owner.tryGit("ls-remote", urlOf("absent")));
  expect(missing).toMatch(/not found.*create the repository/is);
});
