// Real servers on loopback. Each serves the repositories below `root`, and ends with the sandbox.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { vi } from "vitest";
import { freePort, serve } from "../support/index.js";
import { programsOf } from "../support/programs.mjs";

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

/**
 * `git http-backend` behind a small CGI host. With `login` (USER:PASSWORD) it asks for that. It answers a request of
 * more than `maxBody` bytes as nginx does.
 */
export function httpBackend(host, root, { login, onRequest, maxBody = Infinity } = {}) {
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
    const input = Buffer.concat(await request.toArray());
    if (input.length > maxBody) return response.writeHead(413).end("<html>413 Request Entity Too Large</html>");
    const { bytes } = await host.run("git", ["http-backend"], { env, input });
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

/** It listens on loopback alone, and everything by which it would call out is off. */
const giteaSettings = (dir, port) => `
WORK_PATH = ${dir}
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = ${port}
ROOT_URL = http://127.0.0.1:${port}/
DISABLE_SSH = true
OFFLINE_MODE = true
LFS_START_SERVER = true
[database]
DB_TYPE = sqlite3
SQLITE_JOURNAL_MODE = WAL
[security]
INSTALL_LOCK = true
DISABLE_WEBHOOKS = true
PASSWORD_HASH_ALGO = pbkdf2_v1
[cron]
ENABLED = false
[cron.update_checker]
ENABLED = false
[mirror]
ENABLED = false
[repository]
DISABLE_MIGRATIONS = true
[picture]
DISABLE_GRAVATAR = true
ENABLE_FEDERATED_AVATAR = false
[openid]
ENABLE_OPENID_SIGNIN = false
[mailer]
ENABLED = false
[federation]
ENABLED = false
[actions]
ENABLED = false
[packages]
ENABLED = false
[indexer]
ISSUE_INDEXER_TYPE = db
[log]
LEVEL = Error
`;

/**
 * A new Gitea with these users. It refuses to run as root. Gives `{ url, dir, tokens, api, close }`, where
 * `api(user, "METHOD /path", body)` must succeed.
 */
export async function gitea(users) {
  const bin = programsOf("gitea");
  const [dir, port] = [mkdtempSync("/tmp/packhorse-gitea-"), await freePort()];
  const idOf = (flag) => Number(execFileSync("id", [flag, "nobody"]));
  const env = { PATH: `${bin}:/usr/bin:/bin`, HOME: dir, USER: "nobody", GITEA_WORK_DIR: dir };
  const as = { cwd: dir, env, ...(isRoot && { uid: idOf("-u"), gid: idOf("-g") }) };
  writeFileSync(`${dir}/app.ini`, giteaSettings(dir, port));
  if (isRoot) for (const path of [dir, `${dir}/app.ini`]) chownSync(path, as.uid, as.gid);
  const config = `--config=${dir}/app.ini`;
  const command = (...args) => String(execFileSync(`${bin}/gitea`, [...args, config], as));
  command("migrate");
  const create = ["admin", "user", "create", "--random-password", "--must-change-password=false", "--access-token"];
  const tokenFor = (name) =>
    /\b[0-9a-f]{40}\b/.exec(command(...create, `--username=${name}`, `--email=${name}@example.com`))[0];
  const tokens = Object.fromEntries(users.map((name) => [name, tokenFor(name)]));

  const server = spawn(`${bin}/gitea`, ["web", config], { ...as, stdio: "ignore" });
  const exited = once(server, "exit");
  const close = async () => {
    server.kill("SIGKILL");
    await exited;
    rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
  };
  const url = `http://127.0.0.1:${port}`;
  const api = async (user, request, body) => {
    const [method, path] = request.split(" ");
    const headers = { authorization: `token ${tokens[user]}`, "content-type": "application/json" };
    const response = await fetch(`${url}/api/v1${path}`, { method, headers, body: JSON.stringify(body) });
    const text = await response.text();
    if (!response.ok) throw new Error(`${request}: ${response.status} ${text}`);
    return text && JSON.parse(text);
  };
  await vi
    .waitFor(() => api(users[0], "GET /version"), PATIENT)
    .catch((error) => close().then(() => Promise.reject(error)));
  return { url, dir, tokens, api, close };
}
