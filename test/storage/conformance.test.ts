import { afterAll, describe } from "vitest";
import { AmazonS3Protocol, S3Protocol, URIish } from "../../src/index.js";
import { storageProtocols } from "../../src/protocols/storage-protocols.js";
import { databaseConformance, transportConformance } from "../../src/testing.js";
import { createRemoteContext } from "../../src/transport/remote/context.js";
import { conforms } from "../sdk/conformance.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { startProxy } from "../support/s3-proxy.mjs";

const box = await sandbox();
const owner = await box.user();
const options = { env: owner.env };

async function databaseAt(protocol, url, settings) {
  const uri = URIish.parse(url);
  return protocol.openDatabase(uri, await createRemoteContext(uri, null, undefined, settings));
}

/** For each fault, a proxy of its own that brings it about. */
async function s3Faults(base) {
  const rules = {
    denied: { status: 403 },
    unreachable: { drop: true },
    cutShort: { method: "GET", cut: 100 },
    stalled: { stall: true },
  };
  const faults = {};
  for (const [fault, rule] of Object.entries(rules)) {
    const proxy = await startProxy(box.proxy.port);
    afterAll(proxy.close);
    proxy.rule(rule);
    faults[fault] = (place) => databaseAt(new S3Protocol(), `${base}/${place}`, { ...options, endpoint: proxy.url });
  }
  return faults;
}

describe.each(STORE_KINDS)("%s", async (kind) => {
  const shared = await box.store(kind);
  const protocol = storageProtocols().find((one) => one.canHandle(URIish.parse(shared.uri)));
  const openDatabase = (place) => databaseAt(protocol, `${shared.uri}/${place}`, options);
  const newStore = async () => (await box.store(kind)).uri;
  // The faults come from a proxy, so a real server would only repeat the waits between retries.
  const faults = kind === "s3" && !box.server ? await s3Faults(shared.uri) : {};
  describe("database", () => conforms(databaseConformance({ openDatabase, faults })));
  // A transport sees a server only through the database, and races.test.ts tries the two together on real ones.
  if (box.server) return;
  describe("transport", () =>
    conforms(transportConformance({ createRemote: newStore, missingRemote: newStore, options })));
});

// It adds JGit's settings and layout to the S3 database above. amazon-s3.test.ts tries those on real servers.
describe.each(box.server ? [] : ["amazon-s3"])("%s", async () => {
  const { AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY } = owner.env;
  await owner.write("account", `accesskey=${AWS_ACCESS_KEY_ID}\nsecretkey=${AWS_SECRET_ACCESS_KEY}\n`);
  const settings = { ...options, endpoint: box.proxy.url };
  const newStore = async () => `amazon-s3://account@${(await box.store("s3")).bucket}/repo`;
  const shared = await newStore();
  const openDatabase = (place) => databaseAt(new AmazonS3Protocol(), `${shared}/${place}`, settings);
  const lacks = ["atomic"];
  describe("database", () => conforms(databaseConformance({ openDatabase })));
  describe("transport", () =>
    conforms(
      transportConformance({ createRemote: newStore, missingRemote: newStore, options: settings, lacks }),
      lacks,
    ));
});
