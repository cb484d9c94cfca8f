import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, test, vi } from "vitest";
import {
  FetchConnection,
  ProtocolRegistry,
  Transport,
  TransportBundleStream,
  TransportProtocol,
  URIish,
} from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { expectClean, fetchInto, opened } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const repo = await owner.init();
const local = await opened(repo);
const uri = URIish.parse("bundle:///x");

test("a transport is collected once it is closed, or dropped without a signal", async () => {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc");
  const { signal } = new AbortController();
  async function use(options, close) {
    const transport = new TransportBundleStream(local, uri, Buffer.alloc(1), options);
    if (close) await transport.close();
    return new WeakRef(transport);
  }
  const used = [await use({ signal }, true), await use({}, true), await use({}, false)];
  await vi.waitFor(
    () => {
      collect();
      expect(used.map((ref) => ref.deref() !== undefined)).toEqual([false, false, false]);
    },
    { timeout: 20_000 },
  );
});

test("close reaches the connections of a transport whose methods are fields", async () => {
  class Empty extends FetchConnection {}
  class Fields extends Transport {
    openFetch = async () => new Empty([]);
  }
  class Protocol extends TransportProtocol {
    open = async (address) => new Fields(local, address);
  }
  const transport = await Transport.open(local, "x:///y", { registry: new ProtocolRegistry([new Protocol()]) });
  const connection = await transport.openFetch();
  await transport.close();
  await expect(connection.fetch([])).rejects.toThrow("already closed");
});

test("a garbled pack fails at once, though its source never says another word", async () => {
  async function* source() {
    yield Buffer.from(`# v2 git bundle\n${"1".repeat(40)} refs/heads/x\n\n`);
    yield Buffer.alloc(9000, 1);
    await new Promise(() => {});
  }
  const transport = new TransportBundleStream(local, uri, source());
  await expect(transport.fetch(["refs/*:refs/*"])).rejects.toMatchObject({ code: "BAD_BUNDLE" });
  await transport.close();
  expectClean(repo);
});

test("a repack that is due ends before the fetch does, though git is set to detach it", async () => {
  const [source, clone] = [await owner.init(), await owner.init()];
  const settings = { "gc.autoDetach": true, "maintenance.autoDetach": true, "gc.autoPackLimit": 1 };
  for (const [key, value] of Object.entries(settings)) await clone.git("config", key, String(value));
  for (const message of ["first pack", "second pack"]) {
    await clone.commit(message);
    await clone.git("repack", "-d");
  }
  await source.commit();
  await fetchInto(clone, source.dir, ["main:fetched"]);
  expectClean(clone);
  expect(await clone.git("count-objects", "-v")).toMatch(/^packs: 1$/m);
});

test("armor whose header never ends is refused", async () => {
  async function* source() {
    yield Buffer.from("-----BEGIN PGP MESSAGE-----\nComment: ");
    for (;;) yield Buffer.alloc(4096, "a");
  }
  const transport = new TransportBundleStream(local, uri, source());
  await expect(transport.fetch(["refs/*:refs/*"])).rejects.toMatchObject({ code: "MESSAGE_DAMAGED" });
});

test("a path in place of a stream, or a WHATWG URL in place of text, is a typed error", async () => {
  const refusal = expect.objectContaining({ code: "INVALID_ARGUMENT" });
  expect(() => new TransportBundleStream(local, uri, "main.bundle")).toThrow(refusal);
  await expect(Transport.open(local, new URL("file:///x"))).rejects.toThrow(refusal);
});

test("a subclass's own methods do not displace those that the types hide", async () => {
  const fetched = [];
  class Mine extends FetchConnection {
    perform() {}
    inherit() {}
    fetchObjects = async (want) => void fetched.push(...want);
  }
  await new Mine([]).fetch(["1".repeat(40)]);
  expect(fetched).toEqual(["1".repeat(40)]);
});

test("an armored body that is garbled and never ends is refused", async () => {
  async function* source() {
    yield Buffer.from("-----BEGIN PGP MESSAGE-----\n\n");
    for (;;) yield Buffer.alloc(4096, "!");
  }
  const transport = new TransportBundleStream(local, uri, source());
  await expect(transport.fetch(["refs/*:refs/*"])).rejects.toMatchObject({ code: "MESSAGE_DAMAGED" });
});
