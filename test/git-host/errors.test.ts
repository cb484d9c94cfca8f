// Each way in which a host says no gives its own words and a remedy.
import { randomBytes } from "node:crypto";
import { existsSync, readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { ProtocolRegistry, Transport, TransportProtocol } from "../../src/index.js";
import { opened, pushFrom } from "../sdk/support.js";
import { GitHostStore } from "../support/git-host-store.mjs";
import { failureOf } from "../support/in-process.js";
import { freePort, sandbox } from "../support/index.js";
import { startSshd } from "../support/sshd.mjs";
import { beforeFirstPush, complaintOf, LOGIN, startHttpHost, withLogin } from "./hosts.js";

const MIB = 2 ** 20;
const box = await sandbox();
const owner = await box.user();
const sshd = await startSshd(box);
const sshCommand = await sshd.admit(owner);
const http = await startHttpHost(box, { login: LOGIN });
const overSsh = { base: `ssh://127.0.0.1${box.dir}` };
const repo = await owner.init();
await repo.commit();

/** Through the SDK, which costs less than git and its helper. */
const refusalOf = (url, from = repo) => failureOf(pushFrom(from, url, ["main"]));
const failure = (code, message) => ({ code, message: expect.stringMatching(message) });

describe("a host that cannot be used", async () => {
  const closed = await freePort();
  const stranger = await startSshd(box, { settings: ["PubkeyAuthentication no"] });
  const refusing = (words) => startSshd(box, { settings: [`ForceCommand echo "${words}" >&2; exit 1`] });
  const gitlab = await refusing("ERROR: The project you were looking for could not be found.");
  const unusual = await refusing("The archive is closed today.");

  test.each([
    ["a key that it does not know", `${stranger.url}/x`, "ACCESS_DENIED", /Permission denied.*your ssh key/],
    ["a wrong password", `${withLogin(http.url, "member:wrong")}/x`, "ACCESS_DENIED", /Authentication failed.*token/],
    ["no password", `${http.url}/x`, "ACCESS_DENIED", /could not read Username.*password/],
    ["no repository over ssh", `127.0.0.1:${box.dir}/x`, "STORE_NOT_FOUND", /not appear to be a git.*create the/],
    ["no repository over HTTP", `${withLogin(http.url)}/x`, "STORE_NOT_FOUND", /not found.*create the/],
    ["no repository on GitLab", `${gitlab.url}/x`, "STORE_NOT_FOUND", /could not be found.*create the/],
    ["no ssh server", `ssh://127.0.0.1:${closed}/x`, "UNREACHABLE", /Connection refused.*the network/],
    ["no web server", `http://127.0.0.1:${closed}/x`, "UNREACHABLE", /connect.*the network/],
    ["words of its own", `${unusual.url}/x`, "STORE_FAILED", /closed today.*git ls-remote/],
  ])("%s", async (_, url, code, message) => {
    expect(await refusalOf(`packhorse::${url}`)).toMatchObject(failure(code, message));
  });

  test("a banner is not taken for the cause", async () => {
    const banner = await owner.write("banner", "This system does not support guests: Permission denied to them.\n");
    const server = await startSshd(box, { settings: [`Banner ${banner}`] });
    const talkative = repo.withEnv({ GIT_SSH_COMMAND: `${sshCommand} -o LogLevel=INFO` });
    const error = await refusalOf(`packhorse::${server.url}${box.dir}/x`, talkative);
    expect(error).toMatchObject(failure("STORE_NOT_FOUND", /guests.*not appear to be a git/));
  });
});

describe("a login that may only read", () => {
  test("over ssh", async () => {
    const gate = await owner.write(
      "gate",
      'case "$SSH_ORIGINAL_COMMAND" in git-upload-pack*) exec git shell -c "$SSH_ORIGINAL_COMMAND";; esac\n' +
        'echo "ERROR: This key is for reading." >&2; exit 1\n',
    );
    const server = await startSshd(box, { settings: [`ForceCommand sh ${gate}`] });
    const store = await GitHostStore.create(box, { base: server.url + box.dir });
    expect(await refusalOf(store.url)).toMatchObject(failure("ACCESS_DENIED", /is for reading.*your login may push/));
  });

  test("over HTTP", async () => {
    const store = await GitHostStore.create(box, { base: withLogin(http.url), config: { "http.receivepack": false } });
    expect(await refusalOf(store.url)).toMatchObject(failure("ACCESS_DENIED", /403.*its rights/));
  });
});

describe("a hook that refuses", () => {
  async function withHook(script) {
    const store = await GitHostStore.create(box, overSsh);
    await owner.repo(store.dir).write("hooks/pre-receive", `#!/bin/sh\n${script}\nexit 1\n`, { mode: 0o755 });
    return store;
  }

  test("has its first and last words shown, without escape codes", async () => {
    const rules = 'for n in $(seq 200); do echo "Rule $n of the house is a long one"; echo; done';
    const store = await withHook(`printf '\\033[31mNo ticket\\033]0;title\\007\\n'; ${rules}; echo "Ask the desk"`);
    const said = await complaintOf(repo.tryGit("push", store.url, "main"));
    expect(said).toMatch(/No ticket.*Rule 1 .*Ask the desk.*hook declined.*allow your pushes to the branch packhorse/);
    expect(said).not.toMatch(/[^\P{Cc}\n]/u);
    expect(said.length).toBeLessThan(3000);
  });

  test("is asked once, and its words are not taken for git's", async () => {
    const words = "quota, too large, Permission denied, No space left, already exists, mismatched algorithms, HTTP 413";
    const log = box.path("log");
    const store = await withHook(`echo "${words}"; echo asked >>${log}`);
    const error = await refusalOf(store.url);
    expect(error).toMatchObject(failure("ACCESS_DENIED", `refused a push \\(${words}.*allow your pushes`));
    expect(readFileSync(log, "utf8")).toBe("asked\n");
  });
});

describe("a push over the host's limit", async () => {
  const large = await owner.init();
  await large.git("config", "core.compression", "0");
  const id = await large.commit("large", { large: randomBytes(3 * MIB) });
  const narrow = await startHttpHost(box, { maxBody: 2 * MIB });

  test.each([
    ["receive.maxInputSize", { ...overSsh, config: { "receive.maxInputSize": 2 * MIB } }, /exceeds maximum allowed/],
    ["HTTP 413", { base: narrow.url }, /413/],
  ])("%s names pushLimit, and lands with it", async (name, options, words) => {
    const [store, remote] = [await GitHostStore.create(box, options), name.replace(/\W/g, "")];
    await large.git("remote", "add", remote, store.url);
    const error = await refusalOf(remote, large);
    expect(error).toMatchObject(failure("STORE_FULL", words));
    expect(error.message).toContain(`git config remote.${remote}.pushLimit SIZE`);
    await large.git("config", `remote.${remote}.pushLimit`, "2m");
    await large.git("push", remote, "main");
    expect(await (await owner.clone(store.url, "--bare")).rev("main")).toBe(id);
  });

  test.each(["", "0", "-1", "1k", "1.5g", "much", "2t"])("pushLimit=%j is refused", async (value) => {
    const env = { GIT_CONFIG_COUNT: "1", GIT_CONFIG_KEY_0: "packhorse.pushLimit", GIT_CONFIG_VALUE_0: value };
    const error = await refusalOf(`packhorse::${http.url}/x`, repo.withEnv(env));
    expect(error).toMatchObject(failure("INVALID_SETTING", /packhorse.pushLimit must be a size of at least 1m/));
  });
});

test("a branch that is no vault is left alone by every command", async () => {
  const { store, repo } = await beforeFirstPush(box, owner);
  await repo.git("push", store.gitUrl, "main:packhorse");
  for (const args of [
    ["push", "--force", "origin", "main"],
    ["-c", "packhorse.layout=vault", "push", "--force", "origin", "main"],
    ["clone", store.url, box.path()],
    ["packhorse", "repair", "origin", "--accept-loss"],
    ["packhorse", "gc", "origin", "--expire=now"],
    ["packhorse", "doctor", "origin"],
  ])
    expect(await complaintOf(repo.tryGit(...args)), `${args}`).toMatch(/is no vault: it holds file-.*#BRANCH/s);
  expect(store.tip()).toBe(await repo.rev("main"));
});

test("a file named manifest does not make a branch a vault", async () => {
  const { store, repo } = await beforeFirstPush(box, owner);
  const other = await owner.init();
  const own = await other.commit(undefined, { manifest: "of something else\n", "objects/bundle/list": "" });
  await other.git("push", store.gitUrl, "main:packhorse");
  expect(await complaintOf(repo.tryGit("packhorse", "doctor", "origin"))).toMatch(/is no vault: it holds manifest/);
  expect(store.tip()).toBe(own);
});

describe("a bad URL runs nothing", async () => {
  const mark = box.path("ran");
  const watched = repo.withEnv({
    GIT_SSH_COMMAND: `touch ${mark}; false`,
    GIT_ALLOW_PROTOCOL: "packhorse:ssh:ext:fd:file",
  });
  const BRANCHES = ["", "-x", "a..b", "a b", "a:b", "*", "HEAD", "x.lock", "a/", "@{u}", "a%0Ab", "%zz", "refs/heads/"];

  test.each([
    ...["-oProxyCommand=false:x", "ssh://-oBatchMode/x", "ssh://%2DoBatchMode/x", "-me@127.0.0.1:x", "127.0.0.1:-x"],
    ...["[-oBatchMode]:x", `ext::touch ${mark}`, "fd::7", "packhorse::127.0.0.1:x", " ssh://127.0.0.1/x"],
    ...["dir:/x", "s3:/bucket/x", "sftp:/127.0.0.1/x", "ssh:/127.0.0.1/x", "https:/127.0.0.1/x", "ftp://127.0.0.1/x"],
    ...["ssh:///x", "ssh://127.0.0.1", "127.0.0.1:#branch"],
    ...BRANCHES.map((branch) => `ssh://127.0.0.1/x#${branch}`),
  ])("packhorse::%s", async (address) => {
    expect(await refusalOf(`packhorse::${address}`, watched)).toMatchObject({ code: "INVALID_URI" });
    expect(existsSync(mark)).toBe(false);
  });

  test("nor does it through git, though a good one would", async () => {
    expect(await complaintOf(watched.tryGit("ls-remote", `packhorse::ext::touch ${mark}`))).toContain("INVALID_URI");
    expect(existsSync(mark)).toBe(false);
    await complaintOf(watched.tryGit("ls-remote", "packhorse::127.0.0.1:x"));
    expect(existsSync(mark)).toBe(true);
  });
});

test("in the SDK only the prefix makes a vault, and a plug-in for plain servers never gets one", async () => {
  const store = await GitHostStore.create(box, { base: withLogin(http.url) });
  await pushFrom(repo, store.gitUrl, ["main"]);
  expect(await owner.repo(store.dir).refs()).toEqual({ "refs/heads/main": await repo.rev("main") });

  const registry = new ProtocolRegistry(Transport.getTransportProtocols());
  registry.register(
    new (class extends TransportProtocol {
      getName = () => "Mine";
      getSchemes = () => new Set(["", "http", "https", "ssh"]);
      getOptionalFields = () => new Set(["USER", "PASS", "HOST", "PORT"]);
      open = () => Promise.reject(new Error("The plug-in got it"));
    })(),
  );
  const local = await opened(repo);
  for (const url of ["https://127.0.0.1/x", "ssh://127.0.0.1/x", "127.0.0.1:x"]) {
    await expect(Transport.open(local, url, { registry })).rejects.toThrow("The plug-in got it");
    await (await Transport.open(local, `packhorse::${url}`, { registry })).close();
  }
  expect(await pushFrom(repo, store.url, ["main"])).toMatchObject({ ok: true });
  expect(await store.list()).toContain("manifest");
});
