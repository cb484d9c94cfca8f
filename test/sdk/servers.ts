// Real servers on loopback. Each serves the repositories below `root`, and ends with the sandbox.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from "node:fs";
import { connect } from "node:net";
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
