import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import type { Readable } from "node:stream";
import { allFinished, endsWithin, inBackground } from "../support/async.js";
import { type ByteSource, chunksOf, MIB } from "../support/bytes.js";
import {
  bytes,
  conditional,
  type DatabaseCheck,
  MANIFEST,
  type Place,
  paths,
  read,
  readVersioned,
  requireAmong,
  show,
  showSource,
} from "./database-target.js";
import { PATIENCE_MS, readDuring, rounds, stagger } from "./timing.js";

const RIVALS = 6;

/** Some stores write small files in one step, and larger ones in several. */
const contentFor = (round: number): Buffer => randomBytes(round % 3 === 2 ? 70_000 : 48);

async function requireNoTemporaryFile({ database }: Place): Promise<void> {
  for (const path of await paths(database, "../"))
    assert.ok(["objects/file", "objects/new"].includes(path), `During a write, a listing gave ${path}.`);
}

export const OVERLAP_CHECKS: DatabaseCheck[] = [
  {
    name: "while a stream is being written, readers find the old content",
    async check(place: Place): Promise<void> {
      const both = [await place.open(), place.database];
      await place.database.writeFile("file", bytes("old"));
      for (const [path, old] of [["file", bytes("old")] as const, ["new", null] as const]) {
        const pieces = [1, 2, 3].map(() => randomBytes(MIB / 4));
        const looks: Promise<unknown>[] = [];
        let hasEnded = false;
        async function* source(): AsyncGenerator<Buffer> {
          for (const piece of pieces) {
            const look = allFinished([place.expect(both, path, old), requireNoTemporaryFile(place)]).catch(
              (error: unknown) => {
                if (!hasEnded) throw error;
              },
            );
            looks.push(look);
            await endsWithin(PATIENCE_MS, look);
            yield piece;
          }
          hasEnded = true;
        }
        await place.database.writeFile(path, source());
        await allFinished(looks);
        await place.expect(both, path, Buffer.concat(pieces));
      }
    },
  },
  {
    name: "while a file is created or replaced, readers find the old content or all of the new",
    async check(place: Place): Promise<void> {
      const [writer, other] = [place.database, await place.open()];
      const look = async (reader: number): Promise<string | null> => {
        if (reader === 2) await requireNoTemporaryFile(place);
        return read(reader === 1 ? writer : other, "file");
      };
      let old: Buffer | null = null;
      for (const round of rounds()) {
        const next = round === 7 || round === 8 ? randomBytes(2 * MIB) : contentFor(round);
        const write = (): Promise<void> => writer.writeFile("file", round % 4 === 3 ? chunksOf(next) : next);
        requireAmong(await readDuring(round, look, write), [old, next]);
        old = round % 2 === 0 ? next : null;
        if (!old) await writer.deleteFile("file");
      }
    },
  },
  {
    name: "of writes to one file at once, one stays whole",
    async check(place: Place): Promise<void> {
      const writers = [place.database, place.database, await place.open()];
      for (let round = 0; round < 6; round++) {
        const contents = writers.map((_, index) => randomBytes((3 - index) * 40_000));
        await allFinished(writers.map((writer, index) => writer.writeFile("file", contents[index] as Buffer)));
        requireAmong([await read(place.database, "file")], contents);
      }
    },
  },
  {
    name: "a read that a write overtakes does not mix the two contents",
    async check(place: Place): Promise<void> {
      const [old, next, other] = [randomBytes(3 * MIB), randomBytes(3 * MIB), await place.open()];
      await other.writeFile("file", old);
      let writing: Promise<void> | undefined;
      async function* overtaken(source: ByteSource): AsyncGenerator<Buffer> {
        for await (const chunk of chunksOf(source)) {
          yield chunk;
          if (writing) continue;
          writing = other.writeFile("file", next);
          await endsWithin(PATIENCE_MS, writing);
        }
      }
      const stream = await place.database.open("file");
      // It may fail instead.
      const found = await showSource(stream && overtaken(stream)).catch(() => show(old));
      await writing;
      requireAmong([found], [old, next]);
    },
  },
  {
    name: "a version belongs to the content that comes with it, even while the file changes",
    needs: ["compareAndSwap"],
    async check(place: Place): Promise<void> {
      const [writer, other] = [conditional(place.database), conditional(await place.open())];
      const contents = new Map<string | null, string | null>();
      const note = (version: string | null, content: string | null): string | null => {
        const earlier = contents.get(version) ?? content;
        assert.equal(content, earlier, `The version ${version} came with ${earlier}, and with ${content}.`);
        contents.set(version, content);
        return content;
      };
      const look = (reader: number): Promise<string | null> =>
        readVersioned(reader === 1 ? writer : other, MANIFEST).then((file) => note(file.version, file.content));
      let old: Buffer | null = null;
      for (const round of rounds()) {
        const [next, { version }] = [contentFor(round), await readVersioned(writer, MANIFEST)];
        const write = (): Promise<unknown> =>
          round % 2 === 0 ? writer.compareAndSwap(MANIFEST, version, next) : writer.writeFile(MANIFEST, next);
        requireAmong(await readDuring(round, look, write), [old, next]);
        old = next;
      }
      // Content that is fetched only when it is read must still be that version's, or fail.
      await look(0);
      const held = await other.readVersioned(MANIFEST);
      (held?.content as Partial<Readable> | undefined)?.on?.("error", () => {});
      const writing = inBackground(writer.writeFile(MANIFEST, bytes("later")));
      await endsWithin(PATIENCE_MS, writing);
      const content = await showSource(held?.content).catch(() => null);
      await writing;
      if (held && content) note(held.version, content);
    },
  },
  {
    name: "of rivals that create or swap at once, exactly one wins",
    needs: ["compareAndSwap"],
    async check(place: Place): Promise<void> {
      const connections = (await allFinished(Array.from({ length: RIVALS - 1 }, () => place.open()))).map(conditional);
      // Two share a connection.
      const rivals = [...connections.slice(0, 1), ...connections];
      let old: Buffer | null = null;
      for (const round of rounds()) {
        const path = `../manifest${round >> 1}`;
        const { version } = await readVersioned(place.database, path);
        // In rounds 8 and 9 all start together, to create and then to replace.
        const isLarge = round >> 1 === 4;
        const contents = rivals.map((_, index) => (isLarge ? randomBytes(2 * MIB) : contentFor(round + index)));
        // A server may refuse a large upload by hanging up. After an error, the file tells whether the write landed.
        const readOutcome =
          (index: number) =>
          async (error: unknown): Promise<boolean> => {
            if (!isLarge) throw error;
            return (await read(place.database, path)) === show(contents[index] as Buffer);
          };
        const wins: boolean[] = [];
        const race = (milliseconds: number): Promise<unknown> =>
          allFinished(
            rivals.map(async (rival, index) => {
              if (round % 4 >= 2) await stagger(milliseconds);
              wins[index] = await rival
                .compareAndSwap(path, version, contents[index] as Buffer)
                .catch(readOutcome(index));
            }),
          );
        const found = await readDuring(round, () => read(place.database, path), race);
        assert.equal(wins.filter(Boolean).length, 1, `The rivals were answered: ${wins.join(", ")}`);
        const winner = contents[wins.indexOf(true)] as Buffer;
        requireAmong(found, [old, winner]);
        requireAmong([await read(place.database, path)], [winner]);
        old = round % 2 === 0 ? winner : null;
      }
    },
  },
];
