import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { partsOf, published, pushCommit, report } from "./setup.js";

const box = await sandbox();
const owner = await box.user();

test("status gives refs, members, size and what gc then frees", async () => {
  const { repo, store } = await published(box, owner);
  const { id } = await pushCommit(repo, store);
  await report(repo, "protect origin main");
  const sizes = await Promise.all((await partsOf(store)).map(async (path) => (await store.read(path)).length));
  const stray = `objects/bundle/1-${"0".repeat(32)}-0`;
  await store.write(stray, "12345");
  await store.backdate(stray, 2 * 24 * 60 * 60 * 1000);
  const status = await report(repo, "status origin");
  expect(status).toMatchObject({
    url: store.url,
    head: "refs/heads/main",
    refs: [{ name: "refs/heads/main", id, protected: true }],
    members: [{ fingerprint: owner.fingerprint, problem: null }],
    bytes: sizes[0] + sizes[1],
    gc: { mergesBundles: 2, deletesParts: 1, freesBytes: 5 },
  });
  const { stderr, stdout } = await repo.tryGit("packhorse", "gc", "origin", "--progress");
  expect(stderr).toMatch(/Deleting parts: 100% \(3\/3\), done/);
  expect(stdout).toMatch(/Rewrote 2 bundles .* as 1 bundle/);
  expect(await repo.git("packhorse", "status", "origin")).toMatch(/gc would: +do nothing/);
});

test("a remote is a name, a URL, a folder or an alias, from a subfolder or outside", async () => {
  const { repo, store } = await published(box, owner);
  await repo.write("sub/file", "");
  await repo.git("remote", "add", "near", `packhorse::../${store.dir.split("/").at(-1)}`);
  await repo.git("config", `url.${store.url}.insteadOf`, "backup:");
  const inside = owner.repo(`${repo.dir}/sub`);
  for (const [shell, remote] of [
    [inside, "near"],
    [inside, "backup:"],
    [owner, store.uri],
    [owner, store.dir],
  ]) {
    expect((await report(shell, `head ${remote}`)).head).toBe("refs/heads/main");
  }
});

test("wrong usage exits with 2, and what is no vault with 1", async () => {
  const repo = await owner.init();
  await repo.git("remote", "add", "plain", (await owner.init("--bare")).dir);
  for (const [args, code, message] of [
    ["", 2, /Usage: git packhorse/],
    ["stauts origin", 2, /Did you mean status/],
    ["gc", 2, /missing required argument/],
    ["gc origin", 2, /no remote named "origin"/],
    ["gc origin --expire=soon", 2, /number of days/],
    ["gc plain", 1, /ordinary git remote/],
    [`gc ${box.path("absent")}`, 1, /NO_REMOTE_REPOSITORY/],
    [`gc ${owner.dir}`, 1, /UNRECOGNIZED_LAYOUT/],
  ]) {
    const result = await repo.tryGit("packhorse", ...args.split(" ").filter(Boolean));
    expect(result, args).toMatchObject({ code, stdout: "", stderr: expect.stringMatching(message) });
  }
  expect(await repo.git("packhorse", "members", "add", "--help")).toMatch(/Examples:\n {2}git packhorse members add/);
});

test("fields and files of a later release survive upkeep, and its features stop gc and repair", async () => {
  const { repo, store } = await published(box, owner, "dir", { config: { "packhorse.gpg": "false" } });
  await pushCommit(repo, store);
  const read = async () => JSON.parse((await store.read("manifest")).toString().split("\n")[1]);
  const write = (manifest) => store.write("manifest", `packhorse manifest 1\n${JSON.stringify(manifest)}\n`);
  const before = await read();
  const file = { id: "a".repeat(32), kind: "lfs", sequence: 0, parts: [], oid: "later" };
  const refs = before.refs.map((ref) => ({ ...ref, note: "later" }));
  const displaced = [29, 31].map((days) => ({
    ...refs[0],
    reason: "forced",
    time: Math.floor(Date.now() / 1000) - days * 86400,
  }));
  await write({ ...before, later: 1, refs, displaced, files: [file, ...before.files] });
  await report(repo, "protect origin main");
  await report(repo, "gc origin");
  const after = await read();
  expect(after).toMatchObject({ later: 1, refs, displaced: [displaced[0]], files: [{ kind: "bundle" }, file] });

  await write({ ...after, features: { ...after.features, collect: ["lfs"] } });
  for (const command of ["gc", "repair"]) {
    expect((await report(repo, `${command} origin`, 1)).error.code).toBe("FORMAT_TOO_NEW");
  }
});

test("a plug-in with its own copy of the package is listed, and can be looked after", async () => {
  const { build } = await import("esbuild");
  const plugin = `${box.path("plugin")}.mjs`;
  const contents = `import { DirProtocol } from "./src/protocols/dir/protocol.ts";
    export class Shelf extends DirProtocol { getName() { return "Shelf"; } getSchemes() { return new Set(["shelf"]); } }`;
  const options = {
    bundle: true,
    format: "esm",
    platform: "node",
    target: "node20",
    external: ["openpgp", "simple-git"],
  };
  await build({ ...options, stdin: { contents, resolveDir: process.cwd() }, outfile: plugin });
  const repo = await owner.init();
  await repo.commit();
  await repo.git("config", "packhorse.plugin", plugin);
  await repo.git("config", "packhorse.gpg", "false");
  await repo.git("remote", "add", "origin", `packhorse::shelf://${box.path("shelf")}`);
  await repo.git("push", "origin", "main");
  const { protocols } = await report(repo, "protocols");
  expect(protocols.map(({ urls }) => urls[0])).toEqual(
    expect.arrayContaining(["packhorse::shelf://", "s3://", "packhorse::dir://"]),
  );
  expect((await report(repo, "verify origin")).checked.refs).toBe(1);
});
