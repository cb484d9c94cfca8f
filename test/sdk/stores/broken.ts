// For each rule of the database contract, by its number: stores that break it, and words from the name of the check
// that must catch each.
import { createReadStream } from "node:fs";
import { rename, rm, stat, unlink, writeFile } from "node:fs/promises";
import { posix } from "node:path";
import { Readable } from "node:stream";
import { setImmediate, setTimeout } from "node:timers/promises";
import { StorageError } from "../../../src/index.js";
import { Files, hash, Memory, piecesOf, whole } from "./sound.js";

/** Replaces methods of a sound store. `super` works in them. */
export function variant(Base, methods) {
  class Broken extends Base {}
  Object.setPrototypeOf(Broken.prototype, Object.setPrototypeOf(methods, Base.prototype));
  return Broken;
}
const memory = (what, check, methods) => ({ what, check, Store: variant(Memory, methods) });
const files = (what, check, methods) => ({ what: `in files, ${what}`, check, Store: variant(Files, methods) });

const GAPS = { "one tick": () => null, "one turn": () => setImmediate(), "5 ms": () => setTimeout(5) };
const withGaps = (what, check, methods) =>
  Object.entries(GAPS).map(([name, gap]) => memory(`${what}, with a gap of ${name}`, check, methods(gap)));

/** One store for each method, which answers an error as it would a missing file, or a success. */
const swallowing = (what, check, isSwallowed) => [
  ...Object.entries({
    open: null,
    readVersioned: null,
    writeFile: undefined,
    deleteFile: undefined,
    compareAndSwap: true,
  }).map(([method, answer]) =>
    memory(`${method} swallows ${what}`, check, {
      [method](...args) {
        return super[method](...args).catch((error) => (isSwallowed(error) ? answer : Promise.reject(error)));
      },
    }),
  ),
  memory(`list swallows ${what}`, check, {
    async *list(...args) {
      try {
        yield* super.list(...args);
      } catch (error) {
        if (!isSwallowed(error)) throw error;
      }
    },
  }),
];

const cached = (method) =>
  memory(`${method} answers from a cache that only its own writes clear`, "another connection sees", {
    put(key, content) {
      this.cache = undefined;
      super.put(key, content);
    },
    remove(key) {
      this.cache = undefined;
      super.remove(key);
    },
    [method](key) {
      this.cache ??= new Map();
      if (!this.cache.has(key)) this.cache.set(key, super[method](key));
      return this.cache.get(key);
    },
  });

const listing = (what, check, change) =>
  memory(what, check, {
    below(prefix) {
      return change.call(this, super.below(prefix), prefix);
    },
  });
const keyed = (what, check, change) =>
  memory(what, check, {
    resolveKey(path) {
      return change(super.resolveKey(path));
    },
  });
const versioned = (what, check, newVersion) => memory(`the version is ${what}`, check, { newVersion });
const like = (pattern) =>
  new RegExp(`^${pattern.replace(/[.+]/g, "\\$&").replaceAll("%", ".*").replaceAll("_", ".")}$`);

export const BROKEN = {
  1: [
    memory("a missing file is an error", "a missing file is null", {
      get(key) {
        if (!this.files.has(key)) throw new Error("No such file.");
        return super.get(key);
      },
    }),
    memory("a missing file is an empty one", "a missing file is null", {
      async open(path) {
        return (await super.open(path)) ?? Readable.from([]);
      },
    }),
    files("a missing file fails only once it is read", "a missing file is null", {
      async open(path) {
        return createReadStream(this.locate(path));
      },
    }),
    files("deleting a missing file throws", "a missing file is null", {
      deleteFile(path) {
        return unlink(this.locate(path));
      },
    }),
    listing("a missing folder is an error", "a missing file is null", (found) => {
      if (found.length === 0) throw new Error("No such folder.");
      return found;
    }),
  ],
  2: [
    memory("content passes through a string", "another connection sees", {
      put(key, content) {
        super.put(key, Buffer.from(String(content)));
      },
    }),
    memory("an empty file counts as missing", "another connection sees", {
      get(key) {
        return super.get(key)?.content.length ? super.get(key) : null;
      },
    }),
    memory("a view is taken for its whole buffer", "another connection sees", {
      writeFile(path, source) {
        return super.writeFile(path, source.constructor === Uint8Array ? Buffer.from(source.buffer) : source);
      },
    }),
    memory("content is cut at 8 MiB", "9 MiB", {
      put(key, content) {
        super.put(key, content.subarray(0, 8 << 20));
      },
    }),
    memory("a download loses its last, short piece", "9 MiB", {
      async *download(content) {
        yield* piecesOf(content).filter((piece, index) => index === 0 || piece.length === 65536);
      },
    }),
    ...[64, 4096, 8192].map((size) =>
      memory(`a swap cuts content at ${size} KiB`, "holds only against", {
        swap(key, expected, content) {
          return super.swap(key, expected, content.subarray(0, size << 10));
        },
      }),
    ),
  ],
  3: [
    ...["one turn", "5 ms"].flatMap((gap) => [
      memory(`a write is stored ${gap} after it returns`, "another connection sees", {
        put(key, content) {
          GAPS[gap]().then(() => super.put(key, content));
        },
      }),
      memory(`a deletion happens ${gap} after it returns`, "another connection sees", {
        remove(key) {
          GAPS[gap]().then(() => super.remove(key));
        },
      }),
    ]),
    files("a write is not awaited", "another connection sees", {
      async store(file, source) {
        super.store(file, source).catch(() => {});
      },
    }),
    memory("others see writes only after close", "another connection sees", {
      put(key, content) {
        if (this.files === this.server.files) this.files = new Map(this.files);
        super.put(key, content);
      },
      async close() {
        for (const [key, file] of this.files) this.server.files.set(key, file);
      },
    }),
    memory("a write does not replace a file", "another connection sees", {
      async writeFile(path, source) {
        if (!this.get(this.resolveKey(path))) await super.writeFile(path, source);
      },
    }),
    cached("get"),
    cached("below"),
    memory("readVersioned alone lags one write behind", "another connection sees", {
      async readVersioned(path) {
        const last = this.last ?? null;
        this.last = await super.readVersioned(path);
        return last;
      },
    }),
  ],
  4: [
    memory("a stream is visible piece by piece", "while a stream is being written", {
      async writeFile(path, source) {
        if (source instanceof Uint8Array) return super.writeFile(path, source);
        const pieces = [];
        for await (const piece of source) {
          pieces.push(piece);
          this.put(this.resolveKey(path), Buffer.concat(pieces));
        }
      },
    }),
    memory("a new file is listed before it is whole", "while a stream is being written", {
      async writeFile(path, source) {
        this.begun = this.resolveKey(path);
        await super.writeFile(path, source).finally(() => (this.begun = undefined));
      },
      below(prefix) {
        const begun = this.begun?.startsWith(prefix) ? [{ path: this.begun.slice(prefix.length), size: 0 }] : [];
        return [...super.below(prefix), ...begun];
      },
    }),
    ...withGaps("half is written first", "created or replaced", (gap) => ({
      async writeFile(path, source) {
        const content = await whole(source);
        this.put(this.resolveKey(path), content.subarray(0, content.length / 2));
        await gap();
        this.put(this.resolveKey(path), content);
      },
    })),
    ...withGaps("the old file is deleted first", "created or replaced", (gap) => ({
      async writeFile(path, source) {
        const content = await whole(source);
        this.remove(this.resolveKey(path));
        await gap();
        this.put(this.resolveKey(path), content);
      },
    })),
    ...withGaps("a swap writes half first", "exactly one wins", (gap) => ({
      async swap(key, expected, content) {
        if (!super.swap(key, expected, content.subarray(0, content.length / 2))) return false;
        await gap();
        this.put(key, content);
        return true;
      },
    })),
    files("a file is written in place", "created or replaced", {
      store: async (file, source) => writeFile(file, await whole(source)),
    }),
    files("all writers share one draft", "one stays whole", {
      async store(file, source) {
        await writeFile(`${file}.draft`, source);
        await rename(`${file}.draft`, file);
      },
    }),
    memory("each piece of a download is looked up afresh", "overtakes", {
      async open(path) {
        const now = () => piecesOf(this.get(this.resolveKey(path)).content);
        function* pieces() {
          for (let index = 0; index < now().length; index++) yield now()[index];
        }
        return Readable.from(pieces());
      },
    }),
  ],
  5: [
    ...Object.entries({ throws: true, "says nothing": false }).map(([what, throws]) =>
      memory(`a failed source is stored as far as it came, and the call ${what}`, "a stream that fails", {
        async writeFile(path, source) {
          const pieces = [];
          try {
            for await (const piece of source instanceof Uint8Array ? [source] : source) pieces.push(piece);
          } catch (error) {
            if (throws) throw error;
          } finally {
            this.put(this.resolveKey(path), Buffer.concat(pieces));
          }
        },
      }),
    ),
    memory("cleaning up deletes the old file", "a stream that fails", {
      writeFile(path, source) {
        return super.writeFile(path, source).catch((error) => {
          this.remove(this.resolveKey(path));
          throw error;
        });
      },
    }),
    files("a failed write leaves its draft in the listing", "a stream that fails", {
      async store(file, source) {
        const draft = `${file}.${crypto.randomUUID()}`;
        await writeFile(draft, source);
        await rename(draft, file);
      },
    }),
    memory("an abort ends the upload, and stores what came", "aborted", {
      async writeFile(path, source, options) {
        async function* untilAborted() {
          for await (const piece of source) if (!options?.signal.aborted) yield piece;
        }
        await super.writeFile(path, source instanceof Uint8Array ? source : untilAborted(), options);
      },
    }),
  ],
  6: [{ what: "nothing is ever flushed to a disk", unchecked: "survives a crash", Store: Memory }],
  7: [
    memory("it deletes by prefix", "a deletion takes one file", {
      remove(key) {
        for (const { path } of this.below(key)) super.remove(key + path);
      },
    }),
    files("it deletes a whole folder", "a deletion takes one file", {
      deleteFile(path) {
        return rm(this.locate(path), { recursive: true, force: true });
      },
    }),
    memory("it deletes nothing", "a deletion takes one file", { remove() {} }),
  ],
  8: [
    ...[100, 1000, 1024].map((size) =>
      listing(`it ends after a page of ${size}`, "1,050 files", (found) => found.slice(0, size)),
    ),
    listing("it drops a file between pages", "1,050 files", (found) => found.toSpliced(1000, 1)),
    listing("it repeats a file between pages", "1,050 files", (found) => [
      ...found.slice(0, 1000),
      ...found.slice(999),
    ]),
    ...[100, 1000, 1024].map((size) =>
      memory(`pages of ${size} go by offset`, "1,050 files", {
        *below(prefix) {
          for (let at = 0; at < super.below(prefix).length; at += size) yield* super.below(prefix).slice(at, at + size);
        },
      }),
    ),
    ...["objects/upload", "upload"].map((name) =>
      memory(`it gives ${name}, the draft of a stream`, "while a stream is being written", {
        async writeFile(path, source) {
          const draft = this.resolveKey(`../${name}`);
          this.put(draft, Buffer.alloc(0));
          await super.writeFile(path, source).finally(() => this.remove(draft));
        },
      }),
    ),
    files("it gives a draft that is made only once the source has ended", "created or replaced", {
      async store(file, source) {
        await writeFile(`${file}.draft`, await whole(source));
        await rename(`${file}.draft`, file);
      },
    }),
    listing("it is shallow", "relative and deep", (found) => found.filter(({ path }) => !path.includes("/"))),
    listing("it gives whole keys", "relative and deep", (found, prefix) =>
      found.map((file) => ({ ...file, path: prefix + file.path })),
    ),
    listing("it gives folders too", "relative and deep", (found) =>
      found.flatMap((file) => (file.path.includes("/") ? [file, { ...file, path: posix.dirname(file.path) }] : file)),
    ),
    memory("it matches a bare prefix", "relative and deep", {
      below(prefix) {
        return super.below(prefix.slice(0, -1)).map((file) => ({ ...file, path: file.path.slice(1) }));
      },
    }),
  ],
  9: [
    listing("sizes are 0", "has sizes and times", (found) => found.map((file) => ({ ...file, size: 0 }))),
    listing("seconds are taken for milliseconds", "has sizes and times", (found) =>
      found.map((file) => ({ ...file, modified: new Date(file.modified / 1000) })),
    ),
    memory("the time is that of the first write", "gets a new time", {
      put(key, content) {
        const { modified = new Date() } = this.get(key) ?? {};
        super.put(key, content);
        this.get(key).modified = modified;
      },
    }),
  ],
  10: [
    keyed("names are decoded as URLs", "plain text", (key) => key.replace(/%([\da-f]{2})/gi, (text) => unescape(text))),
    keyed("odd characters are replaced", "plain text", (key) => key.replace(/[^\w/.-]/g, "_")),
    keyed("keys are cut at 64 characters", "1,050 files", (key) => key.slice(0, 64)),
    memory("a listing uses LIKE", "plain text", {
      below(prefix) {
        const found = super.below("").filter(({ path }) => like(`${prefix}%`).test(path));
        return found.map((file) => ({ ...file, path: file.path.slice(prefix.length) }));
      },
    }),
    memory("a deletion uses LIKE", "plain text", {
      remove(pattern) {
        for (const key of this.files.keys()) if (like(pattern).test(key)) super.remove(key);
      },
    }),
  ],
  11: [
    memory("it joins paths by itself", "no path leaves", {
      resolveKey(path) {
        return posix.join(this.place, "objects", path);
      },
    }),
    memory("it joins paths by itself, after checking them", "no path leaves", {
      resolveKey(path) {
        super.resolveKey(path);
        return posix.join(this.place, "objects", path);
      },
    }),
    memory("a swap alone skips resolveKey", "no path leaves", {
      async compareAndSwap(path, expected, content) {
        return this.swap(posix.join(this.place, "objects", path), expected, content);
      },
    }),
    keyed("all repositories share one prefix", "no path leaves", (key) => key.replace(/^\w+/, "all")),
  ],
  12: [
    ...swallowing("every error", "aborted", () => true),
    ...swallowing(
      "all but aborts and bad paths",
      "aborted",
      ({ name }) => !["AbortError", "UsageError"].includes(name),
    ),
    ...swallowing("a refusal", "the store refuses", ({ code }) => code === "ACCESS_DENIED"),
    ...swallowing("a lost connection", "cannot reach", ({ message }) => message === "Unreachable."),
    memory("a closed connection finds nothing", "follows a close", {
      async close() {
        this.files = new Map();
      },
    }),
    memory("an aborted download just ends", "aborted", {
      async *download(content, options) {
        for (const piece of piecesOf(content)) if (!options?.signal.aborted) yield piece;
      },
    }),
    memory("an aborted listing just ends", "aborted", {
      async *list(folder, options) {
        for await (const file of super.list(folder, options)) if (!options?.signal.aborted) yield file;
      },
    }),
    memory("a download that breaks off just ends", "breaks off", {
      async *download(content) {
        try {
          yield* super.download(content);
        } catch {}
      },
    }),
    memory("a write that has landed is reported as denied", "the store refuses", {
      async writeFile(path, source, options) {
        this.put(this.resolveKey(path), await whole(source));
        await this.connect(options);
      },
    }),
  ],
  13: [
    memory("it ignores the signal", "signal has fired", { connect() {} }),
    memory("it looks at the signal after writing", "signal has fired", {
      async writeFile(path, source, options) {
        await super.writeFile(path, source);
        options?.signal.throwIfAborted();
      },
    }),
    memory("it looks at the signal only at the start", "never answers", {
      connect(options) {
        options?.signal.throwIfAborted();
        return super.connect();
      },
    }),
  ],
  14: [
    memory("writes at once overwrite each other's entry in an index", "1,050 files", {
      async writeFile(path, source) {
        const before = new Set(this.files.keys());
        const content = await whole(source);
        for (const key of this.files.keys()) if (!before.has(key)) this.remove(key);
        this.put(this.resolveKey(path), content);
      },
    }),
    memory("a listing that is left early keeps the connection busy", "1,050 files", {
      async *list(folder) {
        if (this.isBusy) throw new StorageError("STORE_FAILED", "Busy.");
        this.isBusy = true;
        yield* super.list(folder);
        this.isBusy = false;
      },
    }),
  ],
  15: [
    memory("a second close throws", "closing twice", {
      async close() {
        if (this.isClosed) throw new Error("Closed already.");
        this.isClosed = true;
      },
    }),
    memory("a close takes the files with it", "closing twice", {
      async close() {
        this.files.clear();
      },
    }),
  ],
  16: [
    versioned("constant", "all differ", () => "1"),
    versioned("the size", "all differ", (_, content) => `${content.length}`),
    versioned(
      "the size and the second",
      "all differ",
      (_, content) => `${content.length} ${Math.floor(Date.now() / 1000)}`,
    ),
    versioned("the size and the millisecond", "all differ", (_, content) => `${content.length} ${Date.now()}`),
    versioned("a hash of the first 4 KiB", "all differ", (_, content) => hash(content.subarray(0, 4096))),
    versioned("the sum of the bytes", "all differ", (_, content) => `${content.reduce((sum, byte) => sum + byte, 0)}`),
    versioned("counted by each connection", "all differ", function () {
      this.count = (this.count ?? 0) + 1;
      return `${this.count}`;
    }),
    versioned("counted afresh after a deletion", "does not survive", function (key) {
      return `${Number(this.get(key)?.version ?? 0) + 1}`;
    }),
    memory("a plain write keeps the version", "does not survive", {
      async writeFile(path, content) {
        this.get(this.resolveKey(path)).content = content;
      },
    }),
    memory("a write to any file changes every version", "holds only against", {
      put(key, content) {
        super.put(key, content);
        for (const file of this.files.values()) file.version = this.newVersion();
      },
    }),
    files("the version is the size and the second", "all differ", {
      async readVersioned(path) {
        const [file, info] = [await super.readVersioned(path), await stat(this.locate(path)).catch(() => null)];
        return file && { ...file, version: `${info.size} ${Math.floor(info.mtimeMs / 1000)}` };
      },
    }),
  ],
  17: [
    ...["content", "version"].flatMap((first) => [
      ...withGaps(`the ${first} is read first`, "belongs to the content", (gap) => ({
        async readVersioned(path) {
          const before = this.get(this.resolveKey(path));
          await gap();
          return before && { ...this.get(this.resolveKey(path)), [first]: before[first] };
        },
      })),
      memory(`the ${first} is read first, each after a round trip`, "belongs to the content", {
        async readVersioned(path) {
          const before = await setTimeout(2).then(() => super.readVersioned(path));
          const after = await setTimeout(2).then(() => super.readVersioned(path));
          return before && { ...after, [first]: before[first] };
        },
      }),
      files(`the ${first} is read first`, "belongs to the content", {
        async readVersioned(path) {
          const [before, after] = [await super.readVersioned(path), await super.readVersioned(path)];
          return before && { ...after, [first]: before[first] };
        },
      }),
      ...withGaps(`the ${first} is written first`, "belongs to the content", (gap) => ({
        async writeFile(path, content) {
          const [key, next] = [this.resolveKey(path), { content, version: this.newVersion() }];
          this.files.set(key, { ...this.get(key), [first]: next[first] });
          await gap();
          this.files.set(key, next);
        },
      })),
    ]),
    files("the version is a stat after the read", "belongs to the content", {
      async readVersioned(path) {
        const content = await this.load(this.locate(path));
        const info = content && (await stat(this.locate(path), { bigint: true }));
        return content && { content, version: `${info.ino} ${info.ctimeNs} ${info.birthtimeNs}` };
      },
    }),
    memory("the content is fetched only when it is read", "belongs to the content", {
      async readVersioned(path) {
        const get = () => this.get(this.resolveKey(path));
        async function* content() {
          yield get().content;
        }
        return get() && { version: get().version, content: content() };
      },
    }),
  ],
  18: [
    memory("the condition is ignored", "holds only against", { holds: () => true }),
    memory("create-only is ignored", "holds only against", {
      holds(key, expected) {
        return expected === null || super.holds(key, expected);
      },
    }),
    memory("any version will do", "holds only against", {
      holds(key, expected) {
        return this.files.has(key) === (expected !== null);
      },
    }),
    memory("it answers true without writing", "holds only against", {
      swap(key, expected, content) {
        return expected === null ? super.swap(key, expected, content) : this.holds(key, expected);
      },
    }),
    memory("it answers true when it has lost", "holds only against", {
      swap(...args) {
        return super.swap(...args) || true;
      },
    }),
    memory("it answers false, and writes all the same", "holds only against", {
      swap(key, expected, content) {
        return super.swap(key, expected, content) || Boolean(this.put(key, content));
      },
    }),
    memory("it answers true before it has written", "holds only against", {
      swap(key, expected, content) {
        setImmediate().then(() => super.swap(key, expected, content));
        return this.holds(key, expected);
      },
    }),
  ],
  19: [
    ...Object.entries({
      "": () => true,
      " to create": (old) => old === null,
      " to replace": (old) => old !== null,
      " to create more than 1 MiB": (old, { length }) => old === null && length > 1 << 20,
      " to replace with more than 1 MiB": (old, { length }) => old !== null && length > 1 << 20,
    }).flatMap(([when, isRacy]) =>
      withGaps(`it checks and then writes${when}`, "exactly one wins", (gap) => ({
        async swap(key, expected, content) {
          if (!isRacy(expected, content)) return super.swap(key, expected, content);
          if (!this.holds(key, expected)) return false;
          await gap();
          this.put(key, content);
          return true;
        },
      })),
    ),
    memory("it checks, writes, and reads back who came last", "exactly one wins", {
      async swap(key, expected, content) {
        if (!this.holds(key, expected)) return false;
        await setImmediate();
        this.put(key, content);
        await setImmediate();
        return this.get(key).content === content;
      },
    }),
    memory("it writes, and takes that back if it has lost", "exactly one wins", {
      async swap(key, expected, content) {
        const [holds, old] = [this.holds(key, expected), this.get(key)];
        this.put(key, content);
        await null;
        if (!holds) this.files.set(key, old);
        return holds;
      },
    }),
    files("there is no lock", "exactly one wins", { locked: (work) => work() }),
    files("each connection has its own lock", "exactly one wins", {
      locked(work) {
        this.lock = Promise.allSettled([this.lock]).then(work);
        return this.lock;
      },
    }),
    { what: "its lock serves one process only", unchecked: "other processes", Store: Files },
  ],
};
