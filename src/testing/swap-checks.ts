import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { MIB } from "../support/bytes.js";
import {
  bytes,
  conditional,
  type DatabaseCheck,
  MANIFEST,
  type Place,
  paths,
  readVersioned,
} from "./database-target.js";
import { rounds } from "./timing.js";

export const SWAP_CHECKS: DatabaseCheck[] = [
  {
    name: "a swap holds only against the version that it names",
    needs: ["compareAndSwap"],
    async check(place: Place): Promise<void> {
      const [database, other] = [conditional(place.database), conditional(await place.open())];
      const view = new Uint8Array(randomBytes(50)).subarray(1, -1);
      for (const path of [MANIFEST, "../refs/heads/main"]) {
        const stale: (string | null)[] = [];
        const large = randomBytes(path === MANIFEST ? 9 * MIB + 1 : 70_000);
        for (const content of [bytes("one"), bytes(""), view, large, bytes("two")]) {
          const { version } = await readVersioned(database, path);
          // A push stores its parts between reading the manifest and swapping it.
          await other.writeFile("part", randomBytes(8));
          const swapped = await (stale.length % 2 ? other : database).compareAndSwap(path, version, content);
          assert.equal(swapped, true, "A swap against the present version did not answer true.");
          await place.expect([other, database], path, content);
          stale.push(version);
          for (const old of new Set([null, stale.at(-2) ?? null, version])) {
            const answer = await database.compareAndSwap(path, old, bytes("bad"));
            assert.equal(
              answer,
              false,
              `A swap against ${old ?? "no file"} did not answer false, though that is past.`,
            );
          }
          await place.expect([other], path, content);
        }
      }
      assert.deepEqual(await paths(database, "../"), ["manifest", "objects/part", "refs/heads/main"]);
    },
  },
  {
    name: "a version does not survive a plain write, or a deletion and a new start",
    needs: ["compareAndSwap"],
    async check(place: Place): Promise<void> {
      const database = conditional(place.database);
      await database.compareAndSwap(MANIFEST, null, bytes("one"));
      const { version } = await readVersioned(database, MANIFEST);
      const refuses = async (after: string, content: Buffer): Promise<void> => {
        const answer = await database.compareAndSwap(MANIFEST, version, bytes("bad"));
        assert.equal(answer, false, `The version still held after ${after}.`);
        await place.expect([database], MANIFEST, content);
      };
      await database.writeFile(MANIFEST, bytes("two"));
      await refuses("a plain write", bytes("two"));
      await database.deleteFile(MANIFEST);
      assert.equal(await database.compareAndSwap(MANIFEST, null, bytes("six")), true);
      await refuses("a new start", bytes("six"));
    },
  },
  {
    name: "contents of one size, written in quick succession, all differ in version",
    needs: ["compareAndSwap"],
    async check(place: Place): Promise<void> {
      const [database, other] = [conditional(place.database), conditional(await place.open())];
      const versions = new Set<string | null>();
      let version: string | null = null;
      for (const round of rounds()) {
        // Only the place of one byte differs, far from both ends.
        const content = Buffer.alloc(10_000).fill(1, 5000 + round, 5001 + round);
        const writer = round % 2 ? other : database;
        await (round % 8 < 4 ? writer.compareAndSwap(MANIFEST, version, content) : writer.writeFile(MANIFEST, content));
        ({ version } = await readVersioned(writer, MANIFEST));
        assert.ok(!versions.has(version), `Two contents have the version ${version}.`);
        versions.add(version);
      }
    },
  },
];
