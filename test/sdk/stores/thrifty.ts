// A store that makes use of every option and capability, and for each of them stores that get it wrong.
import { Readable } from "node:stream";
import { variant } from "./broken.js";
import { Memory, whole } from "./sound.js";

export class Thrifty extends Memory {
  held = new Map();
  seen = new Map();

  getStoreCapabilities() {
    return { deleteFiles: (paths) => this.deleteFiles(paths), dropHistory: async () => this.dropHistory() };
  }

  get(key) {
    return this.held.get(key) ?? super.get(key);
  }

  below(prefix) {
    return super.below.call({ files: new Map([...this.files, ...this.held]) }, prefix);
  }

  flush() {
    for (const [key, file] of this.held) this.files.set(key, file);
    this.held.clear();
  }

  look(key, { allowStale, upcoming } = {}) {
    for (const path of upcoming?.() ?? []) this.readAhead(this.resolveKey(path));
    if (!(allowStale && this.seen.get(key))) this.seen.set(key, this.get(key));
    return this.seen.get(key);
  }

  readAhead(key) {
    this.seen.set(key, this.get(key));
  }

  async open(path, options) {
    await this.connect(options);
    const file = this.look(this.resolveKey(path), options);
    return file && Readable.from(this.download(file.content));
  }

  async writeFile(path, source, options) {
    if (!options?.deferrable) return super.writeFile(path, source, options);
    const file = { content: await whole(source), version: this.newVersion(), modified: new Date() };
    this.held.set(this.resolveKey(path), file);
  }

  put(key, content) {
    this.flush();
    super.put(key, content);
  }

  holds(key, expected) {
    return (this.get(key)?.version ?? null) === expected;
  }

  remove(key) {
    this.flush();
    super.remove(key);
  }

  async deleteFiles(paths) {
    for (const path of paths) this.remove(this.resolveKey(path));
  }

  dropHistory() {}
}

const thrifty = (what, check, methods) => ({ what, check, Store: variant(Thrifty, methods) });

export const BROKEN_OPTIONS = {
  deferrable: [
    thrifty("its own connection cannot read the file", "there for its own connection", {
      get(key) {
        return this.files.get(key) ?? null;
      },
    }),
    thrifty("a deletion succeeds without the file", "there for its own connection", {
      remove(key) {
        this.files.delete(key);
      },
    }),
    thrifty("a lost swap drops the file", "there for its own connection", {
      swap(key, expected, content) {
        return super.swap(key, expected, content) || Boolean(this.held.clear());
      },
    }),
    thrifty("the file is stored after a later write of it", "does not undo", {
      put(key, content) {
        Memory.prototype.put.call(this, key, content);
        this.flush();
      },
    }),
    thrifty("a swap does not know the file's version", "does not undo", { holds: Memory.prototype.holds }),
  ],
  allowStale: [
    thrifty("a file that was missing stays so", "allowStale", {
      look(key, options) {
        return options?.allowStale && this.seen.has(key) ? this.seen.get(key) : super.look(key, options);
      },
    }),
    thrifty("later calls are stale too", "allowStale", {
      look(key, options) {
        this.allowStale ||= options?.allowStale;
        return super.look(key, { allowStale: this.allowStale });
      },
    }),
  ],
  upcoming: [
    thrifty("a missing file fails the read", "only a hint", {
      readAhead(key) {
        if (!this.get(key)) throw new Error("No such file.");
      },
    }),
    thrifty("a file is given as it was read ahead", "only a hint", {
      readAhead(key) {
        this.ahead = new Map([...(this.ahead ?? []), [key, this.get(key)]]);
      },
      look(key, options) {
        return this.ahead?.get(key) ?? super.look(key, options);
      },
    }),
  ],
  deleteFiles: [
    thrifty("it stops at a missing file", "deleted together", {
      deleteFiles(paths) {
        const end = paths.findIndex((path) => !this.get(this.resolveKey(path)));
        return super.deleteFiles(paths.slice(0, end));
      },
    }),
    thrifty("it takes each path for a prefix", "deleted together", {
      deleteFiles(paths) {
        return super.deleteFiles(
          paths.flatMap((path) => this.below(this.resolveKey(path)).map((file) => path + file.path)),
        );
      },
    }),
  ],
  dropHistory: [
    thrifty("it puts back what this connection wrote last", "outlast dropHistory", {
      put(key, content) {
        super.put(key, content);
        this.written = new Map(this.files);
      },
      dropHistory() {
        for (const [key, file] of this.written ?? []) this.files.set(key, file);
      },
    }),
    thrifty("it gives each file a new version", "outlast dropHistory", {
      dropHistory() {
        for (const [key, { content }] of [...this.files]) this.put(key, content);
      },
    }),
  ],
};
