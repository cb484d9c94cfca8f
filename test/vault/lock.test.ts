// The folder lock over a file system in memory. Seeded dice choose whose call comes next, and who pauses or dies.
import { afterEach, describe, expect, test, vi } from "vitest";
import { swapUnderLock } from "../../src/protocols/dir/lock.js";
import { Dice, Scheduler } from "./simulation/scheduler.js";

const clock = vi.hoisted(() => ({ now: 0 }));
vi.mock("../../src/support/async.js", () => ({
  async sleep(milliseconds) {
    // A waiter looks less often than it would, which keeps a schedule short.
    clock.now += 5 * milliseconds;
  },
}));
afterEach(() => vi.restoreAllMocks());

const SCHEDULES = 300;
const LOCK = "/vault/lock";
const DEAD_WRITER = "d".repeat(32);
const nameIn = (path) => path.slice(`${LOCK}/`.length);

/** The lock folder, as a Map from name to content or null, and the file that it guards. Each method is one step. */
class MemoryFolder {
  value = [];

  constructor(names) {
    this.lock = names && new Map(names.map((name) => [name, ["never committed"]]));
  }

  makeFolder() {
    if (this.lock) return false;
    this.lock = new Map();
    return true;
  }

  isFile = () => false;
  list = () => [...(this.lock?.keys() ?? [])];
  moveInto = (_, name, content) => void this.lock?.set(name, content);
  removeFile = (path) => void this.lock?.delete(nameIn(path));
  removeTree = this.removeFile;

  removeFolder() {
    if (!this.lock) return "missing";
    if (this.lock.size > 0) return "not-empty";
    this.lock = null;
    return "removed";
  }

  read = () => this.value;

  commit(path) {
    if (!this.lock?.has(nameIn(path))) return false;
    this.value = this.lock.get(nameIn(path));
    return this.lock.delete(nameIn(path));
  }

  /** Release 0.1.0 renames a folder with its file onto the lock, which works unless something is in there. */
  renameOnto(name, content) {
    if (this.lock?.size > 0) return false;
    this.lock = new Map([[name, content]]);
    return true;
  }
}

/** The folder as one writer sees it: `before` is awaited ahead of each call, and `after` hears its result. */
function connect(folder, { before, after } = {}) {
  const call = async (method, args) => {
    await before?.(method);
    const result = folder[method](...args);
    after?.(method, result);
    return result;
  };
  return new Proxy(folder, {
    get:
      (_, method) =>
      (...args) =>
        call(method, args),
  });
}

/** Appends to the guarded file. The new content serves as its own temporary file. */
async function append(fs, item) {
  const old = await fs.read();
  return swapUnderLock(fs, {
    lock: LOCK,
    destination: "/vault/manifest",
    withNewFile: (use) => use([...old, item]),
    isUnchanged: async () => (await fs.read()) === old,
    commit: fs.commit,
  });
}

async function appendAsFirstRelease(fs, item) {
  const [old, name] = [await fs.read(), "e".repeat(32)];
  if (!(await fs.renameOnto(name, [...old, item]))) return false;
  const swapped = (await fs.read()) === old && (await fs.commit(`${LOCK}/${name}`));
  await fs.removeFile(`${LOCK}/${name}`);
  await fs.removeFolder();
  return swapped;
}

function startClock(dice) {
  clock.now = 0;
  vi.spyOn(performance, "now").mockImplementation(() => clock.now);
  vi.spyOn(Math, "random").mockImplementation(() => dice.fraction());
}

async function race(seed, events) {
  const dice = new Dice(seed);
  const scheduler = new Scheduler(dice);
  startClock(dice);
  const folder = new MemoryFolder(dice.pick([null, null, [], [DEAD_WRITER], [".DS_Store"], ["notes.txt"]]));
  const [acknowledged, refused, failures] = [[], [], []];

  async function write(writer, swap) {
    const fs = connect(folder, {
      async before() {
        const dies = dice.chance(0.003);
        if (dies) events.add("a writer died");
        await (dies ? new Promise(() => {}) : scheduler.turn(dice.chance(0.04) ? 0.002 : 1));
      },
      after: (method, result) => events.add(`${method}: ${method === "list" ? result.length : result}`),
    });
    for (const item of [1, 2, 3].map((round) => `${writer}${round}`))
      ((await swap(fs, item)) ? acknowledged : refused).push(item);
  }

  for (const [writer, swap] of Object.entries({ a: append, b: append, c: append, old: appendAsFirstRelease }))
    write(writer, swap).catch((error) => failures.push(error));
  await scheduler.runToEnd();

  const context = `seed ${seed}`;
  expect(failures, context).toEqual([]);
  expect(folder.value, context).toEqual(expect.arrayContaining(acknowledged));
  for (const item of [...refused, "never committed"]) expect(folder.value, context).not.toContain(item);
  expect(await append(connect(folder), "last"), context).toBe(true);
  expect(folder.list(), context).toEqual(folder.lock ? ["notes.txt"] : []);
  return folder.value;
}

test(`${SCHEDULES} schedules of racing writers lose no acknowledged write, and leave the lock usable`, async () => {
  const events = new Set();
  for (let seed = 0; seed < SCHEDULES; seed++) await race(seed, events);
  const collisions = ["list: 2", "renameOnto: false", "removeFolder: not-empty", "removeFolder: missing"];
  expect([...events]).toEqual(expect.arrayContaining([...collisions, "a writer died", "commit: false"]));
});

test("a seed always gives the same schedule", async () => {
  const outcomes = async () => [await race(1, new Set()), await race(2, new Set()), await race(3, new Set())];
  expect(await outcomes()).toEqual(await outcomes());
});

describe("one writer", () => {
  function alone(names, overrides) {
    startClock(new Dice(0));
    const calls = [];
    const fs = connect(Object.assign(new MemoryFolder(names), overrides), { before: (method) => calls.push(method) });
    return { calls, swapped: append(fs, "item") };
  }

  test("makes no call beyond those of the protocol, since each may be a round trip", async () => {
    const { calls, swapped } = alone(null);
    expect(await swapped).toBe(true);
    expect(calls).toEqual(["read", "makeFolder", "moveInto", "list", "read", "commit", "removeFile", "removeFolder"]);
  });

  test("uses a lock folder that it may not remove", async () => {
    const removeFolder = () => Promise.reject(new Error("Permission denied"));
    expect(await alone([DEAD_WRITER], { removeFolder }).swapped).toBe(true);
  });

  test.each([
    ["a file has the lock's name", { isFile: () => true }, /\/vault\/lock is not a folder/],
    ["the lock holds a file that no listing shows", { list: () => [] }, /cannot be seen or deleted/],
    ["its file never arrives in the lock", { moveInto: () => {} }, /\/vault\/manifest: 20 tries/],
  ])("gives up, and says why, if %s", async (_, overrides, message) => {
    const failure = { code: "STORE_FAILED", message: expect.stringMatching(message) };
    await expect(alone([DEAD_WRITER], overrides).swapped).rejects.toMatchObject(failure);
  });
});
