// These spend their time waiting, so they run at once, each on a line of its own.
import { randomBytes } from "node:crypto";
import { fileURLToPath } from "node:url";
import { afterAll, expect, test } from "vitest";
import { startForwardProxy } from "../support/forward-proxy.mjs";
import { sandbox, serve } from "../support/index.js";
import { startSlowLine } from "../support/slow-line.mjs";
import { certificateAuthority, startTlsFront } from "../support/tls.mjs";
import { closing, openDatabase, read } from "./s3-setup.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const authority = certificateAuthority();
const env = { AWS_CA_BUNDLE: await owner.write("ca.pem", authority.cert) };
const [secure, proxy] = [await startTlsFront(box.double.port, authority.issue()), await startForwardProxy()];
afterAll(() => Promise.all([secure.close(), proxy.close()]));
const MIB = 2 ** 20;
const content = randomBytes(8 * MIB);
const ROUTES = ["", proxy.url];

async function onSlowLine(through, bytesPerSecond = 1e6) {
  const [store, line] = [
    await box.store("s3", { quirks: {} }),
    closing(await startSlowLine(secure.port, bytesPerSecond)),
  ];
  const options = { env, endpoint: `https://127.0.0.1:${line.port}`, proxy: through, timeout: 2 };
  return { store, line, database: await openDatabase(owner, store.url, options) };
}

test("parts that share a slow line go up and come down without a time-out, directly and through a proxy", async () => {
  const names = ["a", "b", "c"];
  const expectSentOnce = (bytes) => expect(bytes / (names.length * content.length)).toBeCloseTo(1, 1);
  const upload = async (through) => {
    const { store, line, database } = await onSlowLine(through);
    await Promise.all(names.map((name) => database.writeFile(name, content)));
    for (const name of names) expect(content.equals(await store.read(`objects/${name}`))).toBe(true);
    expectSentOnce(line.up);
  };
  const download = async (through) => {
    const { store, line, database } = await onSlowLine(through);
    for (const name of names) await store.write(`objects/${name}`, content);
    for (const got of await Promise.all(names.map((name) => read(database, name))))
      expect(content.equals(got)).toBe(true);
    expectSentOnce(line.down);
  };
  await Promise.all([...ROUTES.map(upload), ...ROUTES.map(download)]);
});

test("a line that falls silent times out, and so does a server that takes an upload and never answers", async () => {
  const mute = closing(await serve((request) => request.resume()));
  const cutShort = (transfer) => async (through) => {
    const { store, line, database } = await onSlowLine(through);
    await store.write("objects/a", content);
    line.stallAfter = MIB;
    return transfer(database);
  };
  const outcomes = await Promise.allSettled([
    ...ROUTES.map(cutShort((database) => database.writeFile("a", content.subarray(0, 3 * MIB)))),
    ...ROUTES.map(cutShort((database) => read(database, "a"))),
    (await openDatabase(owner, "s3://bucket", { endpoint: mute.url, timeout: 1 })).writeFile(
      "a",
      content.subarray(0, 2 * MIB),
    ),
  ]);
  expect(outcomes.map(({ reason }) => reason?.code)).toEqual(Array(5).fill("TIMEOUT"));
});

test("a reader that takes its time is no stall", async () => {
  const store = await box.store("s3", { quirks: {} });
  await store.write("objects/a", Buffer.concat([content, content, content]));
  const stream = await (await openDatabase(owner, store.url, { timeout: 1 })).open("a");
  await new Promise((resolve) => setTimeout(resolve, 2000));
  expect(Buffer.concat(await stream.toArray()).length).toBe(3 * content.length);
  expect(box.proxy.requests).toHaveLength(1);
});

test("a host with a slow handshake and a dead second address is reached, as a store and as a proxy", async () => {
  const store = await box.store("s3", { quirks: {} });
  const NODE_OPTIONS = `--require ${JSON.stringify(fileURLToPath(new URL("../support/distant-host.cjs", import.meta.url)))}`;
  const user = owner.withEnv({ ...env, NODE_OPTIONS, AWS_ENDPOINT_URL: secure.url });
  const runs = [
    ["-c", "packhorse.proxy=", "-c", `packhorse.endpoint=http://distant.test:${box.double.port}`],
    ["-c", `packhorse.proxy=distant.test:${proxy.port}`],
  ].map((config) => user.tryGit(...config, "ls-remote", store.url));
  for (const { stderr } of await Promise.all(runs)) expect(stderr).toContain("[NO_REMOTE_REPOSITORY]");
});
