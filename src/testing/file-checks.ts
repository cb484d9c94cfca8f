import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { allFinished, endsWithin, sleep, toArray } from "../support/async.js";
import { chunksOf, cutInto, MIB, randomId } from "../support/bytes.js";
import {
  bytes,
  type DatabaseCheck,
  MANIFEST,
  type Place,
  paths,
  read,
  readVersioned,
  show,
} from "./database-target.js";
import { PATIENCE_MS } from "./timing.js";

/** More than the usual pages, of 1,000 and 1,024. */
const MANY_FILES = 1050;
/** As many as a vault has under way. */
const CALLS_AT_ONCE = 16;

export const FILE_CHECKS: DatabaseCheck[] = [
  {
    name: "a missing file is null, a missing folder is empty, and deleting one is no error",
    async check(place: Place): Promise<void> {
      const { database } = place;
      assert.deepEqual(await paths(database, "../"), []);
      for (const path of [MANIFEST, "pack/none"]) await place.expect([database], path, null);
      await database.deleteFile("pack/none");
      await database.writeFile("pack/none2", bytes("x"));
      await place.expect([database], "pack/none", null);
      await database.deleteFile("pack/other");
    },
  },
  {
    name: "a file is written, replaced and deleted, and another connection sees each step at once",
    async check(place: Place): Promise<void> {
      const { database } = place;
      const both = [await place.open(), database];
      // Some of a larger buffer, and no Buffer.
      const view = new Uint8Array([1, 0, 255, 13, 10, 128, 32, 1]).subarray(1, -1);
      for (const path of ["a/file", MANIFEST]) {
        await place.expect(both, path, null);
        for (const content of [view, bytes("x"), bytes("y"), bytes(""), null, bytes(" z\n"), null]) {
          await (content ? database.writeFile(path, content) : database.deleteFile(path));
          await place.expect(both, path, content);
        }
      }
      assert.deepEqual(await paths(await place.open(), "../"), []);
    },
  },
  {
    name: "a stream of 9 MiB arrives whole",
    async check(place: Place): Promise<void> {
      const [large, empty] = [randomBytes(9 * MIB + 1), bytes("")];
      for (const [path, content, source] of [
        ["stream", large, Readable.from(cutInto(large, MIB - 1))],
        ["bytes", large, large],
        ["short", bytes("abc"), chunksOf(Readable.from([bytes("a"), empty, bytes("bc")]))],
        ["empty", empty, Readable.from([])],
      ] as const) {
        await place.database.writeFile(path, source);
        await place.expect([place.database], path, content);
      }
    },
  },
  {
    name: "a deletion takes one file, and none whose name begins alike",
    async check({ database }: Place): Promise<void> {
      const others = ["a/1.idx", "a/10", "a/2/1", "b/1"];
      for (const path of ["a/1", ...others]) await database.writeFile(path, bytes(path));
      await database.deleteFile("a/1");
      // A folder is no file, so a store may object.
      await Promise.allSettled([database.deleteFile("a/2")]);
      assert.deepEqual(await paths(database, "./"), others);
    },
  },
  {
    name: "a listing is relative and deep, has sizes and times, and stops at the folder's name",
    async check({ database }: Place): Promise<void> {
      const files = ["pack.idx", "pack/a", "pack/deep/er/pack/b", "packs/c"];
      for (const path of [...files, "../HEAD"]) await database.writeFile(path, bytes(`é${path}`));
      assert.deepEqual(await paths(database, "pack/"), ["a", "deep/er/pack/b"]);
      assert.deepEqual(await paths(database, "./"), files);
      assert.deepEqual(await paths(database, "../"), ["HEAD", ...files.map((path) => `objects/${path}`)]);
      const [file] = await toArray(database.list("packs/"));
      assert.equal(file?.size, bytes("épacks/c").length);
      assert.ok(Math.abs(file.modified.getTime() - Date.now()) < 15 * 60_000, "The time of a new file is not now.");
    },
  },
  {
    name: "a file that is replaced gets a new time",
    async check(place: Place): Promise<void> {
      const { database } = place;
      const timeOf = async (folder: string): Promise<number> =>
        Number((await toArray(database.list(folder)))[0]?.modified);
      const writes = [(): Promise<unknown> => database.writeFile("a/file", randomBytes(8))];
      if (place.canSwap(database))
        writes.push(async () => {
          const { version } = await readVersioned(database, "a/file");
          await database.compareAndSwap("a/file", version, randomBytes(8));
        });
      await database.writeFile("a/file", bytes("old"));
      for (const write of writes) {
        const before = await timeOf("a/");
        // The store's clock may move in steps of two seconds.
        for (let wait = 1; !((await timeOf("a/")) > before); wait *= 2) {
          assert.ok(wait < 4000, "The file keeps the time of an earlier write.");
          await sleep(wait);
          await write();
        }
      }
    },
  },
  {
    name: "of 1,050 files written many at a time, a listing gives each once",
    async check(place: Place): Promise<void> {
      const [database, other] = [place.database, await place.open()];
      const id = randomId();
      const names = Array.from({ length: MANY_FILES }, (_, index) => `1-${id}-${index}`).sort();
      const forEach = async (some: string[], call: (path: string) => Promise<unknown>): Promise<void> => {
        for (let at = 0; at < some.length; at += CALLS_AT_ONCE)
          await allFinished(some.slice(at, at + CALLS_AT_ONCE).map((name) => call(`bundle/${name}`)));
      };
      await forEach(names, (path) => database.writeFile(path, bytes(path)));
      const [gone, kept] = [names.slice(0, CALLS_AT_ONCE), names.slice(CALLS_AT_ONCE)];
      await forEach(gone, async (path) => assert.equal(await read(database, path), show(bytes(path))));
      await forEach(gone, (path) => database.deleteFile(path));
      for await (const _ of database.list("bundle/")) break;
      const listed: string[] = [];
      let deleting: Promise<void> | undefined;
      for await (const { path } of database.list("bundle/")) {
        listed.push(path);
        // As gc may. If pages go by offset, the next one then skips a file.
        deleting ??= other.deleteFile(`bundle/${path}`);
        if (listed.length === 1) await endsWithin(PATIENCE_MS, deleting);
      }
      await deleting;
      assert.equal(listed.length, kept.length, `The number of listed files is ${listed.length}, not ${kept.length}.`);
      assert.deepEqual(listed.sort(), kept);
    },
  },
  {
    name: "names are plain text: no pattern, escape or query",
    async check({ database }: Place): Promise<void> {
      const folders = ["a%", "a_", "a.b", "a-b", "ab", "a%62", "a b+c", "é#'&=", "x;--"];
      for (const folder of folders) await database.writeFile(`${folder}/${folder}`, bytes(folder));
      for (const folder of folders) {
        assert.deepEqual(await paths(database, `${folder}/`), [folder]);
        assert.equal(await read(database, `${folder}/${folder}`), show(bytes(folder)));
        await database.deleteFile(`${folder}/${folder}`);
      }
      const alike = ["a/b", "a_b", "a-b", "a%2Fb"].map((name) => `flat/${name}`);
      for (const path of alike) await database.writeFile(path, bytes(path));
      for (const path of alike) assert.equal(await read(database, path), show(bytes(path)));
    },
  },
  {
    name: "no path leaves the repository, and a neighbour with a longer name stays apart",
    async check(place: Place): Promise<void> {
      const { database } = place;
      await (await place.open({ suffix: "2" })).writeFile("../file", bytes("neighbour"));
      assert.deepEqual(await paths(database, "../"), []);
      await place.expect([database], "../file", null);
      await database.writeFile("../objects/../other/file", bytes("ours"));
      assert.equal(await read(await database.openAlternate("../other"), "file"), show(bytes("ours")));
      for (const path of ["../../file", "a/../../../file"]) {
        const refuses = (call: () => unknown): Promise<void> =>
          assert.rejects(async () => call(), { code: "INVALID_ARGUMENT" });
        await refuses(() => database.open(path));
        await refuses(() => database.writeFile(path, bytes("x")));
        await refuses(() => database.deleteFile(path));
        await refuses(() => paths(database, `${path}/`));
        if (!place.canSwap(database)) continue;
        await refuses(() => database.readVersioned(path));
        await refuses(() => database.compareAndSwap(path, null, bytes("x")));
      }
    },
  },
  {
    name: "closing twice is safe",
    async check(place: Place): Promise<void> {
      const { database } = place;
      const other = await place.open();
      await database.writeFile("file", bytes("x"));
      await database.close();
      await assert.doesNotReject(database.close());
      await place.expect([other], "file", bytes("x"));
      await other.close();
      await place.expect([await place.open()], "file", bytes("x"));
    },
  },
];
