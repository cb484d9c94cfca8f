import { Readable } from "node:stream";
import { describe, expect, test } from "vitest";
import { ProtocolRegistry, Repository, TestProtocol, URIish, WalkRemoteObjectDatabase } from "../../src/index.js";
import { databaseConformance, transportConformance } from "../../src/testing.js";
import { sandbox } from "../support/index.js";
import { conforms } from "./conformance.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const options = { env: owner.env };

describe("a local repository", () => {
  const createRemote = async () => (await owner.init("--bare")).dir;
  conforms(transportConformance({ createRemote, missingRemote: async () => `file://${box.path()}`, options }));
});

describe("TestProtocol", () => {
  const protocol = new TestProtocol();
  conforms(
    transportConformance({
      createRemote: async () => protocol.register(null, await Repository.open((await owner.init("--bare")).dir)),
      missingRemote: async () => "test://test/none",
      options: { ...options, registry: new ProtocolRegistry([protocol]) },
    }),
  );
});

describe("a bundle file", () => {
  const createRemote = async (source) => {
    const file = box.path("bundle");
    await source.run(["bundle", "create", file, "--all"]);
    return `bundle://${file}`;
  };
  const lacks = ["push", "shallow"];
  conforms(
    transportConformance({ createRemote, missingRemote: async () => `bundle://${box.path()}`, options, lacks }),
    lacks,
  );
});

describe("the suite itself", () => {
  const files = new Map();
  /** Sound, but for one writer only. */
  class Plain extends WalkRemoteObjectDatabase {
    async open(path) {
      const content = files.get(this.resolveKey(path));
      return content ? Readable.from([content]) : null;
    }
    async writeFile(path, content, { signal } = {}) {
      signal?.throwIfAborted();
      files.set(
        this.resolveKey(path),
        Buffer.concat(content instanceof Uint8Array ? [content] : await Readable.from(content).toArray()),
      );
    }
    async deleteFile(path) {
      files.delete(this.resolveKey(path));
    }
    async *list(folder) {
      const prefix = this.resolveKey(folder);
      for (const [key, { length }] of files) {
        if (key.startsWith(prefix)) yield { path: key.slice(prefix.length), size: length, modified: new Date() };
      }
    }
  }
  /** Checks, then writes: a race. */
  class Racy extends Plain {
    async readVersioned(path) {
      const content = files.get(this.resolveKey(path));
      return content ? { content, version: String(content) } : null;
    }
    async compareAndSwap(path, expected, content) {
      if (((await this.readVersioned(path))?.version ?? null) !== expected) return false;
      await this.writeFile(path, content);
      return true;
    }
  }
  const run = (Database, lacks) =>
    databaseConformance({
      openDatabase: async (place) => new Database(URIish.parse("memory:///"), place),
      lacks,
    }).run();

  test("reports a declared lack, and does not pass it", async () => {
    const report = await run(Plain, ["compareAndSwap"]);
    expect(report.failed).toEqual([]);
    expect(report.unsupported.map((check) => check.capability)).toEqual(Array(3).fill("compareAndSwap"));
    expect(report.passed).not.toContain(report.unsupported[0].name);
  });

  test("fails a lack that is not declared, and a swap that is not atomic", async () => {
    expect((await run(Plain)).failed).toHaveLength(3);
    expect((await run(Racy)).failed.map((check) => check.name)).toEqual([expect.stringContaining("exactly one wins")]);
  });

  test("refuses a misspelt capability", () => {
    expect(() => run(Plain, ["cas"])).toThrow(/not a capability/);
  });
});
