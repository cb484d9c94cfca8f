import { Readable } from "node:stream";
import { setImmediate } from "node:timers/promises";
import { expect, test } from "vitest";
import { startDownload } from "../../src/layouts/vault/stored-manifest.js";

test("what another process records once the download has begun is not taken for the clone's record", async () => {
  let note = "before";
  const readSlowly = () => setImmediate().then(() => note);
  const memory = { read: readSlowly, readOthers: async () => [{ content: await readSlowly() }] };
  const database = {
    async open() {
      note = "after";
      return Readable.from([Buffer.from("stored")]);
    },
  };
  const download = await startDownload({ memory, database });
  expect(`${(await download.file).bytes}`).toBe("stored");
  expect(await download.memory.read("manifest")).toBe("before");
  expect(await download.memory.readOthers("manifest")).toEqual([{ content: "before" }]);
});
