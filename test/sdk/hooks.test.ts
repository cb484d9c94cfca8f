// Hooks and helper programs. Each result is compared with that of the git on the PATH, whatever its version.
import { mkdir, readFile, rm, symlink } from "node:fs/promises";
import { expect, test } from "vitest";
import { Repository, Transport } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { expectClean, fetchInto, pushFrom, via } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const HOOK = { mode: 0o755 };

async function pair() {
  const [local, server] = [await owner.init(), await owner.init("--bare")];
  await local.commit();
  await local.git("remote", "add", "origin", server.dir);
  return { local, server, log: box.path("log") };
}
const take = (log) =>
  readFile(log, "utf8").then(
    (text) => rm(log).then(() => text),
    () => "",
  );

test.each([
  ["refuses", "exit 1", "true"],
  ["agrees", "exit 0", "true"],
  ["is disabled", "exit 1", "false"],
])("a pre-push hook in config that %s counts as it does for git", async (_, ending, enabled) => {
  const { local, server, log } = await pair();
  const record = (name) => `{ echo ${name} "$@" "$PWD" "\${GIT_DIR-unset}"; cat; } >>${log}`;
  await local.write(".git/hooks/pre-push", record("folder"), HOOK);
  const settings = { event: "pre-push", command: `f() { ${record("config")}; ${ending}; }; f`, enabled };
  for (const [key, value] of Object.entries(settings)) await local.git("config", `hook.guard.${key}`, value);
  const { code } = await local.tryGit("push", "--dry-run", "origin", "main");
  const expected = await take(log);
  const { ok } = await pushFrom(local, "origin", ["main"]);
  expect([ok, await take(log)]).toEqual([code === 0, expected]);
  expect(await server.refs()).toEqual(ok ? await local.refs("refs/heads") : {});
  expectClean(local);
});

test("a hook in config hears only of the repository's own refs", async () => {
  const { local, log } = await pair();
  await local.git("config", "hook.watch.event", "reference-transaction");
  await local.git("config", "hook.watch.command", `cat >>${log}; :`);
  await pushFrom(local, "origin", ["main"]);
  const heard = await take(log);
  await local.git("update-ref", "refs/probe", "main");
  const names = new Set(heard.match(/refs\/.*/g));
  expect([...names]).toEqual((await take(log)) ? ["refs/remotes/origin/main"] : []);
});

test("the hook runs for a linked work tree, a bare repository and a work tree that lies elsewhere", async () => {
  const { local, server } = await pair();
  const [bare, linked, apart] = [await owner.clone(local.dir, "--bare"), box.path("linked"), box.path("apart")];
  await local.git("worktree", "add", "--detach", linked);
  await mkdir(apart);
  const hook = "git rev-parse --absolute-git-dir; exit 1";
  await Promise.all([local.write(".git/hooks/pre-push", hook, HOOK), bare.write("hooks/pre-push", hook, HOOK)]);
  const [before, env] = [process.cwd(), { ...owner.env, GIT_DIR: bare.dir, GIT_WORK_TREE: apart }];
  process.chdir(apart);
  for (const repository of [
    await Repository.open(linked, { env: owner.env }),
    await Repository.open(bare.dir, { env: owner.env }),
    await Repository.fromEnvironment({ env }).finally(() => process.chdir(before)),
  ]) {
    await using transport = await Transport.open(repository, server.dir);
    expect(await transport.push(["main"])).toMatchObject({ ok: false, messages: `${repository.gitDir}\n` });
  }
});

test("with only git on the PATH, paths, hooks and custom programs work", async () => {
  const { local, server } = await pair();
  const PATH = box.path("bin");
  await mkdir(PATH);
  await symlink(await owner.output("sh", ["-c", "command -v git"]), `${PATH}/git`);
  await local.write(".git/hooks/pre-push", "echo checked", HOOK);
  expect(await pushFrom(local.withEnv({ PATH }), "origin", ["main"])).toMatchObject({
    ok: true,
    messages: "checked\n",
  });
  const copy = (await owner.init("--bare")).withEnv({ PATH });
  await fetchInto(copy, server.dir, ["main:main"]);
  await via(copy, local.dir, (transport) => transport.fetch(["main:other"]), { uploadPack: "git upload-pack" });
  expect(await copy.rev("other")).toBe(await server.rev("main"));
});
