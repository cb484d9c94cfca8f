// Real servers on loopback. Each serves the repositories below `root`, and ends with the sandbox.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdirSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { userInfo } from "node:os";
import { vi } from "vitest";
import { freePort, serve } from "../support/index.js";

const isRoot = process.getuid() === 0;
const PATIENT = { timeout: 120_000, interval: 100 };

async function listening(port, daemon) {
  const ended = daemon.then(({ stderr }) => Promise.reject(new Error(`The server ended: ${stderr}`)));
  const probe = async () => {
    const socket = connect(port, "127.0.0.1");
    await once(socket, "connect").finally(() => socket.destroy());
  };
  await Promise.race([vi.waitFor(probe, PATIENT), ended]);
}

/** `git http-backend` behind a small CGI host. With `login` (USER:PASSWORD) it asks for that. */
export function httpBackend(host, root, { login, onRequest } = {}) {
  return serve(async (request, response) => {
    await onRequest?.(request);
    if (login && request.headers.authorization !== `Basic ${btoa(login)}`) {
      return response.writeHead(401, { "www-authenticate": 'Basic realm="git"' }).end();
    }
    const [path, query = ""] = request.url.split("?");
    const env = {
      GIT_PROJECT_ROOT: root,
      GIT_HTTP_EXPORT_ALL: "1",
      GIT_PROTOCOL: request.headers["git-protocol"],
      HTTP_CONTENT_ENCODING: request.headers["content-encoding"],
      CONTENT_TYPE: request.headers["content-type"],
      REQUEST_METHOD: request.method,
      PATH_INFO: path,
      QUERY_STRING: query,
      REMOTE_USER: "member",
    };
    const { bytes } = await host.run("git", ["http-backend"], { env, input: Buffer.concat(await request.toArray()) });
    const end = bytes.indexOf("\r\n\r\n");
    const lines = bytes.toString("latin1", 0, end).split("\r\n");
    const { Status = "200", ...headers } = Object.fromEntries(lines.map((line) => line.split(": ")));
    response.writeHead(Number.parseInt(Status, 10), headers).end(bytes.subarray(end + 4));
  });
}

export async function gitDaemon(host, root) {
  const port = await freePort();
  const flags = [
    "--listen=127.0.0.1",
    `--port=${port}`,
    "--export-all",
    "--enable=receive-pack",
    `--base-path=${root}`,
  ];
  await listening(port, host.run("git", ["daemon", ...flags]));
  return { url: `git://127.0.0.1:${port}` };
}

/** Lets `client` in with a new key, through an ssh config of its own in which the server is `box`. */
export async function sshd(host, client) {
  const port = await freePort();
  const [hostKey, key] = [`${host.dir}/host-key`, `${client.dir}/key`];
  for (const file of [hostKey, key]) await host.output("ssh-keygen", ["-q", "-t", "ed25519", "-N", "", "-f", file]);
  // Debian's service makes this folder when it starts.
  if (isRoot) mkdirSync("/run/sshd", { recursive: true, mode: 0o755 });
  const settings = `ListenAddress 127.0.0.1:${port}\nHostKey ${hostKey}\nAuthorizedKeysFile ${key}.pub\nStrictModes no
    PidFile none\nPasswordAuthentication no\nKbdInteractiveAuthentication no\nPermitUserRC no\nAcceptEnv GIT_PROTOCOL
    SetEnv HOME=${host.dir} GIT_CONFIG_NOSYSTEM=1\n`;
  await listening(port, host.run("/usr/sbin/sshd", ["-D", "-e", "-f", await host.write("sshd_config", settings)]));
  const config = await client.write(
    "ssh_config",
    `HostName 127.0.0.1\nPort ${port}\nUser ${userInfo().username}\nIdentityFile ${key}\nIdentitiesOnly yes\nBatchMode yes
     UserKnownHostsFile ${client.dir}/known_hosts\nStrictHostKeyChecking accept-new\nLogLevel ERROR\nKexAlgorithms curve25519-sha256\n`,
  );
  await client.git("config", "--global", "core.sshCommand", `ssh -F ${config}`);
  return { url: `ssh://127.0.0.1:${port}` };
}

/** A new PostgreSQL cluster with the user `member`. It refuses to run as root. */
export async function postgres() {
  const versions = "/usr/lib/postgresql";
  const bin = readdirSync(versions)
    .map((version) => `${versions}/${version}/bin`)
    .findLast((folder) => existsSync(`${folder}/initdb`));
  const idOf = (flag) => Number(execFileSync("id", [flag, "postgres"]));
  const dir = mkdtempSync("/tmp/packhorse-postgres-");
  const as = { cwd: dir, ...(isRoot && { uid: idOf("-u"), gid: idOf("-g") }) };
  if (isRoot) chownSync(dir, as.uid, as.gid);
  execFileSync(`${bin}/initdb`, ["--no-sync", "--auth=trust", "--encoding=UTF8", "--username=member", dir], as);
  const port = await freePort();
  const server = spawn(`${bin}/postgres`, ["-D", dir, "-h", "127.0.0.1", "-p", `${port}`, "-k", "", "-F"], {
    ...as,
    stdio: "ignore",
  });
  const url = `postgres://member@127.0.0.1:${port}/postgres`;
  const sql = (input) =>
    String(execFileSync(`${bin}/psql`, ["-XAtq", "-v", "ON_ERROR_STOP=1", url], { input, stdio: "pipe" }));
  const exited = once(server, "exit");
  const close = async () => {
    server.kill("SIGQUIT");
    await exited;
    rmSync(dir, { recursive: true, force: true });
  };
  await vi.waitFor(() => sql("SELECT 1"), PATIENT).catch((error) => close().then(() => Promise.reject(error)));
  return { url, sql, close };
}
