import { existsSync } from "node:fs";
import { PassThrough } from "node:stream";
import { S3Client } from "@aws-sdk/client-s3";
import { describe, expect, test, vi } from "vitest";
import {
  DirProtocol,
  OpenPgpKeyring,
  ProtocolRegistry,
  Transport,
  TransportBundleStream,
  URIish,
} from "../../src/index.js";
import { sandbox, serve } from "../support/index.js";
import { expectClean, opened, pushFrom, via } from "./support.js";

const box = await sandbox();
const owner = await box.user();
const server = await owner.init();
await server.commit();
await server.git("bundle", "create", `${box.dir}/whole.bundle`, "main");
const PATIENT = { timeout: 120_000 };

/** Each gives a transport whose work gets stuck, and tells when it has. */
const STALLS = {
  async "listing a path"(local) {
    const mark = box.path("mark");
    const uploadPack = `touch ${mark}; trap "" TERM; sleep 600; :`;
    return { transport: await Transport.open(local, server.dir, { uploadPack }), stuck: () => existsSync(mark) };
  },
  async "the middle of a pack"(local) {
    const mark = box.path("mark");
    const hook = await owner.write("stall", `#!/bin/sh\n"$@" | head -c 40; touch ${mark}; sleep 600`, { mode: 0o755 });
    const uploadPack = `git -c uploadpack.packObjectsHook=${hook} -c uploadpack.keepAlive=0 upload-pack`;
    return { transport: await Transport.open(local, server.dir, { uploadPack }), stuck: () => existsSync(mark) };
  },
  async "an http server"(local) {
    const sockets = [];
    const http = await serve((request) => sockets.push(request.socket));
    const after = async () => {
      await vi.waitFor(() => expect(sockets.filter((socket) => !socket.destroyed)).toEqual([]), PATIENT);
      await http.close();
    };
    return { transport: await Transport.open(local, `${http.url}/x`), stuck: () => sockets.length > 0, after };
  },
  async "a bucket"(local) {
    const rule = box.proxy.rule({ stall: true });
    return { transport: await Transport.open(local, (await box.store("s3")).uri), stuck: () => rule.hits > 0 };
  },
  async "a bundle's stream"(local) {
    const stream = new PassThrough();
    stream.write((await server.run("cat", [`${box.dir}/whole.bundle`])).bytes.subarray(0, -30));
    const transport = new TransportBundleStream(local, URIish.parse("bundle:///x"), stream);
    return { transport, stuck: () => stream.readableLength === 0, after: () => expect(stream.destroyed).toBe(true) };
  },
};

describe.each(Object.keys(STALLS))("a fetch that is stuck at %s", (where) => {
  test.each(["abort", "close", "timeout"])("ends on %s, and leaves nothing", async (how) => {
    const local = await owner.init("--bare");
    const { transport, stuck, after } = await STALLS[where](await opened(local));
    const stop = new AbortController();
    const options = { signal: stop.signal, timeout: how === "timeout" ? 1 : undefined };
    const outcome = transport.fetch(["refs/*:refs/*"], options).catch((error) => error);
    if (how !== "timeout") await vi.waitUntil(stuck, PATIENT);
    if (how === "abort") stop.abort();
    await (how === "close" ? transport.close() : outcome);
    expectClean(local);
    expect(await outcome).toMatchObject({ code: how === "timeout" ? "TIMEOUT" : "ABORTED" });
    await after?.();
    await transport.close();
  });
});

test("the timeout setting holds for a connection too", async () => {
  const local = await owner.init("--bare");
  await local.git("config", "packhorse.timeout", "0.5");
  const { transport, after } = await STALLS["an http server"](await opened(local));
  await expect(transport.openFetch()).rejects.toMatchObject({ code: "TIMEOUT" });
  expectClean(local);
  await after();
});

test("an aborted push ends the server's hook, and the transport still works afterwards", async () => {
  const [target, mark, stop] = [await owner.init("--bare"), box.path("mark"), new AbortController()];
  await target.write("hooks/pre-receive", `#!/bin/sh\ntest -e ${mark} || { touch ${mark}; sleep 600; }`, {
    mode: 0o755,
  });
  await via(server, target.dir, async (transport) => {
    const outcome = transport.push(["main"], { signal: stop.signal }).catch((error) => error);
    await vi.waitUntil(() => existsSync(mark), PATIENT);
    stop.abort();
    expect(await outcome).toMatchObject({ code: "ABORTED" });
    expectClean(server);
    expect(await target.refs()).toEqual({});
    const both = await Promise.all([transport.push(["main"]), transport.push(["main"])]);
    expect(both.map(({ updates }) => updates[0].status)).toEqual(["OK", "UP_TO_DATE"]);
  });
});

test("a failed call closes its database, and the next one opens another", async () => {
  const events = [];
  class Watched extends DirProtocol {
    async openDatabase(...args) {
      events.push("open");
      return Object.assign(await super.openDatabase(...args), { close: async () => void events.push("close") });
    }
  }
  const registry = new ProtocolRegistry([new Watched()]);
  const transport = await Transport.open(await opened(server), (await box.store("dir")).uri, { registry });
  await expect(transport.fetch()).rejects.toMatchObject({ code: "NO_REMOTE_REPOSITORY" });
  expect(events).toEqual(["open", "close"]);
  expect((await transport.push(["main"])).ok).toBe(true);
  await Promise.all([transport.close(), transport.close()]);
  expect(events).toEqual(["open", "close", "open", "close"]);
});

test("a monitor that throws fails the call, not the process", async () => {
  const monitor = { progress: () => JSON.parse("") };
  await expect(pushFrom(server, (await owner.init("--bare")).dir, ["main"], { monitor })).rejects.toThrow(SyntaxError);
  expectClean(server);
});

test("a caller's own S3Client and Keyring are used, and process.env is left alone", async () => {
  const [store, before] = [await box.store("s3"), { ...process.env }];
  const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = owner.env;
  const credentials = { accessKeyId, secretAccessKey };
  const s3Client = new S3Client({
    endpoint: box.proxy.url,
    region: "us-east-1",
    forcePathStyle: true,
    credentials,
    customUserAgent: "mine",
  });
  const options = { s3Client, keyring: await OpenPgpKeyring.load(await owner.secretKey()) };
  const keyless = server.withEnv({ GNUPGHOME: box.path("none") });
  const { result, requests } = await box.proxy.meter(() =>
    via(keyless, store.uri, (vault) => vault.push(["main"]), options),
  );
  s3Client.destroy();
  expect(result.ok).toBe(true);
  expect(new Set(requests.map(({ headers }) => headers["user-agent"].includes("mine")))).toEqual(new Set([true]));
  expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(await server.rev("HEAD"));
  expect({ ...process.env }).toEqual(before);
});
