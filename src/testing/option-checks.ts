// The options and capabilities that a store may ignore. One that does passes these checks by the plain rules.
import assert from "node:assert/strict";
import { allFinished } from "../support/async.js";
import type { ReadOptions } from "../transport/storage/capabilities.js";
import { capabilitiesOf, type WalkRemoteObjectDatabase as Database } from "../transport/storage/database.js";
import {
  bytes,
  type DatabaseCheck,
  MANIFEST,
  type Place,
  paths,
  readVersioned,
  requireAmong,
  showSource,
} from "./database-target.js";

const DEFERRABLE = { deferrable: true };

async function readWith(database: Database, path: string, options: ReadOptions): Promise<string | null> {
  return showSource(await database.open(path, options));
}

/** As gc does it. */
async function deleteTogether(database: Database, files: readonly string[]): Promise<void> {
  await (capabilitiesOf(database).deleteFiles?.(files) ?? allFinished(files.map((path) => database.deleteFile(path))));
}

export const OPTION_CHECKS: DatabaseCheck[] = [
  {
    name: "a deferrable file is there for its own connection, and for all after the next change",
    async check(place: Place): Promise<void> {
      const [database, other] = [place.database, await place.open()];
      const changes: (() => Promise<unknown>)[] = [
        (): Promise<void> => database.writeFile("plain", bytes("x")),
        (): Promise<void> => database.deleteFile("plain"),
        (): Promise<void> => deleteTogether(database, ["parts/0"]),
      ];
      if (place.canSwap(database))
        changes.push(async () => {
          // A push that has lost a race swaps again, and does not write its parts again.
          await other.writeFile(MANIFEST, bytes("theirs"));
          assert.equal(await database.compareAndSwap(MANIFEST, null, bytes("bad")), false);
          const { version } = await readVersioned(other, MANIFEST);
          assert.equal(await database.compareAndSwap(MANIFEST, version, bytes("ours")), true);
        });
      for (const [index, change] of changes.entries()) {
        const path = `parts/${index}`;
        await database.writeFile(path, bytes(path), DEFERRABLE);
        await place.expect([database], path, bytes(path));
        await change();
        await place.expect([other], path, bytes(path));
      }
    },
  },
  {
    name: "a deferrable file does not undo a later write, swap or deletion of it",
    async check(place: Place): Promise<void> {
      const { database } = place;
      const later = new Map([
        ["written", bytes("later")],
        ["deleted", null],
      ]);
      for (const [path, content] of later) {
        await database.writeFile(path, bytes("held back"), DEFERRABLE);
        await (content ? database.writeFile(path, content) : database.deleteFile(path));
      }
      if (place.canSwap(database)) {
        await database.writeFile("swapped", bytes("held back"), DEFERRABLE);
        const { version } = await readVersioned(database, "swapped");
        const answer = await database.compareAndSwap("swapped", version, bytes("later"));
        assert.equal(answer, true, "A swap against the version of a deferrable file did not answer true.");
        later.set("swapped", bytes("later"));
      }
      await database.writeFile("last", bytes("x"));
      const other = await place.open();
      for (const [path, content] of later) await place.expect([other], path, content);
    },
  },
  {
    name: "allowStale may give an earlier content, but hides no new file and holds for that call alone",
    async check(place: Place): Promise<void> {
      const [database, other] = [place.database, await place.open()];
      const [old, next, stale] = [bytes("old"), bytes("next"), { allowStale: true }];
      await other.writeFile("file", old);
      requireAmong([await readWith(database, "file", stale)], [old]);
      requireAmong([await readWith(database, "new", stale)], [null]);
      await other.writeFile("file", next);
      requireAmong([await readWith(database, "file", stale)], [old, next]);
      await place.expect([database], "file", next);
      await other.writeFile("new", next);
      requireAmong([await readWith(database, "new", stale)], [next]);
    },
  },
  {
    name: "upcoming is only a hint: the files in it may be missing, or change before they are read",
    async check(place: Place): Promise<void> {
      const [database, other] = [place.database, await place.open()];
      const files = ["first", "kept", "replaced", "deleted"];
      await allFinished(files.map((path) => other.writeFile(path, bytes(path))));
      const upcoming = (): string[] => ["missing", ...files];
      requireAmong([await readWith(database, "first", { upcoming })], [bytes("first")]);
      await other.writeFile("replaced", bytes("next"));
      await other.deleteFile("deleted");
      await place.expect([database], "replaced", bytes("next"));
      await place.expect([database], "deleted", null);
      await place.expect([database], "kept", bytes("kept"));
    },
  },
  {
    name: "files that are deleted together, through deleteFiles if there is one, are gone, and no others",
    async check(place: Place): Promise<void> {
      const [database, other] = [place.database, await place.open()];
      await allFinished(["a/1", "a/10", "a/2", "b/1"].map((path) => database.writeFile(path, bytes(path))));
      await other.writeFile("a/theirs", bytes("x"));
      await deleteTogether(database, ["a/1", "a/missing", "b/1", "a/theirs"]);
      assert.deepEqual(await paths(other, "./"), ["a/10", "a/2"]);
    },
  },
  {
    name: "the present files and their versions outlast dropHistory, if there is one, whoever wrote them",
    async check(place: Place): Promise<void> {
      const [database, other] = [place.database, await place.open()];
      const dropHistory = async (): Promise<void> => capabilitiesOf(database).dropHistory?.();
      await dropHistory();
      await database.writeFile("deleted", bytes("x"));
      await database.writeFile(MANIFEST, bytes("ours"));
      await other.deleteFile("deleted");
      await other.writeFile(MANIFEST, bytes("theirs"));
      const before = place.canSwap(other) && (await readVersioned(other, MANIFEST));
      await dropHistory();
      await place.expect([other, database], MANIFEST, bytes("theirs"));
      assert.deepEqual(await paths(other, "../"), ["manifest"]);
      if (!before || !place.canSwap(other)) return;
      const answer = await other.compareAndSwap(MANIFEST, before.version, bytes("next"));
      assert.equal(answer, true, "A version did not hold after dropHistory.");
    },
  },
];
