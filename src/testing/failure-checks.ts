import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { allFinished, endsWithin, toArray } from "../support/async.js";
import { type ByteSource, chunksOf, cutInto, MIB, randomId } from "../support/bytes.js";
import { hasCode, REFUSED_BY_STORE, StorageError } from "../support/errors.js";
import type { WalkRemoteObjectDatabase as Database } from "../transport/storage/database.js";
import type { StorageOptions } from "../transport/storage/files.js";
import {
  bytes,
  type DatabaseCheck,
  type DatabaseFault,
  type Place,
  paths,
  read,
  requireAmong,
  show,
  showSource,
} from "./database-target.js";

interface Trouble {
  /** When each call's signal fires: before the call, just after its start, after its first piece, or while it waits. */
  readonly abort?: "before" | "started" | "midway" | "waiting";
  readonly reason?: Error;
  /** Whether to stop waiting for a call that does not end. */
  readonly mayHang?: boolean;
}

type Outcome = "answered" | "failed" | "stuck";

const STUCK_MS = 3000;
const WAITING_MS = 200;

export const FAILURE_CHECKS: DatabaseCheck[] = [
  {
    name: "a stream that fails leaves the old content, and no new file",
    async check(place: Place): Promise<void> {
      const { database } = place;
      async function* failing(size: number): AsyncGenerator<Buffer> {
        yield* cutInto(Buffer.alloc(size), MIB);
        throw new Error("The source failed.");
      }
      await database.writeFile("file", bytes("old"));
      for (const path of ["file", "new"]) {
        for (const size of [0, 4, 9 * MIB]) await assert.rejects(database.writeFile(path, failing(size)));
        await assert.rejects(database.writeFile(path, Readable.from(failing(4))));
      }
      await place.expect([database], "file", bytes("old"));
      await place.expect([database], "new", null);
      assert.deepEqual(await paths(database, "../"), ["objects/file"]);
    },
  },
  {
    name: "a write whose signal has fired does not happen",
    async check({ database }: Place): Promise<void> {
      for (const content of [bytes("x"), chunksOf(bytes("x"))]) {
        await assert.rejects(async () => database.writeFile("file", content, { signal: AbortSignal.abort() }));
        assert.equal(await database.open("file"), null);
      }
    },
  },
  {
    name: "a call that is aborted, or follows a close, throws or tells the truth",
    async check(place: Place): Promise<void> {
      const database = await place.open();
      for (const abort of ["before", "started", "midway"] as const) await callAll(place, database, { abort });
      // A store that lets aborts through and swallows all else takes this one for a failure of its own.
      const reason = new StorageError("UNREACHABLE", "The check has cut the call off.");
      await callAll(place, database, { abort: "before", reason });
      await database.close();
      await callAll(place, database, { mayHang: true });
    },
  },
];

export const FAULT_NAMES: Readonly<Record<DatabaseFault, string>> = {
  denied: "a call that the store refuses throws",
  unreachable: "a call that cannot reach the store throws",
  cutShort: "a reply that breaks off throws",
  stalled: "a call that the store never answers ends when its signal fires",
};

export function faultCheck(fault: DatabaseFault): DatabaseCheck {
  return {
    name: FAULT_NAMES[fault],
    async check(place: Place): Promise<void> {
      const trouble: Trouble = fault === "stalled" ? { abort: "waiting", mayHang: true } : {};
      const outcomes = await callAll(place, await place.open({ fault }), trouble);
      assert.ok(!outcomes.includes("stuck"), `A call went on for ${STUCK_MS} ms, though its signal had fired.`);
      assert.ok(outcomes.includes("failed"), `No call failed, so faults.${fault} has not brought its fault about.`);
    },
  };
}

/** Makes every kind of call through a connection in trouble. Each may throw, but what it answers must be true. */
async function callAll(place: Place, troubled: Database, { abort, reason, mayHang }: Trouble): Promise<Outcome[]> {
  const { database } = place;
  const [folder, large, old] = [`${randomId()}/`, randomBytes(MIB + 1), bytes("old")];
  const files = { "read/large": large, "read/small": old, write: old, stream: old, delete: old };
  await allFinished(Object.entries(files).map(([name, content]) => database.writeFile(folder + name, content)));

  async function attempt<T>(
    call: (options: StorageOptions, midway: <Item>(items: AsyncIterable<Item>) => AsyncGenerator<Item>) => Promise<T>,
    judge: (outcome: PromiseSettledResult<T>) => unknown,
  ): Promise<Outcome> {
    const stop = new AbortController();
    const reach = (now: Trouble["abort"]): unknown => now === abort && stop.abort(reason);
    async function* midway<Item>(items: AsyncIterable<Item>): AsyncGenerator<Item> {
      for await (const item of items) {
        yield item;
        reach("midway");
      }
    }
    reach("before");
    const running = Promise.allSettled([(async () => call({ signal: stop.signal }, midway))()]);
    reach("started");
    if (!(await endsWithin(WAITING_MS, running))) reach("waiting");
    if (mayHang && !(await endsWithin(STUCK_MS, running))) return "stuck";
    const [outcome] = await running;
    await judge(outcome);
    return outcome.status === "rejected" ? "failed" : "answered";
  }
  const gives =
    (way: string, truth: string) =>
    (outcome: PromiseSettledResult<string | null>): void => {
      const found = outcome.status === "fulfilled" ? outcome.value : truth;
      assert.equal(found, truth, `${way} gave ${found} in place of an error or ${truth}.`);
    };
  const leaves =
    (name: string, before: Buffer | null, after: Buffer | null) =>
    async (outcome: PromiseSettledResult<unknown>): Promise<void> => {
      const isDone = outcome.status === "fulfilled" && outcome.value !== false;
      const isRefused = outcome.status === "rejected" && hasCode(outcome.reason, ...REFUSED_BY_STORE);
      requireAmong([await read(database, folder + name)], isDone ? [after] : isRefused ? [before] : [before, after]);
    };
  const reading = (
    way: string,
    open: (options: StorageOptions) => Promise<ByteSource | null | undefined>,
  ): Promise<Outcome> =>
    attempt(
      async (options, midway) => {
        const content = await open(options);
        return showSource(content && midway(chunksOf(content)));
      },
      gives(way, show(large)),
    );

  const attempts = [
    reading("open", (options) => troubled.open(`${folder}read/large`, options)),
    attempt(
      async (options, midway) => {
        const listed = await toArray(midway(troubled.list(`${folder}read/`, options)));
        return `[${listed.map((file) => file.path).sort()}]`;
      },
      gives("list", "[large,small]"),
    ),
    attempt((options) => troubled.writeFile(`${folder}write`, large, options), leaves("write", old, large)),
    attempt(
      (options, midway) => troubled.writeFile(`${folder}stream`, midway(cutInto(large, MIB / 4)), options),
      leaves("stream", old, large),
    ),
    attempt((options) => troubled.deleteFile(`${folder}delete`, options), leaves("delete", old, null)),
  ];
  if (place.canSwap(troubled))
    attempts.push(
      reading(
        "readVersioned",
        async (options) => (await troubled.readVersioned(`${folder}read/large`, options))?.content,
      ),
      attempt((options) => troubled.compareAndSwap(`${folder}swap`, null, old, options), leaves("swap", null, old)),
    );
  return allFinished(attempts);
}
