// Two stores that keep the contract, in small steps that a broken store can replace.
import { createHash, randomUUID } from "node:crypto";
import { mkdir, readdir, readFile, rename, rm, stat, unlink, writeFile } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { StorageError, URIish, WalkRemoteObjectDatabase } from "../../../src/index.js";

export const hash = (content) => createHash("md5").update(content).digest("hex");
export const whole = async (source) => (source instanceof Uint8Array ? Buffer.from(source) : buffer(source));
export const piecesOf = (content, size = 65536) =>
  Array.from({ length: Math.ceil(content.length / size) }, (_, at) => content.subarray(at * size, (at + 1) * size));

/** In memory, with no delay at all. `server` is what all connections share; `fault` is this one's trouble. */
export class Memory extends WalkRemoteObjectDatabase {
  constructor(server, place, fault) {
    super(URIish.parse("memory:///"), place);
    Object.assign(this, { server, place, fault, files: server.files });
  }

  /** Comes first in each call. */
  async connect({ signal } = {}) {
    signal?.throwIfAborted();
    if (this.fault === "denied") throw new StorageError("ACCESS_DENIED", "Denied.");
    if (this.fault === "unreachable") throw new StorageError("UNREACHABLE", "Unreachable.");
    if (this.fault === "stalled") await new Promise((_, reject) => signal?.addEventListener("abort", reject));
  }

  get(key) {
    return this.files.get(key) ?? null;
  }

  put(key, content) {
    this.files.set(key, { content, version: this.newVersion(key, content), modified: new Date() });
  }

  newVersion() {
    return randomUUID();
  }

  async *download(content) {
    for (const piece of piecesOf(content)) {
      yield piece;
      if (this.fault === "cutShort") throw new StorageError("STORE_FAILED", "Cut short.");
    }
  }

  async open(path, options) {
    await this.connect(options);
    const file = this.get(this.resolveKey(path));
    return file && Readable.from(this.download(file.content, options));
  }

  async readVersioned(path, options) {
    await this.connect(options);
    return this.get(this.resolveKey(path));
  }

  async writeFile(path, source, options) {
    await this.connect(options);
    this.put(this.resolveKey(path), await whole(source));
  }

  holds(key, expected) {
    return (this.files.get(key)?.version ?? null) === expected;
  }

  async compareAndSwap(path, expected, content, options) {
    await this.connect(options);
    return this.swap(this.resolveKey(path), expected, Buffer.from(content));
  }

  swap(key, expected, content) {
    if (!this.holds(key, expected)) return false;
    this.put(key, content);
    return true;
  }

  async deleteFile(path, options) {
    await this.connect(options);
    this.remove(this.resolveKey(path));
  }

  remove(key) {
    this.files.delete(key);
  }

  async *list(folder, options) {
    await this.connect(options);
    yield* this.below(this.resolveKey(folder));
  }

  below(prefix) {
    return [...this.files]
      .filter(([key]) => key.startsWith(prefix))
      .map(([key, { content, modified }]) => ({ path: key.slice(prefix.length), size: content.length, modified }));
  }
}

const unlessMissing = (call) => call.catch((error) => (error.code === "ENOENT" ? null : Promise.reject(error)));

/** In a folder, with no delay but the file system's. Its lock serves one process only, which the kit cannot tell. */
export class Files extends WalkRemoteObjectDatabase {
  constructor(server, place) {
    super(URIish.parse("files:///"), place);
    this.server = server;
  }

  locate(path) {
    return join(this.server.folder, this.resolveKey(path));
  }

  locked(work) {
    const turn = Promise.allSettled([this.server.lock]).then(work);
    this.server.lock = turn;
    return turn;
  }

  load(file) {
    return unlessMissing(readFile(file));
  }

  async store(file, source, { signal } = {}) {
    const draft = join(this.server.folder, randomUUID());
    try {
      await writeFile(draft, source, { signal });
      await rename(draft, file);
    } finally {
      await rm(draft, { force: true });
    }
  }

  async open(path) {
    const content = await this.load(this.locate(path));
    return content && Readable.from([content]);
  }

  async readVersioned(path) {
    const content = await this.load(this.locate(path));
    return content && { content, version: hash(content) };
  }

  async writeFile(path, source, options) {
    await mkdir(dirname(this.locate(path)), { recursive: true });
    await this.store(this.locate(path), source, options);
  }

  compareAndSwap(path, expected, content) {
    return this.locked(async () => {
      if (((await this.readVersioned(path))?.version ?? null) !== expected) return false;
      await this.writeFile(path, content);
      return true;
    });
  }

  async deleteFile(path) {
    await unlessMissing(unlink(this.locate(path)));
  }

  async *list(folder) {
    const top = this.locate(folder);
    for (const name of (await unlessMissing(readdir(top, { recursive: true }))) ?? []) {
      const info = await unlessMissing(stat(join(top, name)));
      if (info?.isFile()) yield { path: relative(top, join(top, name)), size: info.size, modified: info.mtime };
    }
  }
}
