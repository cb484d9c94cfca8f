// What must work on every supported git. CI also runs this file on the oldest, so it uses nothing newer.
import { delimiter } from "node:path";
import { expect, test } from "vitest";
import { Repository, Transport } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { ANY_KIND, startedWorld } from "./twins.js";

const box = await sandbox();
const owner = await box.user();

// The object format matters to git, and not to a server.
const OBJECT_FORMATS = ANY_KIND === "dir" ? ["sha1", "sha256"] : ["sha1"];

test.each(OBJECT_FORMATS)("push, clone, fetch and upkeep, with %s", async (objectFormat) => {
  const { world, repo, ids } = await startedWorld(box, owner, { commits: 3, objectFormat });
  const [clone, shallow] = [await world.clone(), await world.clone("--depth=1")];
  await repo.commit();
  await repo.git("tag", "--message=annotated", "v1");
  await repo.git("push", "--follow-tags", "origin", "HEAD", "main:side", "main:doomed");
  await repo.git("push", "--force-with-lease", "origin", `${ids[0]}:side`, ":doomed");
  await clone.git("pull", "--ff-only", "--prune");
  await shallow.git("fetch", "--deepen=1");
  await shallow.commit();
  await shallow.git("push", "origin", "HEAD:refs/heads/topic");
  await shallow.git("fetch", "--unshallow");
  await shallow.ours.fsck();
  for (const command of ["status", "doctor", "gc", "verify"]) await repo.ours.git("packhorse", command, "origin");
  await world.verify();

  const copy = await box.store("dir");
  await owner.git("packhorse", "migrate", world.urls[1], copy.url);
  expect(await owner.git("ls-remote", copy.url)).toBe(await owner.git("ls-remote", world.urls[1]));
});

test("the SDK fetches from a git server and pushes to it", async () => {
  const { world, ids } = await startedWorld(box, owner);
  const local = await Repository.init(box.path(), { bare: true, env: owner.env });
  await using transport = await Transport.open(local, world.urls[1]);
  await transport.fetch(["refs/heads/main:refs/heads/copy"]);
  await transport.push(["refs/heads/copy"]);
  expect(await world.bare.rev("copy")).toBe(ids[0]);
});

test("an older git is named as the cause", async () => {
  // The two things by which git 2.30 shows its age, and the variable that it does not know.
  const script = `#!/bin/sh
    PATH=\${PATH#*${delimiter}}
    unset GIT_CONFIG_COUNT
    case "$*" in
      version) echo git version 2.30.2 ;;
      *--path-format=absolute) git "$@" && echo --path-format=absolute ;;
      *) exec git "$@" ;;
    esac`;
  await owner.write("old/git", script, { mode: 0o755 });
  const repo = await owner.init();
  const old = repo.withEnv({ PATH: `${owner.dir}/old${delimiter}${owner.env.PATH}` });
  const message = "git 2.30.2 is too old. Install git 2.31 or later";
  const helper = await old.run("git-remote-packhorse", ["origin", "dir:///nowhere"], { env: { GIT_DIR: ".git" } });
  expect(helper).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
  const doctor = await old.run("git-packhorse", ["doctor"], { cwd: owner.dir });
  expect(doctor).toMatchObject({ code: 3, stdout: expect.stringContaining(`FAILED   git      ${message}`) });
  await expect(Repository.open(old.dir, { env: old.env })).rejects.toThrow(message);
  await using transport = await Transport.open(null, `${box.proxy.url}/repo.git`, { env: old.env });
  await expect(transport.openFetch()).rejects.toThrow(message);
});
