import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { contentsOf, expectFailure, storeEncrypted, upload } from "./other-tools.js";

const box = await sandbox();
const owner = await box.user();
const repo = await owner.init("--initial-branch=work");
const id = await repo.commit();
await repo.git("branch", "a-first");

const migrate = (shell, ...args) => shell.tryGit("packhorse", "migrate", ...args);

test("every head of a bundles remote is copied, outside a repository, and the source is only read", async () => {
  const [source, from, to] = [await owner.init(), await box.store("s3", { quirks: {} }), await box.store("dir")];
  const older = await source.commit();
  await from.backdate(await storeEncrypted(from, owner, source), 60_000);
  await source.git("commit", "--amend", "--message=rewritten");
  await source.git("tag", "--annotate", "--message=one", "v1");
  for (const ref of ["refs/heads/main", "refs/tags/v1"]) await storeEncrypted(from, owner, source, ref);

  const { result, requests } = await box.proxy.meter(() => migrate(owner, from.url, to.url, "--json"));
  const refs = { ...(await source.refs()), [`refs/heads/main__${older.slice(0, 7)}`]: older };
  expect(JSON.parse(result.stdout)).toMatchObject({ refs, head: "refs/heads/main", encrypted: true, changed: [] });
  expect(result.stderr).toContain(`git pull --no-rebase packhorse::${from.url} NAME`);
  expect(requests.filter(({ method }) => method !== "GET")).toEqual([]);
  expect(await (await owner.clone(to.url, "--mirror")).refs()).toEqual(refs);

  const before = await contentsOf(to);
  expectFailure(await migrate(owner, from.url, to.url), "TARGET_NOT_EMPTY");
  expectFailure(await migrate(owner, from.url, `${from.url}/vault`), "inside the source");
  expect(await contentsOf(to)).toEqual(before);
});

test("a local repository keeps its HEAD and its stash, and a bundle its detached HEAD", async () => {
  const source = await owner.clone(repo.dir, "--mirror");
  await source.git("update-ref", "refs/stash", id);
  const [to, second] = [await box.store("dir"), await box.store("dir")];
  expect((await migrate(source, ".", to.url)).stdout).toContain("refs/stash is there as refs/migrated/stash");
  expect(await owner.git("ls-remote", "--symref", to.url, "HEAD")).toContain("ref: refs/heads/work");

  await repo.git("bundle", "create", `${owner.dir}/head.bundle`, "HEAD");
  expect((await migrate(owner, "head.bundle", second.url)).code).toBe(0);
  expect(await repo.remoteRefs(second.url)).toEqual({ HEAD: id, [`refs/heads/HEAD__${id.slice(0, 7)}`]: id });
});

test("a remote's name brings its properties file and its recipients along; a push meanwhile is reported", async () => {
  const [from, to, member] = [await box.store("s3"), await box.store("s3"), await box.user("member")];
  await owner.importKey(member);
  await upload(from, (await owner.clone(repo.dir, "--bare")).dir);
  const clone = await owner.init();
  await clone.write(
    ".git/keys",
    `accesskey=${owner.env.AWS_ACCESS_KEY_ID}\nsecretkey=${owner.env.AWS_SECRET_ACCESS_KEY}\n`,
  );
  await clone.git("remote", "add", "origin", `amazon-s3://keys@${from.bucket}/${from.prefix}`);
  await clone.git("config", "remote.origin.gpgRecipients", member.fingerprint);
  box.proxy.rule({ method: "PUT", path: "manifest", before: () => from.write("refs/heads/late", `${id}\n`) });
  expect(await migrate(clone, "origin", to.url)).toMatchObject({
    code: 3,
    stdout: expect.stringContaining("refs/heads/late"),
  });
  expect(await (await member.clone(to.url, "--config", `packhorse.trust=${owner.fingerprint}`)).rev("HEAD")).toBe(id);
});

test("the advice for switching over names the remote that was copied", async () => {
  const clone = await owner.clone(repo.dir, "--origin=backup");
  const to = await box.store("dir");
  expect((await migrate(clone, "backup", to.url)).stdout).toContain("git remote set-url backup ");
});

test("a copy that does not read back is a failure", async () => {
  const to = await box.store("s3");
  const damage = async () => to.write((await to.list("objects/"))[0], "damaged");
  box.proxy.rule({ method: "PUT", path: "manifest", after: damage });
  expectFailure(await migrate(owner, repo.dir, to.url), "COPY_FAILED");
});
