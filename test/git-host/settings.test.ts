// The user's settings that say how to reach a host apply to the carrier, and no others do.
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { via } from "../sdk/support.js";
import { startForwardProxy } from "../support/forward-proxy.mjs";
import { GitHostStore } from "../support/git-host-store.mjs";
import { sandbox } from "../support/index.js";
import { startSshd } from "../support/sshd.mjs";
import { beforeFirstPush, complaintOf, LOGIN, PASSWORD, startHttpHost, withLogin } from "./hosts.js";

const SCRIPT = { mode: 0o755 };
const box = await sandbox();
const owner = await box.user();
const http = await startHttpHost(box, { login: LOGIN });
const { store, repo: first } = await beforeFirstPush(box, owner, { base: withLogin(http.url) });
await first.git("push", "origin", "main");
const plainUrl = http.url + store.dir.slice(box.dir.length);
const refs = await first.remoteRefs();

/** Someone with the owner's key and a home of their own, whose global config ends with these lines. */
async function userWith(...lines) {
  const user = await box.user("owner", { key: false });
  user.env.GNUPGHOME = owner.env.GNUPGHOME;
  await user.write(".gitconfig", `${lines.join("\n")}\n`, { flag: "a" });
  return user;
}

async function repoOf(user, url, settings = {}) {
  const repo = await user.init();
  for (const [key, value] of Object.entries({ "remote.origin.url": url, ...settings }))
    await repo.git("config", key, value);
  return repo;
}

const helperFor = (password) => `!f() { echo username=member; echo password=${password}; }; f`;

describe("reaching the host", () => {
  test("a credential helper gives the password, and is told to keep it", async () => {
    const log = box.path("log");
    const helper = `!f() { echo $1 >>${log}; echo username=member; echo password=${PASSWORD}; }; f`;
    const repo = await repoOf(owner, `packhorse::${plainUrl}`, { [`credential.${http.url}.helper`]: helper });
    expect(await repo.remoteRefs()).toEqual(refs);
    expect(await readFile(log, "utf8")).toMatch(/^(?:get\n(?:store\n)+)+$/);
  });

  test("askpass is asked for the password of the URL's user", async () => {
    const askpass = await owner.write("askpass", `#!/bin/sh\necho ${PASSWORD}\n`, SCRIPT);
    const repo = await repoOf(owner, `packhorse::${withLogin(plainUrl, "member")}`, { "core.askPass": askpass });
    expect(await repo.remoteRefs()).toEqual(refs);
  });

  test("a helper from includeIf keeps its place before the general one", async () => {
    const included = await owner.write("work", `[credential]\nhelper = "${helperFor(PASSWORD)}"\n`);
    const general = `[credential]\nhelper = "${helperFor("wrong")}"`;
    const user = await userWith(`[includeIf "onbranch:main"]\npath = ${included}`, general);
    expect(await (await repoOf(user, `packhorse::${plainUrl}`)).remoteRefs()).toEqual(refs);
  });

  test("each header is sent as often as git sends it, wherever it is set", async () => {
    const header = (name) => `[http]\nextraHeader = X-From: ${name}\n`;
    const include = async (condition, name) =>
      `[includeIf "${condition}"]\npath = ${await owner.write(name, header(name))}`;
    const conditions = [await include("onbranch:main", "branch"), await include(`gitdir:${box.dir}/`, "folder")];
    const user = await userWith(conditions[0], header("global"), conditions[1]);
    const repo = await repoOf(user, store.url, { "http.extraHeader": "X-From: local" });
    for (const [given, expected] of [
      [["-c", "http.extraHeader=X-From: command"], "branch, global, folder, local, command"],
      [["-c", "http.extraHeader=", "-c", "http.extraHeader=X-From: only"], "only"],
    ]) {
      http.requests.length = 0;
      for (const remote of [store.gitUrl, "origin"]) await repo.git(...given, "ls-remote", remote);
      expect([...new Set(http.requests.map(({ headers }) => headers["x-from"]))]).toEqual([expected]);
    }
  });

  test("remote.NAME.proxy carries every request", async () => {
    const proxy = await startForwardProxy();
    box.closeLater(proxy);
    http.requests.length = 0;
    expect(await (await repoOf(owner, store.url, { "remote.origin.proxy": proxy.url })).remoteRefs()).toEqual(refs);
    expect(proxy.requests.length).toBe(http.requests.length);
  });

  test("insteadOf leads fetches to HTTP, and pushInsteadOf pushes to a host of the ssh config", async () => {
    const [user, sshd] = [await userWith(), await startSshd(box)];
    const command = await sshd.admit(user);
    await user.git("config", "--global", "core.sshCommand", "false");
    const host = await GitHostStore.create(box, { base: "forge:" });
    const repo = await repoOf(user, host.url, {
      "core.sshCommand": command,
      [`url.${withLogin(http.url)}.insteadOf`]: "forge:",
      [`url.alias:${box.dir}.pushInsteadOf`]: "forge:",
    });
    const id = await repo.commit();
    http.requests.length = 0;
    await repo.git("push", "origin", "main");
    expect(await repo.remoteRefs()).toMatchObject({ "refs/heads/main": id });
    expect(sshd.connections).toBe(1);
    expect(http.requests.filter(({ url }) => url.includes("receive-pack"))).toEqual([]);
  });

  test.each(["insteadOf", "pushInsteadOf"])("%s may not lead back to a vault", async (rule) => {
    const repo = await repoOf(owner, `packhorse::${plainUrl}`, { [`url.packhorse::${http.url}.${rule}`]: http.url });
    expect(await complaintOf(repo.tryGit("ls-remote", "origin"))).toMatch(/vault again.*Remove the rule/);
  });

  test("protocol.allow applies to the URL inside", async () => {
    const repo = await repoOf(owner, store.url, { "protocol.http.allow": "never" });
    http.requests.length = 0;
    expect(await complaintOf(repo.tryGit("fetch"))).toMatch(/transport 'http' not allowed.*protocol\.allow/);
    const limited = first.withEnv({ GIT_ALLOW_PROTOCOL: "packhorse:ssh" });
    expect(await complaintOf(limited.tryGit("fetch"))).toMatch(/transport 'http' not allowed/);
    expect(http.requests).toEqual([]);
  });

  test("a submodule needs leave for the helper, and for the URL inside as any other does", async () => {
    const parent = await owner.init();
    const add = (url, ...allowed) =>
      parent.tryGit(...allowed.flatMap((one) => ["-c", `protocol.${one}`]), "submodule", "add", url, "inner");
    expect(await complaintOf(add(store.url))).toContain("transport 'packhorse' not allowed");
    const local = add(`packhorse::file://${store.dir}`, "packhorse.allow=always", "file.allow=user");
    expect(await complaintOf(local)).toContain("transport 'file' not allowed");
    expect(await add(store.url, "packhorse.allow=always")).toMatchObject({ code: 0 });
    expect(await parent.rev(":inner")).toBe(refs.HEAD);
  });
});

test("hooks, signing, push options and the settings of fetch and gc stay off the carrier", async () => {
  const host = await GitHostStore.create(box, { base: withLogin(http.url) });
  const seen = box.path("seen");
  const hook = `#!/bin/sh\necho "$GIT_PUSH_OPTION_COUNT$GIT_PUSH_CERT" >>${seen}\n`;
  await owner.repo(host.dir).write("hooks/pre-receive", hook, SCRIPT);
  await first.git("push", host.gitUrl, "main:refs/tags/theirs");
  const accepts = { "receive.advertisePushOptions": "true", "receive.certNonceSeed": "seed" };
  for (const setting of Object.entries(accepts)) host.git(["config", ...setting]);

  const user = await userWith();
  const [writer, reader] = [await repoOf(user, host.url), await repoOf(user, host.url)];
  const id = await writer.commit();
  const mark = box.path("ran");
  const program = `#!/bin/sh\necho "$0 $*" >>${mark}\nexit 1\n`;
  const events = ["pre-push", "reference-transaction", "post-index-change", "pre-auto-gc", "pre-commit", "commit-msg"];
  for (const event of events) await user.write(`template/hooks/${event}`, program, SCRIPT);
  const trap = await user.write("trap", program, SCRIPT);
  const settings = [
    `[core]\nhooksPath = ${user.dir}/template/hooks\nfsmonitor = ${trap}\nautocrlf = true`,
    `attributesFile = ${await user.write("attributes", "* text filter=lfs\n")}`,
    `[filter "lfs"]\nclean = ${trap}\nsmudge = ${trap}\nrequired = true`,
    `[hook "mine"]\ncommand = ${trap}\n${events.map((event) => `event = ${event}`).join("\n")}`,
    `[init]\ntemplateDir = ${user.dir}/template`,
    `[commit]\ngpgSign = true\n[gpg]\nformat = x509\n[gpg "x509"]\nprogram = ${trap}`,
    "[push]\ngpgSign = true\npushOption = private\nfollowTags = true\nnegotiate = true\nrecurseSubmodules = only",
    "[fetch]\nprune = true\npruneTags = true\nall = true\nfsckObjects = true\nwriteCommitGraph = true",
    `negotiationAlgorithm = noop\nbundleURI = ${http.url}/bundle`,
    "[gc]\nauto = 1\nautoPackLimit = 1\n[maintenance]\nauto = true\n[color]\nui = always",
  ];
  await user.write(".gitconfig", `${settings.join("\n")}\n`, { flag: "a" });

  // Through connections, so that whatever runs has run for the carrier, and not for the user's own push or fetch.
  const trace = box.path("trace");
  const request = { remoteName: "refs/heads/main", newObjectId: id };
  await via(writer, "origin", async (transport) => (await transport.openPush()).push([request]));
  const list = async (transport) => (await transport.openFetch()).getRefs();
  const listed = await via(reader.withEnv({ GIT_TRACE: trace, GIT_TRACE_PACKET: trace }), "origin", list);
  expect(listed).toContainEqual(expect.objectContaining({ name: "refs/heads/main", objectId: id }));
  expect(existsSync(mark) && (await readFile(mark, "utf8"))).toBe(false);
  expect(await readFile(seen, "utf8")).toMatch(/^(?:0?\n)+$/);
  expect(http.requests.map(({ url }) => url)).not.toContain("/bundle");
  const traced = await readFile(trace, "utf8");
  expect(traced).toContain("> want ");
  expect(traced).not.toMatch(new RegExp(`> want ${refs.HEAD}|git (?:gc|repack|commit-graph)`));
});
