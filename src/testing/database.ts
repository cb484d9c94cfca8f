import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { allFinished, toArray } from "../support/async.js";
import { collect, MIB } from "../support/bytes.js";
import {
  type ConditionalDatabase,
  isConditional,
  type WalkRemoteObjectDatabase,
} from "../transport/storage/database.js";
import { assemble, type ConformanceSuite, type Definition } from "./suite.js";

/** What a database may declare that it lacks. */
export type DatabaseCapability = "compareAndSwap";

/** The database under test. */
export interface DatabaseTarget {
  /**
   * Opens a database at a place, which is empty until a check writes there. The same name must give the same place,
   * through a separate connection. The suite closes it.
   * @param place lower-case letters and digits, to use as a prefix or folder
   */
  openDatabase(place: string): Promise<WalkRemoteObjectDatabase>;
  readonly lacks?: readonly DatabaseCapability[];
}

interface Subject extends AsyncDisposable {
  readonly database: WalkRemoteObjectDatabase;
  /** Another database at the same place, or at one whose name goes on with `suffix`. */
  readonly open: (suffix?: string) => Promise<WalkRemoteObjectDatabase>;
}

const RIVALS = 6;
const bytes = (text: string): Buffer => Buffer.from(text);

/** Checks a {@link WalkRemoteObjectDatabase} against all that layouts rely on. */
export function databaseConformance(target: DatabaseTarget): ConformanceSuite {
  return assemble([...FILE_CHECKS, ...SWAP_CHECKS], target.lacks ?? [], async (): Promise<Subject> => {
    const place = `check${randomBytes(6).toString("hex")}`;
    const opened: WalkRemoteObjectDatabase[] = [];
    const open = async (suffix = ""): Promise<WalkRemoteObjectDatabase> => {
      const database = await target.openDatabase(place + suffix);
      opened.push(database);
      return database;
    };
    const dispose = async (): Promise<void> => void (await allFinished(opened.map((database) => database.close())));
    return { database: await open(), open, [Symbol.asyncDispose]: dispose };
  });
}

const FILE_CHECKS: Definition<Subject, DatabaseCapability>[] = [
  {
    name: "a missing file is null, a missing folder is empty, and deleting one is no error",
    async check({ database }: Subject): Promise<void> {
      assert.equal(await database.open("../manifest"), null);
      assert.deepEqual(await paths(database, "../"), []);
      assert.deepEqual(await paths(database, "pack/"), []);
      await database.deleteFile("pack/none");
    },
  },
  {
    name: "a file is written, replaced and deleted, and another connection sees each step at once",
    async check({ database, open }: Subject): Promise<void> {
      const other = await open();
      for (const content of [Buffer.from([0, 255, 10, 13, 128]), bytes("x"), bytes("")]) {
        await database.writeFile("a/file", new Uint8Array(content));
        assert.deepEqual(await read(other, "a/file"), content);
      }
      await database.deleteFile("a/file");
      assert.equal(await other.open("a/file"), null);
      assert.deepEqual(await paths(other, "../"), []);
    },
  },
  {
    name: "a stream of 9 MiB arrives whole",
    async check({ database }: Subject): Promise<void> {
      const pieces = Array.from({ length: 9 }, () => randomBytes(MIB));
      await database.writeFile("large", Readable.from(pieces));
      assert.ok((await read(database, "large"))?.equals(Buffer.concat(pieces)), "The content differs.");
    },
  },
  {
    name: "a stream that fails leaves the old content, and no new file",
    async check({ database }: Subject): Promise<void> {
      async function* failing(): AsyncGenerator<Buffer> {
        yield bytes("half");
        throw new Error("The source failed.");
      }
      await database.writeFile("file", bytes("old"));
      for (const path of ["file", "new"]) await assert.rejects(database.writeFile(path, failing()));
      assert.deepEqual(await read(database, "file"), bytes("old"));
      assert.deepEqual(await paths(database, "../"), ["objects/file"]);
    },
  },
  {
    name: "a listing is relative and deep, has sizes and times, and stops at the folder's name",
    async check({ database }: Subject): Promise<void> {
      for (const path of ["pack/a", "pack/deep/b", "packs/c", "../HEAD"]) await database.writeFile(path, bytes(path));
      assert.deepEqual(await paths(database, "pack/"), ["a", "deep/b"]);
      assert.deepEqual(await paths(database, "../"), [
        "HEAD",
        "objects/pack/a",
        "objects/pack/deep/b",
        "objects/packs/c",
      ]);
      const [file] = await toArray(database.list("packs/"));
      assert.equal(file?.size, "packs/c".length);
      assert.ok(Math.abs(file.modified.getTime() - Date.now()) < 15 * 60_000, "The time of a new file is not now.");
    },
  },
  {
    name: "names are plain text: no pattern, escape or query",
    async check({ database }: Subject): Promise<void> {
      const folders = ["a%", "a_", "ab", "a%62", "a b+c", "é#'&=", "x;--"];
      for (const folder of folders) await database.writeFile(`${folder}/${folder}`, bytes(folder));
      for (const folder of folders) {
        assert.deepEqual(await paths(database, `${folder}/`), [folder]);
        assert.deepEqual(await read(database, `${folder}/${folder}`), bytes(folder));
      }
    },
  },
  {
    name: "no path leaves the repository, and a neighbour with a longer name stays apart",
    async check({ database, open }: Subject): Promise<void> {
      await (await open("2")).writeFile("../file", bytes("neighbour"));
      assert.deepEqual(await paths(database, "../"), []);
      const refused = { code: "INVALID_ARGUMENT" };
      for (const path of ["../../file", "a/../../../file"]) {
        await assert.rejects(async () => database.open(path), refused);
        await assert.rejects(async () => database.writeFile(path, bytes("x")), refused);
        await assert.rejects(async () => database.deleteFile(path), refused);
        await assert.rejects(async () => toArray(database.list(`${path}/`)), refused);
      }
    },
  },
  {
    name: "a write whose signal has fired does not happen",
    async check({ database }: Subject): Promise<void> {
      await assert.rejects(async () => database.writeFile("file", bytes("x"), { signal: AbortSignal.abort() }));
      assert.equal(await database.open("file"), null);
    },
  },
  {
    name: "closing twice is safe",
    async check({ database }: Subject): Promise<void> {
      assert.equal(await database.open("file"), null);
      await database.close();
      await assert.doesNotReject(database.close());
    },
  },
];

const SWAP_CHECKS: Definition<Subject, DatabaseCapability>[] = [
  {
    name: "a swap holds only against the version that it names",
    needs: ["compareAndSwap"],
    async check(subject: Subject): Promise<void> {
      const database = conditional(subject.database);
      assert.equal(await database.readVersioned("../manifest"), null);
      assert.equal(await database.compareAndSwap("../manifest", null, bytes("one")), true);
      assert.equal(await database.compareAndSwap("../manifest", null, bytes("bad")), false);
      const first = await versionOf(database, "one");
      assert.equal(await database.compareAndSwap("../manifest", first, bytes("two")), true);
      assert.equal(await database.compareAndSwap("../manifest", first, bytes("bad")), false);
      assert.notEqual(await versionOf(database, "two"), first);
      assert.deepEqual(await read(database, "../manifest"), bytes("two"));
      assert.deepEqual(await paths(database, "../"), ["manifest"]);
    },
  },
  {
    name: "a version does not survive a plain write, or a deletion and a new start",
    needs: ["compareAndSwap"],
    async check(subject: Subject): Promise<void> {
      const database = conditional(subject.database);
      await database.compareAndSwap("../manifest", null, bytes("one"));
      const first = await versionOf(database, "one");
      await database.writeFile("../manifest", bytes("two"));
      assert.equal(await database.compareAndSwap("../manifest", first, bytes("bad")), false);
      await database.deleteFile("../manifest");
      assert.equal(await database.compareAndSwap("../manifest", null, bytes("six")), true);
      assert.equal(await database.compareAndSwap("../manifest", first, bytes("bad")), false);
      await versionOf(database, "six");
    },
  },
  {
    name: "of rivals that create or swap at once, exactly one wins",
    needs: ["compareAndSwap"],
    async check({ open }: Subject): Promise<void> {
      const rivals = (await allFinished(Array.from({ length: RIVALS }, () => open()))).map(conditional);
      let version: string | null = null;
      for (let round = 0; round < 5; round++) {
        const wins: boolean[] = await allFinished(
          rivals.map((rival, index) => rival.compareAndSwap("../manifest", version, bytes(`${round} ${index}`))),
        );
        assert.equal(wins.filter(Boolean).length, 1, `The rivals were answered: ${wins.join(", ")}`);
        version = await versionOf(rivals[round] as ConditionalDatabase, `${round} ${wins.indexOf(true)}`);
      }
    },
  },
];

async function read(database: WalkRemoteObjectDatabase, path: string): Promise<Buffer | null> {
  const stream = await database.open(path);
  return stream && collect(stream);
}

async function paths(database: WalkRemoteObjectDatabase, folder: string): Promise<string[]> {
  return (await toArray(database.list(folder))).map((file) => file.path).sort();
}

function conditional(database: WalkRemoteObjectDatabase): ConditionalDatabase {
  assert.ok(isConditional(database), 'Write readVersioned and compareAndSwap, or declare lacks: ["compareAndSwap"].');
  return database;
}

/** The manifest's version, which must have this content. */
async function versionOf(database: ConditionalDatabase, expected: string): Promise<string> {
  const file = await database.readVersioned("../manifest");
  assert.ok(file, "The file is missing.");
  assert.equal(String(await collect(file.content)), expected);
  assert.equal(typeof file.version, "string");
  return file.version;
}
