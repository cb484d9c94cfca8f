// Follows docs/writing-a-protocol.md from top to bottom, with the packed tarball installed as the README says.
import { readFile } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { expect, test } from "vitest";
import { ROOT } from "../../scripts/root.mjs";
import { sandbox, serve } from "../support/index.js";
import { npm, pack } from "../support/install.js";
import { certificateAuthority, startTlsFront } from "../support/tls.mjs";

const box = await sandbox();
const prefix = box.path("prefix");
await npm(box.dir, "install", "--global", "--prefix", prefix, await pack(box));
const user = await box.user();
const PATH = [join(prefix, "bin"), user.env.PATH.replace(box.bin + delimiter, ""), join(ROOT, "node_modules/.bin")];
const owner = user.withEnv({ PATH: PATH.join(delimiter), npm_config_prefix: prefix, npm_config_offline: "true" });
const [folder, repo] = [owner.repo(box.path("plugin")), await owner.init()];
const id = await repo.commit();

const guide = await readFile(join(prefix, "lib/node_modules/git-packhorse/docs/writing-a-protocol.md"), "utf8");
const snippets = Array.from(guide.matchAll(/^```(\w*)\n(.*?)^```$/gms), ([, language, code]) => ({ language, code }));

test("every file is saved and every command works, up to a push through the installed plug-in", async () => {
  let printed = "";
  for (const { language, code } of snippets) {
    if (language === "sh") {
      const result = await (code.startsWith("git push") ? repo : folder).run("sh", ["-ec", code]);
      expect(result.code, code + result.stdout + result.stderr).toBe(0);
      printed += result.stdout + result.stderr;
    } else await folder.write(language === "json" ? "package.json" : /^\/\/ (\w+\.ts)\n/.exec(code)[1], code);
  }
  expect(printed).toMatch(/pass \d\d\n. fail 0\n.*\n. skipped 9\n/);
  expect(printed).toMatch(/new branch\] +main -> main/);
  await folder.output("tsc", ["--strict", "--skipLibCheck", "--module", "nodenext", "--target", "es2022", "web.ts"]);
  expect(await repo.output("node", [join(folder.dir, "push.js")])).toBe("OK");
});

test("the protocol for bundles on the web serves a clone", async () => {
  const { bytes } = await repo.run("git", ["bundle", "create", "-", "--all"]);
  const authority = certificateAuthority();
  const server = await serve((_, response) => response.end(bytes));
  const front = await startTlsFront(server.port, authority.issue());
  const trusting = owner.withEnv({ NODE_EXTRA_CA_CERTS: await owner.write("authority.pem", authority.cert) });
  try {
    await trusting.git("config", "--global", "--add", "packhorse.plugin", join(folder.dir, "web.js"));
    const clone = await trusting.clone(`packhorse::web-bundle://127.0.0.1:${front.port}/project.bundle`);
    expect(await clone.rev("HEAD")).toBe(id);
  } finally {
    await Promise.all([front.close(), server.close()]);
  }
});
