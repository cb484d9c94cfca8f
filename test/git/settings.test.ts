// The user's git settings and variables, as they bear on the git commands that we run ourselves.
import { existsSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { Repository } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { ANY_KIND, gitIsAtLeast, startedWorld } from "./twins.js";

const box = await sandbox();
const owner = await box.user();

describe("fsck settings mean what they mean to git fetch", async () => {
  const { world, repo, ids } = await startedWorld(box, owner);
  const input = `tree ${await repo.ours.rev("HEAD^{tree}")}\nparent ${ids[0]}\nauthor x\ncommitter x\n\nbad\n`;
  const [bad] = await repo.both((side) =>
    side.output("git", ["hash-object", "-w", "-t", "commit", "--literally", "--stdin"], { input }),
  );
  await repo.git("reset", "--hard", bad);
  await repo.commits(2);
  await repo.git("push");
  await owner.write("skip", `# a comment\n${bad}\n`);
  await owner.write("other", `${ids[0]}\n`);

  test.each([
    [false, []],
    [true, ["fetch.fsckObjects=false"]],
    [true, ["fetch.fsck.skipList=~/skip"]],
    [true, ["fetch.fsck.skipList=~/skip", "fetch.fsck.skipList=~/other"]],
    [true, ["fetch.fsck.skipList=skip"]],
    [true, ["fetch.fsck.skipList=skip"], ["--bare"]],
    [false, ["fetch.fsck.skipList=~/absent"]],
    [false, ["fsck.skipList=~/skip", "fsck.missingEmail=ignore", "receive.fsck.missingEmail=ignore"]],
    [true, ["fetch.fsck.missingEmail=ignore", "fetch.fsck.fromTheFuture=ignore"], [], /fromthefuture/],
    [true, ["fetch.fsck.missingEmail=warn"], [], /warning: object \w+: missingEmail/],
    [true, [], ["--depth=2"]],
    [false, [], ["--depth=3"]],
  ])("passes: %s, with %j", async (passes, settings, args = [], said = /^/) => {
    const config = ["transfer.fsckObjects=true", ...settings].flatMap((setting) => ["-c", setting]);
    for (const url of world.urls) {
      const { code, stderr } = await owner.tryGit(...config, "clone", ...args, url, box.path());
      expect(code === 0, `${url}: ${stderr}`).toBe(passes);
      expect(stderr).toMatch(said);
    }
  });
});

test("the repositories that upkeep makes for itself work under any of these", async () => {
  const user = await box.user();
  const [repo, store] = [await user.init(), await box.store(ANY_KIND)];
  await repo.git("remote", "add", "origin", store.url);
  const first = await repo.commit();
  await repo.git("push", "origin", "main", "main:side");
  const tip = await repo.commit();
  await repo.git("push", "origin", "main", ":side");
  const bare = await user.clone(repo.dir, "--bare");

  const ran = box.path("hook-ran");
  await user.write("template/hooks/reference-transaction", `#!/bin/sh\ntouch ${ran}\nexit 1\n`, { mode: 0o755 });
  await user.write("template/shallow", `${tip}\n`);
  await user.write("template/info/grafts", `${tip}\n`);
  const settings = {
    "core.hooksPath": "~/template/hooks",
    "init.defaultObjectFormat": "sha256",
    "init.defaultRefFormat": "reftable",
    "init.templateDir": "~/template",
    "pack.indexVersion": "1",
    "protocol.allow": "never",
    "protocol.file.allow": "always",
    "protocol.packhorse.allow": "always",
    "protocol.s3.allow": "always",
    "safe.bareRepository": "explicit",
  };
  for (const [name, value] of Object.entries(settings)) await user.git("config", "--global", name, value);
  const shell = user.withEnv({ GIT_ATTR_SOURCE: "HEAD", GIT_DEFAULT_HASH: "sha256", GIT_TRACE: "1" });
  const copy = await box.store(ANY_KIND);
  for (const args of [
    ["verify", store.url],
    ["restore", store.url, first, "side"],
    ["gc", store.url],
    ["repair", store.url],
    ["migrate", store.url, copy.url],
    ["migrate", bare.dir, (await box.store(ANY_KIND)).url],
    ["verify", copy.url],
  ]) {
    await shell.git("packhorse", ...args);
  }
  expect(await repo.remoteRefs(copy.url)).toEqual({ HEAD: tip, "refs/heads/main": tip, "refs/heads/side": first });
  expect(existsSync(ran)).toBe(false);
});

test("Repository.init makes a bare repository under safe.bareRepository=explicit", async () => {
  const user = await box.user("careful", { key: false });
  await user.git("config", "--global", "safe.bareRepository", "explicit");
  const repository = await Repository.init(box.path(), { bare: true, env: user.env });
  expect((await repository.run(["rev-parse", "--is-bare-repository"])).stdout).toBe("true\n");
});

test("a clone takes the vault's object format and the user's ref format, whatever the defaults", async () => {
  const { world } = await startedWorld(box, owner, { commits: 3 });
  const user = owner.withEnv({ GIT_DEFAULT_HASH: "sha256", GIT_DEFAULT_REF_FORMAT: "reftable" });
  const clone = await user.clone(world.store.url, "--depth=1");
  expect(existsSync(`${clone.dir}/.git/reftable`)).toBe(await gitIsAtLeast(owner, "2.45"));
  await clone.git("fetch", "--deepen=1");
  const id = await clone.commit();
  await clone.write(".git/worktrees/desktop.ini", "");
  await clone.git("push", "origin", "HEAD");
  await clone.git("fetch", "--refetch", "--unshallow");
  await clone.git("packhorse", "gc", "origin");
  expect(await clone.remoteRefs()).toHaveProperty("HEAD", id);
  await clone.fsck();
});

test("core.useReplaceRefs and grafts hide no history from a push", async () => {
  const { world, repo, ids } = await startedWorld(box, owner);
  const [, middle, , tip] = await repo.commits(4);
  await repo.ours.git("config", "core.useReplaceRefs", "true");
  await repo.ours.git("replace", "--graft", tip, middle);
  await repo.ours.write(".git/info/grafts", `${middle} ${ids[0]}\n`);
  await repo.ours.git("push");
  expect(await (await owner.clone(world.store.url)).git("rev-list", "--count", "HEAD")).toBe("5");
});

test("GIT_CONFIG, which only git config reads, hides no setting", async () => {
  const { repo } = await startedWorld(box, owner);
  await repo.ours.git("config", "packhorse.timeout", "soon");
  const shell = repo.ours.withEnv({ GIT_CONFIG: await owner.write("empty-config", "") });
  expect((await shell.tryGit("fetch")).stderr).toMatch(/INVALID_SETTING/);
});
