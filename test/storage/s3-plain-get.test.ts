// The SDK's client is the oracle for the reads that do without it. Nothing here is sent.
import { Readable } from "node:stream";
import fc from "fast-check";
import { afterEach, expect, test, vi } from "vitest";
import { plainGetOutput, plainGetRequest } from "../../src/protocols/s3/client/plain-get.js";
import { createClient, sendCommand } from "../../src/protocols/s3/client/sdk-client.js";
import { HttpResponse } from "../../src/protocols/s3/http/sdk-basics.js";

const KEYS = { accessKeyId: "id", secretAccessKey: "secret", source: "a test" };
const AMAZON = { region: "eu-west-1", pathStyle: false };
const OTHER = { endpoint: "http://127.0.0.1:9000", region: "us-east-1", pathStyle: true };
const TARGET = { Bucket: "my-bucket", Key: "project/manifest" };

afterEach(() => vi.useRealTimers());

const reply = (headers = { etag: '"1"' }) => new HttpResponse({ statusCode: 200, headers, body: Readable.from([]) });

async function throughSdk(connection, identity, input, response = reply()) {
  const handle = vi.fn(async () => ({ response }));
  const output = await sendCommand(createClient(connection, identity, { handle }), "GetObject", input, {});
  return { request: handle.mock.calls[0][0], output };
}

function essentials({ method, protocol, hostname, port, path, headers }) {
  const scope = /Credential=[^,]+/.exec(headers.authorization ?? "")?.[0];
  const signed = ["host", "x-amz-security-token", "x-amz-content-sha256", "x-amz-date"].map((name) => headers[name]);
  return { method, protocol, hostname, port, path, scope, signed };
}

test("a plain read goes where the SDK would send it, and is signed for the same region and service", async () => {
  vi.useFakeTimers({ toFake: ["Date"] });
  const { constantFrom: oneOf } = fc;
  const rarely = oneOf(false, false, false, false, true);
  const connections = fc.record({
    endpoint: fc.option(
      oneOf(
        ...["http://127.0.0.1:9000", "https://s3.example.com", "https://S3.Example.com:443/", "http://[::1]:80"],
        ...["https://example.com/s3", "https://me:pass@example.com", "https://s3.eu-west-1.amazonaws.com"],
      ),
      { nil: undefined, freq: 2 },
    ),
    region: oneOf(
      ...["us-east-1", "eu-central-2", "ap-southeast-7", "il-central-1", "auto", "fr-par", "us-west-004"],
      ...["cn-north-1", "us-gov-west-1", "us-iso-east-1", "eusc-de-east-1", "aws-global", "fips-us-east-1"],
    ),
    pathStyle: fc.boolean(),
    useFips: rarely,
    useDualStack: rarely,
  });
  const identities = oneOf(KEYS, { ...KEYS, sessionToken: "token" }, { missing: "none" });
  const name = fc.string({ unit: oneOf(..."ab.-_ +%?#&=!'()*~:é☃"), minLength: 1, maxLength: 6 });
  const inputs = fc.record({
    Bucket: oneOf("abc", "my-bucket-1", "123", "a-s3alias", "a.b.c", "Old_Name", "ab", "a--use1-az4--x-s3", "a--op-s3"),
    Key: fc.array(name, { minLength: 1, maxLength: 3 }).map((names) => names.join("/")),
  });
  const compared = new Set();
  await fc.assert(
    fc.asyncProperty(connections, identities, inputs, async (connection, identity, input) => {
      const plain = await plainGetRequest(connection, identity, input);
      fc.pre(plain !== null);
      expect(essentials(plain)).toEqual(essentials((await throughSdk(connection, identity, input)).request));
      compared.add(connection.endpoint === undefined);
    }),
    { seed: 1, numRuns: 300 },
  );
  expect(compared.size).toBe(2);
});

test.each([AMAZON, OTHER])("a whole object is read plainly, and a range is not (%o)", async (connection) => {
  expect(await plainGetRequest(connection, KEYS, TARGET)).not.toBeNull();
  expect(await plainGetRequest(connection, KEYS, { ...TARGET, Range: "bytes=1-" })).toBeNull();
});

test.each([
  { etag: '"1"', "content-length": "0", "x-amz-meta-jgit-crypto-ver": "2", "x-amz-meta-empty": "" },
  { etag: 'W/"1"', "last-modified": "Thu, 01 Jan 2026 00:00:00 GMT", "transfer-encoding": "chunked" },
])("its reply is read as the SDK reads it (%o)", async (headers) => {
  const { ETag, ContentLength, Metadata } = (await throughSdk(OTHER, KEYS, TARGET, reply(headers))).output;
  expect(plainGetOutput(reply(headers))).toMatchObject({ ETag, ContentLength, Metadata });
  expect(Object.keys(plainGetOutput(reply(headers)).Metadata)).toEqual(Object.keys(Metadata));
});
