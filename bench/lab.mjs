// The installed package, a user with a key, and Ceph behind the metering proxy.
import { existsSync } from "node:fs";
import { mkdtemp, readFile, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { ROOT } from "../scripts/root.mjs";
import { startCeph } from "../test/support/ceph.mjs";
import { output } from "../test/support/process.mjs";
import { Sandbox } from "../test/support/sandbox.mjs";

export const LATENCY_MS = 20;
const PRELOAD = fileURLToPath(new URL("helper-peak.cjs", import.meta.url));
const TIME = ["/usr/bin/time", "time"];
const CEPH = ["/usr/bin/radosgw", "radosgw ceph-mon ceph-osd"];

async function installPackage(folder) {
  const tarball = (await output("npm", ["pack", "--silent", "--pack-destination", folder], { cwd: ROOT }))
    .split("\n")
    .at(-1);
  await output("npm", ["install", "--global", "--prefer-offline", "--prefix", folder, join(folder, tarball)], {
    cwd: folder,
  });
  return join(folder, "bin");
}

/** @param needs pairs of a file and the Debian packages that bring it */
export async function openLab(needs, { withCeph = true } = {}) {
  const missing = [TIME, ...(withCeph ? [CEPH] : []), ...needs]
    .filter(([file]) => !existsSync(file))
    .map(([, packages]) => packages);
  if (missing.length > 0) throw new Error(`Install these first: apt-get install ${missing.join(" ")}`);
  const folder = await mkdtemp(join(tmpdir(), "packhorse-bench-"));
  const closers = [() => rm(folder, { recursive: true })];
  const close = async () => {
    while (closers.length > 0) await closers.pop()();
  };
  try {
    const bin = await installPackage(folder);
    const ceph = withCeph ? await startCeph() : undefined;
    closers.push(() => ceph?.close());
    const box = await Sandbox.create({ bin, server: ceph?.url });
    closers.push(() => box.close());
    box.proxy.latency = LATENCY_MS;
    const user = await box.user("owner");
    // Java cannot check out a name that is not ASCII in the C locale.
    user.env.LC_ALL = "C.UTF-8";
    await user.git("config", "--global", "gc.auto", "0");
    return { box, user, close, measure: (shell, command, args) => measure(box, shell, command, args) };
  } catch (error) {
    await close();
    throw error;
  }
}

/** `peak` is the resident memory of the largest process, in bytes. */
async function measure(box, shell, command, args) {
  const report = box.path("peak");
  let seconds;
  // Or this command would pay for writing out the last one's files.
  await shell.output("sync");
  const { requests, up, down } = await box.proxy.meter(async () => {
    const started = performance.now();
    await shell.output("/usr/bin/time", ["--format=%M", `--output=${report}`, command, ...args]);
    seconds = (performance.now() - started) / 1000;
  });
  return { seconds, requests: requests.length, up, down, peak: 1024 * Number(await readFile(report, "utf8")) };
}

/** Measures `git ARGS`. `helper` and `agent` are the peaks of our own processes, or 0 for one that did not run. */
export async function measureOwn({ box, measure }, shell, args) {
  const file = box.path("own-peaks");
  await writeFile(file, "");
  const watched = shell.withEnv({ NODE_OPTIONS: `--require ${JSON.stringify(PRELOAD)}`, BENCH_PEAK_FILE: file });
  const sample = { ...(await measure(watched, "git", args)), helper: 0, agent: 0 };
  for (const [, role, peak] of (await readFile(file, "utf8")).matchAll(/^(\w+) (\d+)$/gm))
    sample[role] = Math.max(sample[role], Number(peak));
  return sample;
}
