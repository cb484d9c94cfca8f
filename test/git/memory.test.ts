import { randomBytes } from "node:crypto";
import { readFile } from "node:fs/promises";
import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { ANY_KIND } from "./twins.js";

const MiB = 1 << 20;
const box = await sandbox();
const owner = await box.user();

test("no process holds a whole bundle in memory", async () => {
  const size = 320 * MiB;
  const probe =
    'process.on("exit", () => require("fs").appendFileSync(__filename + ".log", process.resourceUsage().maxRSS + " "))';
  const probeFile = await owner.write("peak.cjs", probe);
  const user = owner.withEnv({ NODE_OPTIONS: `--require=${probeFile}` });
  const [repo, store] = [await user.init(), await box.store(ANY_KIND)];
  await repo.git("config", "core.compression", "0");
  await repo.git("config", "core.bigFileThreshold", "1m");
  for (let index = 0; index < size / (16 * MiB); index++) await repo.write(`blob-${index}`, randomBytes(16 * MiB));
  const id = await repo.commit();
  await repo.git("push", store.url, "main");
  expect(await (await user.clone(store.url, "--bare")).rev("HEAD")).toBe(id);
  const peaks = (await readFile(`${probeFile}.log`, "utf8")).trim().split(" ");
  expect(peaks.length).toBeGreaterThanOrEqual(2);
  for (const kibibytes of peaks) expect(kibibytes * 1024).toBeLessThan(size);
}, 600_000);
