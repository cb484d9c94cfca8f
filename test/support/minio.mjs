import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdir, mkdtemp, rm, writeFile } from "node:fs/promises";
import { get as getPlain } from "node:http";
import { get as getSecure } from "node:https";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { freePort } from "./loopback.mjs";
import { programsOf } from "./programs.mjs";
import { CREDENTIALS } from "./s3-double.mjs";

const START_ATTEMPTS = 600;

/** Starts a throwaway MinIO. With `tls`, which is { key, cert, ca }, it speaks only TLS. */
export async function startMinio({ tls } = {}) {
  const dir = await mkdtemp(join(tmpdir(), "packhorse-minio-"));
  const [certs, port] = [join(dir, "certs"), await freePort()];
  await mkdir(certs);
  if (tls) {
    await writeFile(join(certs, "private.key"), tls.key);
    await writeFile(join(certs, "public.crt"), tls.cert);
  }
  const env = {
    HOME: dir,
    MINIO_ROOT_USER: CREDENTIALS.accessKeyId,
    MINIO_ROOT_PASSWORD: CREDENTIALS.secretAccessKey,
    MINIO_UPDATE: "off",
    MINIO_BROWSER: "off",
    MINIO_CALLHOME_ENABLE: "off",
  };
  const args = ["server", "--quiet", "--address", `127.0.0.1:${port}`, "--certs-dir", certs, join(dir, "data")];
  const server = spawn(join(programsOf("minio"), "minio"), args, { env, stdio: ["ignore", "ignore", "pipe"] });
  const exited = once(server, "close");
  let log = "";
  server.stderr.on("data", (chunk) => (log += chunk));
  const url = `${tls ? "https" : "http"}://127.0.0.1:${port}`;
  const close = async () => {
    server.kill("SIGKILL");
    await exited;
    await rm(dir, { recursive: true });
  };

  for (let attempt = 0; !(await isReady(url, tls)); attempt++) {
    if (server.exitCode !== null || attempt === START_ATTEMPTS) {
      await close();
      throw new Error(`MinIO did not start:\n${log}`);
    }
    await sleep(100);
  }
  return { url, port, close };
}

function isReady(url, tls) {
  return new Promise((resolve) => {
    const answer = (reply) => resolve(reply.resume().statusCode === 200);
    const get = tls ? getSecure : getPlain;
    get(`${url}/minio/health/cluster`, { ca: tls?.ca, agent: false }, answer).on("error", () => resolve(false));
  });
}
