import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { freePort } from "./loopback.mjs";
import { output } from "./process.mjs";

const SCRIPT = fileURLToPath(new URL("../../scripts/ceph-s3", import.meta.url));

/** Starts a throwaway Ceph gateway, or uses the one from `scripts/ceph-s3` whose URL is in PACKHORSE_TEST_S3. */
export async function startCeph() {
  const running = process.env.PACKHORSE_TEST_S3;
  if (running) {
    if (new URL(running).hostname !== "127.0.0.1") throw new Error("PACKHORSE_TEST_S3 must be http://127.0.0.1:PORT");
    await fetch(running, { method: "HEAD" });
    return { url: running, close: async () => {} };
  }
  const dir = await mkdtemp(join(tmpdir(), "packhorse-ceph-"));
  const [port, monitorPort] = await Promise.all([freePort(), freePort()]);
  await output(SCRIPT, ["start", dir, String(port), String(monitorPort)]);
  return {
    url: `http://127.0.0.1:${port}`,
    async close() {
      await output(SCRIPT, ["stop", dir]);
      await rm(dir, { recursive: true });
    },
  };
}
