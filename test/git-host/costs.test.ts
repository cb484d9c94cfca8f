// Beside a history of 20 MiB, the everyday commands cost a few connections and a few KiB.
import { randomBytes } from "node:crypto";
import { cp } from "node:fs/promises";
import { expect, test } from "vitest";
import { MERGE_RUN } from "../../src/layouts/vault/files/bundle/merge.js";
import { GitHostStore } from "../support/git-host-store.mjs";
import { push } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { startSshd } from "../support/sshd.mjs";
import { LOGIN, startHttpHost, startTap, withLogin } from "./hosts.js";

const box = await sandbox();
const owner = await box.user();
await owner.git("config", "--global", "core.compression", "0");
const sshd = await startSshd(box);
const ssh = await startTap(box, sshd.port);
await owner.git("config", "--global", "core.sshCommand", `${await sshd.admit(owner)} -p ${ssh.port}`);
const http = await startTap(box, (await startHttpHost(box, { login: LOGIN })).port);

// The third push from here merges the small bundles. A folder is the quickest place to make them in.
const folder = await box.store("dir");
const source = await owner.init();
await source.commit("large", { large: randomBytes(20 * 2 ** 20) });
await source.git("rm", "--quiet", "large");
await push(source, folder, { main: await source.commit() });
for (let count = 0; count < MERGE_RUN - 2; count++) await push(source, folder, { main: await source.commit() });
const template = await box.store("git");
await cp(folder.dir, `${template.dir}-files`, { recursive: true });
const byHand = owner.repo(`${template.dir}-files`);
await byHand.git("init", "--quiet");
await byHand.commit("Copy the folder", {});
await byHand.git("push", "--quiet", template.gitUrl, "HEAD:refs/heads/packhorse");

const WAYS = {
  "host:path": { line: ssh, base: `127.0.0.1:${box.dir}` },
  "ssh://": { line: ssh, base: `ssh://127.0.0.1${box.dir}` },
  "http://": { line: http, base: withLogin(http.url) },
};
const HOSTS = {
  "with filters": {},
  "without filters": { "uploadpack.allowFilter": false },
  "that bans blob:limit": { "uploadpackfilter.blob:limit.allow": false },
};

test.each([
  ["host:path", "with filters", 2],
  ["ssh://", "without filters", 2],
  ["http://", "with filters", 2],
  ["http://", "without filters", 2],
  ["ssh://", "with filters", 0],
  ["http://", "that bans blob:limit", 2],
])("%s to a host %s, in protocol version %i", async (way, kind, version) => {
  const { line, base } = WAYS[way];
  const store = await GitHostStore.create(box, { base, config: HOSTS[kind] });
  await cp(`${template.dir}/objects`, `${store.dir}/objects`, { recursive: true });
  store.git(["update-ref", "refs/heads/packhorse", template.tip()]);
  const writer = await owner.clone(store.url, `--config=protocol.version=${version}`);
  const reader = owner.repo(box.path("reader"));
  await cp(writer.dir, reader.dir, { recursive: true });
  const costs = async (name, most, repo, ...args) => {
    const { connections, bytes } = await line.during(() => repo.git(...args));
    expect.soft(connections, name).toBeGreaterThan(0);
    expect.soft(connections, name).toBeLessThanOrEqual(most);
    expect.soft(bytes.length, name).toBeLessThan(64 * 1024);
  };

  const first = await writer.commit();
  await costs("a push", 3, writer, "push");
  await costs("its fetch", 2, reader, "fetch");
  expect(await reader.rev("origin/main")).toBe(first);
  await costs("a fetch of nothing", 1, reader, "fetch");

  const side = await reader.commit();
  await writer.commit();
  await costs("a second push", 3, writer, "push");
  const parts = (await store.list("objects/")).length;
  await costs("a push that merges, from a clone that is behind", 3, reader, "push", "origin", "main:side");
  expect((await store.list("objects/")).length, "its own part and the merged one").toBe(parts + 2);
  await costs("the fetch of that", 2, writer, "fetch");
  expect(await writer.rev("origin/side")).toBe(side);
});
