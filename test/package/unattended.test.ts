// What docs/unattended.md advises, from the installed package.
import { mkdir, readFile, symlink } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { pack, projectWith } from "../support/install.js";
import { Repo } from "../support/shell.mjs";

const box = await sandbox();
const installed = await projectWith(box, await pack(box));
const user = await box.user();
const owner = user.withEnv({ PATH: user.env.PATH.replace(box.bin, installed.bin) });
const [source, store] = [await owner.init(), await box.store("s3", { prefix: "project" })];
await source.commit("a package", {
  "package.json": JSON.stringify({ name: "private", version: "1.0.0" }),
  "index.js": "// secret\n",
});
await source.git("remote", "add", "origin", store.url);
await source.git("push", "origin", "main");

test("npm installs from a vault through insteadOf", async () => {
  // A loopback address stands for the vault, so that a rule that failed would reach no other host.
  const alias = "https://127.0.0.1:1/";
  await owner.git("config", "--global", `url.s3://${store.bucket}/.insteadOf`, alias);
  const project = owner.repo(box.path("project"));
  await project.write("package.json", "{}");
  const offline = ["--no-audit", "--no-fund", "--no-update-notifier"];
  await project.output("npm", ["install", ...offline, `git+${alias}project`]);
  expect(await readFile(join(project.dir, "node_modules/private/index.js"), "utf8")).toBe("// secret\n");
});

test("a job with a bare environment pushes, once the commands are linked and the settings are in files", async () => {
  const bin = box.path("bin");
  await mkdir(bin);
  const link = async (name) =>
    symlink(await owner.output("sh", ["-c", 'command -v "$1"', "sh", name]), join(bin, name));
  const job = new Repo(source.dir, { HOME: owner.dir, PATH: bin, AWS_EC2_METADATA_DISABLED: "true" });
  const push = () => job.tryGit("push", "--quiet", "origin", "main");
  const id = await source.commit();

  await link("git");
  expect((await push()).stderr).toContain("'remote-s3' is not a git command");
  await link("git-remote-s3");
  expect((await push()).stderr).toMatch(/env: .node.: No such file or directory/);
  await link("node");

  const { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_ENDPOINT_URL } = owner.env;
  const keys = `aws_access_key_id = ${AWS_ACCESS_KEY_ID}\naws_secret_access_key = ${AWS_SECRET_ACCESS_KEY}\n`;
  await owner.write(".aws/credentials", `[backups]\n${keys}`);
  const keyFile = await owner.write("job.asc", await owner.secretKey());
  for (const [key, value] of Object.entries({ endpoint: AWS_ENDPOINT_URL, profile: "backups", keyFile }))
    await source.git("config", `remote.origin.${key}`, value);
  expect(await push()).toMatchObject({ code: 0, stderr: "" });
  expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(id);
});
