// Which ssh runs, what it is given, what its failures become, and that it ends.
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { inspect } from "node:util";
import { describe, expect, test, vi } from "vitest";
import { Transport } from "../../src/index.js";
import { processesOf } from "../sdk/support.js";
import { failureOf } from "../support/in-process.js";
import { freePort, sandbox } from "../support/index.js";
import { startSshd } from "../support/sshd.mjs";
import { databaseAt, pathsIn, SFTP_SERVER, tapped, textOf } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const store = await box.store("sftp");
const SCRIPT = { mode: 0o755 };

async function listAt(url, shell = owner, options = {}) {
  const database = await databaseAt(url, shell, options);
  return pathsIn(database).finally(() => database.close());
}

describe("the command", async () => {
  const log = box.path("arguments");
  const bin = box.path("bin with space");
  const user = await box.user("chooser", { key: false });
  await user.git("config", "--global", "--unset", "core.sshCommand");
  const script = `#!/bin/sh\necho "\${0##*/} $*" >${log}\nexec ${SFTP_SERVER}\n`;
  for (const name of ["ssh", "wrapper", "plink", "TortoisePlink.exe"]) await user.repo(bin).write(name, script, SCRIPT);
  const config = (key, value) => ({ GIT_CONFIG_COUNT: "1", GIT_CONFIG_KEY_0: key, GIT_CONFIG_VALUE_0: value });
  const run = async (env, url = "sftp://me@127.0.0.1:2222/nowhere") => {
    await listAt(url, user.withEnv({ PATH: `${bin}:${user.env.PATH}`, ...env }));
    return (await readFile(log, "utf8")).trim().replace(/(?: -o\S+)+/, " OPTIONS");
  };
  const OPENSSH = "OPTIONS -p 2222 -s -- me@127.0.0.1 sftp";
  const PLINK = "-P 2222 -s me@127.0.0.1 sftp";

  test.each([
    [{}, `ssh ${OPENSSH}`],
    [{ GIT_SSH: `${bin}/wrapper` }, `wrapper ${OPENSSH}`],
    [{ GIT_SSH: "plink", ...config("core.sshCommand", "wrapper -a") }, `wrapper -a ${OPENSSH}`],
    [{ GIT_SSH_COMMAND: "wrapper -b", ...config("core.sshCommand", "plink") }, `wrapper -b ${OPENSSH}`],
    [{ GIT_SSH_COMMAND: `"${bin}/plink" -c` }, `plink -c ${PLINK}`],
    [{ GIT_SSH: "TortoisePlink.exe" }, `TortoisePlink.exe -batch ${PLINK}`],
    [{ GIT_SSH: "wrapper", ...config("ssh.variant", "putty") }, `wrapper ${PLINK}`],
    [{ GIT_SSH: "plink", GIT_SSH_VARIANT: "ssh", ...config("ssh.variant", "putty") }, `plink ${OPENSSH}`],
  ])("is chosen as git chooses it: %#", async (env, expected) => {
    expect(await run(env)).toBe(expected);
  });

  test("gets an IPv6 address without brackets, and no port or user that the URL lacks", async () => {
    expect(await run({}, "sftp://[::1]/nowhere")).toBe("ssh OPTIONS -s -- ::1 sftp");
  });

  test("of the simple variant, or one that is missing, is named", async () => {
    await expect(run({ GIT_SSH_VARIANT: "simple" })).rejects.toMatchObject({ code: "NOT_SUPPORTED" });
    for (const env of [{ GIT_SSH: "nonesuch" }, { GIT_SSH_COMMAND: "nonesuch" }])
      await expect(run(env)).rejects.toThrow(/cannot be run \(.*nonesuch.*Install OpenSSH/);
  });
});

test.each([
  "sftp://-oProxyCommand=x/path",
  "sftp://%2Dv/path",
  "sftp://-v@127.0.0.1/path",
  "sftp://a%60b%60/path",
  "sftp://$(x)@127.0.0.1/path",
  "sftp://a%20b/path",
  "sftp://127.0.0.1/a/../b",
  "sftp://127.0.0.1/a%0Ab",
  "sftp://127.0.0.1/~other/path",
  "sftp://127.0.0.1",
  "sftp://me:hunter2@127.0.0.1/path",
  "packhorse::sftp://me:hunter2@127.0.0.1/path",
])("%s is refused before ssh runs, and no password shows", async (url) => {
  const mark = box.path("ran");
  const { env } = owner.withEnv({ GIT_SSH_COMMAND: `touch ${mark} #` });
  const error = await failureOf(Transport.open(null, url, { env }).then((transport) => transport.openFetch()));
  expect(error.code).toBe("INVALID_URI");
  expect(inspect(error)).not.toContain("hunter2");
  expect(existsSync(mark)).toBe(false);
});

describe("with a real sshd", () => {
  const failureAt = async (options) => {
    const server = await startSshd(box, options);
    const database = await databaseAt(`sftp://127.0.0.1:${server.port}${store.dir}`, owner);
    const [error] = [await failureOf(pathsIn(database)), await failureOf(database.open("file"))];
    await database.close();
    return { code: error.code, message: error.message, connections: server.connections };
  };

  test("a denied login has ssh's words, and is not tried twice", async () => {
    expect(await failureAt({ sftpOnly: true, settings: ["AuthorizedKeysFile none"] })).toEqual({
      code: "ACCESS_DENIED",
      message: expect.stringMatching(/Permission denied \(publickey\).*this works: sftp -P \d+ 127.0.0.1$/),
      connections: 1,
    });
  });

  test("a server without the subsystem is named", async () => {
    expect((await failureAt({})).message).toMatch(/does not offer SFTP \(subsystem request failed.*internal-sftp/);
  });

  test("a login script's text is quoted", async () => {
    const noisy = await owner.write(
      "noisy",
      `#!/bin/sh\nprintf 'Welcome\\033[2J home\\n'\nexec ${SFTP_SERVER}\n`,
      SCRIPT,
    );
    const { message } = await failureAt({ settings: [`Subsystem sftp ${noisy}`] });
    expect(message).toContain('printed "Welcome?[2J home" in place of starting SFTP');
  });

  test("an unknown host key and a closed port differ", async () => {
    const command = await owner.git("config", "core.sshCommand");
    const strict = owner.withEnv({
      GIT_SSH_COMMAND: `${command} -oStrictHostKeyChecking=yes -oUserKnownHostsFile=none`,
    });
    expect(await failureOf(listAt(store.uri, strict))).toMatchObject({
      code: "ACCESS_DENIED",
      message: expect.stringContaining("Host key verification failed"),
    });
    expect(await failureOf(listAt(`sftp://127.0.0.1:${await freePort()}/x`))).toMatchObject({
      code: "UNREACHABLE",
      message: expect.stringContaining("Connection refused"),
    });
  });

  test("a jump host, a prompt and a config that is meant for logins work, and /~/ is the home folder", async () => {
    const user = await box.user("jumper", { key: false });
    const config = await readFile(`${user.dir}/ssh_config`, "utf8");
    const asking = config.replace("BatchMode yes\n", "").replace("accept-new", "ask").replace("ERROR", "INFO");
    const alias = `Host nas\nProxyJump 127.0.0.1\nRequestTTY force\nRemoteCommand tmux\nHost *\n`;
    await user.write("ssh_config", alias + asking);
    const askPass = await user.write("ask", "#!/bin/sh\necho yes\n", SCRIPT);
    const warnings = [];
    const database = await databaseAt(
      "sftp://nas/~/vault",
      user.withEnv({ SSH_ASKPASS: askPass, SSH_ASKPASS_REQUIRE: "force" }),
      { monitor: { warning: (text) => warnings.push(text) } },
    );
    store.server.connections = 0;
    await database.writeFile("../file", Buffer.from("content"));
    await database.close();
    expect(await readFile(`${store.server.home}/vault/file`, "utf8")).toBe("content");
    expect(store.server.connections).toBe(2);
    expect(warnings.join()).toContain("ssh: Warning: Permanently added");
    await vi.waitFor(() => expect(processesOf(user)).toEqual([]), { timeout: 120_000 });
  });
});

test("a server that falls silent is given up after the timeout", async () => {
  const database = await databaseAt(store.uri, owner.withEnv(tapped({ stall: true })), { timeout: 0.3 });
  await expect(textOf(database, "file")).rejects.toMatchObject({ code: "TIMEOUT" });
  await database.close();
  expect(processesOf(owner)).toEqual([]);
});

test("a signal to the helper alone ends an ssh that is still logging in, with what that has started", async () => {
  const user = await box.user("interrupted", { key: false });
  const mark = box.path("helper");
  const running = user.withEnv({
    GIT_SSH_COMMAND: `sleep 600 & echo $PPID >${mark}.new; mv ${mark}.new ${mark}; wait #`,
  });
  const result = running.tryGit("ls-remote", store.url);
  await vi.waitUntil(() => existsSync(mark), { timeout: 120_000 });
  process.kill(Number(await readFile(mark, "utf8")), "SIGTERM");
  expect((await result).code).not.toBe(0);
  expect(processesOf(user)).toEqual([]);
});
