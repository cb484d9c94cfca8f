import { readdir, readFile } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { describe, expect, test } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { sandbox } from "../support/index.js";
import { copyCheckout, npm, pack, projectWith } from "../support/install.js";

const LTS = "24";

const box = await sandbox();
const owner = await box.user();
const tarball = await pack(box);
const manifest = JSON.parse(await readFile(join(ROOT, "package.json"), "utf8"));

/** The owner, with `folders` on the PATH in place of the commands built for the tests. */
function using(...folders) {
  const rest = owner.env.PATH.split(delimiter).filter((folder) => folder !== box.bin);
  return owner.withEnv({ PATH: [...folders, ...rest].join(delimiter) });
}

async function expectCommandsWork(user, bin) {
  expect(await readdir(bin)).toEqual(expect.arrayContaining(Object.keys(manifest.bin)));
  expect(await user.output("git-packhorse", ["--version"])).toContain(manifest.version);
  expect(await user.git("packhorse", "protocols")).toContain("amazon-s3");
  const repo = await user.init();
  const id = await repo.commit();
  for (const kind of ["s3", "dir"]) {
    const { url } = await box.store(kind);
    expect(await repo.tryGit("push", "--quiet", url, "main")).toMatchObject({ code: 0, stderr: "" });
    const clone = await user.clone(url);
    expect(await clone.rev("HEAD")).toBe(id);
    await clone.fsck();
  }
}

async function expectLibraryWorks(user, dir) {
  const [project, source, store] = [user.repo(dir), await user.init(), await box.store("s3")];
  await source.commit();
  await project.write(
    "use.ts",
    `import { Repository, Transport } from "git-packhorse";
     import * as testing from "git-packhorse/testing";
     const transport: Transport = await Transport.open(await Repository.open(process.argv[2]), process.argv[3]);
     const { updates } = await transport.push(["main"]);
     await transport.close();
     // @ts-expect-error: the types are real ones, not "any"
     updates.nonesuch;
     // @ts-expect-error
     testing.nonesuch;
     console.log(updates[0].status, Object.keys(testing).length > 0);`,
  );
  const options = ["--strict", "--module", "nodenext", "--target", "es2022", "--types", "node"];
  await project.output(join(ROOT, "node_modules/.bin/tsc"), [...options, "use.ts"]);
  const result = await project.run("node", ["use.js", source.dir, store.uri]);
  expect(result).toMatchObject({ code: 0, stdout: "OK true\n", stderr: "" });
}

describe("the tarball", async () => {
  const project = await projectWith(box, tarball);

  test("holds what the package promises, and its notices", async () => {
    const files = (await owner.output("tar", ["-tzf", tarball])).replaceAll(/^package\//gm, "").split("\n");
    const promised = [
      "LICENSE",
      "README.md",
      "SECURITY.md",
      "scripts/recover.sh",
      ...manifest.man,
      ...Object.values(manifest.bin),
    ];
    expect(files).toEqual(expect.arrayContaining(promised));
    expect(files.filter((file) => /^(src|test)\//.test(file))).toEqual([]);
    const notices = await readFile(
      join(project.dir, "node_modules/git-packhorse/dist/bin/THIRD-PARTY-NOTICES.txt"),
      "utf8",
    );
    for (const name of ["@aws-sdk/client-s3", "commander", "zod"]) expect(notices).toContain(`\n${name} `);
  });

  test("works in a project, on this Node", async () => {
    await expectCommandsWork(using(project.bin), project.bin);
    await expectLibraryWorks(using(project.bin), project.dir);
  });

  test(`works in a project, on Node ${LTS}`, async () => {
    const node = owner.repo(box.path("node"));
    // That package fetches its binary with an install script.
    await node.write("package.json", JSON.stringify({ allowScripts: { node: true } }));
    await npm(node.dir, "install", `node@${LTS}`);
    const user = using(join(node.dir, "node_modules/node/bin"), project.bin);
    expect(await user.output("node", ["--version"])).toMatch(new RegExp(`^v${LTS}\\.`));
    await expectCommandsWork(user, project.bin);
    await expectLibraryWorks(user, project.dir);
  });

  test("works installed globally, with no install script", async () => {
    const prefix = box.path("prefix");
    await npm(box.dir, "install", "--global", "--ignore-scripts", "--prefix", prefix, tarball);
    await expectCommandsWork(using(join(prefix, "bin")), join(prefix, "bin"));
  });
});

describe("a fresh clone", () => {
  async function freshClone() {
    const checkout = owner.repo(await copyCheckout(box));
    await checkout.git("init");
    await checkout.commit("snapshot", {});
    return checkout;
  }

  test("installs from a git+file:// URL", async () => {
    const project = await projectWith(box, `git+file://${(await freshClone()).dir}`);
    await expectCommandsWork(using(project.bin), project.bin);
    await expectLibraryWorks(using(project.bin), project.dir);
  });

  test("tells whoever installs it globally from a git URL which flag that needs", async () => {
    // What npm sets while it prepares such a package.
    const env = { _PACOTE_NO_PREPARE_: "git+file:///checkout", npm_config_global: "true" };
    const prepare = (more) =>
      owner.run("node", [join(ROOT, "scripts/ensure-dependencies.mjs")], { env: { ...env, ...more } });
    expect(await prepare()).toMatchObject({ code: 1, stderr: expect.stringContaining("--global --install-links") });
    expect(await prepare({ npm_config_install_links: "true" })).toMatchObject({ code: 0, stderr: "" });
  });

  test("runs the demo with nothing installed, and leaves the repository named as it was", async () => {
    const [checkout, repo] = [await freshClone(), await owner.init()];
    await repo.commit("my own work");
    const before = await readdir(repo.dir, { recursive: true });
    expect(await npm(checkout.dir, "run", "demo", "--", repo.dir)).toMatch(/my own work.*bytes {2}manifest/s);
    expect(await readdir(repo.dir, { recursive: true })).toEqual(before);
  });
});
