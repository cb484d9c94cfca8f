// The guides' examples and the example plug-in, from the packed tarball.
import { cp, readFile } from "node:fs/promises";
import { basename, delimiter, join } from "node:path";
import { afterAll, describe, expect, test } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { addFiles, expectFiles, lfsRepo, lfsUser } from "../lfs/support.js";
import { httpBackend, postgres } from "../sdk/servers.js";
import { sandbox } from "../support/index.js";
import { npm, pack, projectWith } from "../support/install.js";

const box = await sandbox();
const plugin = box.path("plugin");
await cp(join(ROOT, "examples/postgres"), plugin, { recursive: true });
const installed = await projectWith(box, await pack(box), join(plugin, await npm(plugin, "pack", "--silent")));
const user = await box.user();
const owner = user.withEnv({ PATH: user.env.PATH.replace(box.bin + delimiter, installed.bin + delimiter) });
const project = owner.repo(installed.dir);

describe("the guides", async () => {
  const examples = [];
  for (const guide of ["sdk", "writing-a-protocol", "jgit", "upkeep-api"]) {
    const text = await readFile(join(installed.dir, `node_modules/git-packhorse/docs/${guide}.md`), "utf8");
    for (const [index, [, code]] of [...text.matchAll(/^```ts\n(.*?)^```$/gms)].entries()) {
      const name = /^\/\/ (\w+)\.ts\n/.exec(code)?.[1] ?? `${guide}-${index + 1}`;
      examples.push({
        name,
        code,
        prints: Array.from(code.matchAll(/\/\/ prints: (.*)/g), ([, line]) => `${line}\n`).join(""),
      });
      await project.write(`${name}.ts`, code);
    }
  }
  const flags = ["--strict", "--module", "nodenext", "--target", "es2022"];
  await project.output(join(ROOT, "node_modules/.bin/tsc"), [...flags, ...examples.map(({ name }) => `${name}.ts`)]);
  const http = await httpBackend(owner, box.dir);
  afterAll(http.close);

  async function served() {
    const source = await owner.init();
    await source.commit();
    await source.git("config", "uploadpack.allowFilter", "true");
    return { source, url: `${http.url}/${basename(source.dir)}` };
  }

  test.each(examples)("$name runs in a clone, and prints what it says", async ({ name, code, prints }) => {
    const { url } = await served();
    const clone = await owner.clone(url);
    const result = await clone.run("node", [join(installed.dir, `${name}.js`), url, (await box.store("s3")).uri]);
    const stdout = code.includes('"node:test"') ? expect.stringMatching(/pass \d\d\n. fail 0\n/) : prints;
    expect(result, result.stdout).toMatchObject({ code: 0, stdout, stderr: "" });
  });

  test("the first one mirrors an http server into an encrypted bucket, as JavaScript, in under 15 lines", async () => {
    const [{ source, url }, store] = [await served(), await box.store("s3")];
    expect(examples[0].code.split("\n").length).toBeLessThan(15);
    await project.write("mirror.mjs", examples[0].code);
    await source.git("branch", "doomed");
    await source.git("switch", "--create", "trunk");
    for (const change of [
      ["tag", "-a", "-m", "v1", "v1"],
      ["branch", "-D", "doomed"],
    ]) {
      await source.commit();
      await source.git(...change);
      expect(await project.output("node", ["mirror.mjs", url, store.uri])).toBe("mirrored");
      expect(await owner.git("ls-remote", "--symref", store.url)).toBe(await owner.git("ls-remote", "--symref", url));
    }
    await (await owner.clone(store.url)).fsck();
    for (const path of await store.list()) expect(String(await store.read(path))).not.toMatch(/trunk|git bundle/);
  });
});

describe("the PostgreSQL plug-in", async () => {
  const server = await postgres();
  afterAll(server.close);
  server.sql(await readFile(join(plugin, "schema.sql")));
  await owner.git("config", "--global", "packhorse.plugin", "packhorse-postgres");

  test("has under 100 lines", async () => {
    expect((await readFile(join(plugin, "index.js"), "utf8")).split("\n").length).toBeLessThan(100);
  });

  test("is discovered, and passes both suites", async () => {
    await project.write(
      "conformance.js",
      `import { discoverProtocols, URIish } from "git-packhorse";
       import { databaseConformance, transportConformance } from "git-packhorse/testing";
       import { PostgresDatabase } from "packhorse-postgres";
       await discoverProtocols();
       const base = process.argv[2];
       const place = async () => base + "/" + crypto.randomUUID();
       const openDatabase = async (name) => new PostgresDatabase(URIish.parse(base + "/" + name));
       for (const suite of [databaseConformance({ openDatabase }), transportConformance({ createRemote: place, missingRemote: place })]) {
         const { passed, failed, unsupported } = await suite.run();
         console.log(passed.length > 0, failed, unsupported);
       }`,
    );
    expect(await project.output("node", ["conformance.js", server.url])).toBe("true [] []\ntrue [] []");
  });

  test("serves git, encrypted, and loses none of several pushes at once", async () => {
    const [url, source] = [`packhorse::${server.url}/team/project`, await owner.init()];
    await source.commit();
    await source.git("push", url, "main");
    const clones = await Promise.all([0, 1, 2].map(() => owner.clone(url)));
    const ids = await Promise.all(clones.map((clone) => clone.commit()));
    const pushes = await Promise.all(
      clones.map((clone, index) => clone.tryGit("push", "origin", "main", `main:own-${index}`)),
    );
    const winners = ids.filter((_, index) => pushes[index].code === 0);
    const clone = await owner.clone(url, "--bare");
    expect(winners).toEqual([await clone.rev("main")]);
    expect(Object.values(await clone.refs("refs/heads/own-*"))).toEqual(ids);
    await clone.fsck();
    await clone.git("packhorse", "verify", "origin");
    const stored = server.sql("SELECT key, encode(content, 'escape') FROM packhorse_files WHERE key LIKE 'team/%'");
    expect(stored).toContain("team/project/manifest");
    expect(stored).not.toMatch(/refs\/heads|git bundle/);
  });

  const large = (await lfsUser(box, "large")).withEnv({ PATH: owner.env.PATH });
  test("carries Git LFS files", async () => {
    await large.git("config", "--global", "packhorse.plugin", "packhorse-postgres");
    const url = `packhorse::${server.url}/lfs/project`;
    const repo = await lfsRepo(large, url);
    const files = await addFiles(repo);
    await repo.git("push", "origin", "main");
    await expectFiles(await large.clone(url), files);
  });

  test("explains a database that does not exist", async () => {
    const { stderr } = await owner.tryGit("ls-remote", `packhorse::${server.url.replace("@", ":hunter2@")}x/project`);
    expect(stderr).toMatch(/^packhorse: .*does not exist.*STORE_FAILED/);
    expect(stderr).not.toContain("hunter2");
  });
});
