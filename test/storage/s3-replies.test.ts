import { randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { S3Client } from "@aws-sdk/client-s3";
import { describe, expect, test } from "vitest";
import { toArray } from "../../src/support/async.js";
import { sandbox } from "../support/index.js";
import { failing, openDatabase, read } from "./s3-setup.js";

const box = await sandbox();
const owner = await box.user("owner");
const PAGE = "<!DOCTYPE html><html><head><title>Please sign in</title></head><body><p>Hello<br></body></html>";
const html = { "content-type": "text/html" };
const LONG = randomBytes(16 * 2 ** 20 + 1);

const IMPOSTORS = {
  "a page": { headers: html, body: PAGE },
  "a page with a file's headers": { headers: { ...html, etag: '"1"', "x-amz-request-id": "1" }, body: PAGE },
  "a page that is well-formed XML": { body: "<html><body>Welcome</body></html>" },
  JSON: { headers: { "content-type": "application/json", etag: 'W/"1"' }, body: '{"ok":true}' },
  nothing: {},
  "another document": {
    headers: { "content-type": "text/xml" },
    body: "<ListAllMyBucketsResult></ListAllMyBucketsResult>",
  },
  "a redirect": { status: 302, headers: { location: "https://login.test/?secret=1" } },
};

describe.each(Object.entries(IMPOSTORS))("%s in place of the reply", (_, answer) => {
  const refused = failing("STORE_FAILED", /its answer is not S3's: (200 OK|302 Found)(?!.*secret)/);

  test("fails a read, a listing, a write and a deletion", async () => {
    const database = await openDatabase(owner, (await box.store("s3")).url);
    box.proxy.rule({ answer });
    const calls = [
      () => database.open("a"),
      () => toArray(database.list("")),
      () => database.writeFile("a", Buffer.from("a")),
      () => database.compareAndSwap("a", null, Buffer.from("a")),
      () => database.compareAndSwap("a", '"1"', Buffer.from("a")),
      () => database.deleteFile("a"),
    ];
    for (const call of calls) await expect(call()).rejects.toMatchObject(refused);
  });
});

test.each([
  ["start", { method: "POST" }],
  ["part", { method: "PUT" }],
  ["end", { method: "POST", skip: 1 }],
])("a page in place of the reply to a long upload's %s fails it", async (_, step) => {
  const store = await box.store("s3");
  box.proxy.rule({ ...step, answer: IMPOSTORS["a page with a file's headers"] });
  const writing = (await openDatabase(owner, store.url)).writeFile("a", Readable.from([LONG]));
  await expect(writing).rejects.toMatchObject(failing("STORE_FAILED", /"Please sign in"/));
  expect(await store.list()).toEqual([]);
});

test("a listing that breaks off is no listing, and an error inside a 200 is tried again", async () => {
  const store = await box.store("s3");
  const database = await openDatabase(owner, store.url);
  box.proxy.rule({ method: "GET", answer: { body: "<ListBucketResult><IsTruncated>false</IsTruncated>" } });
  await expect(toArray(database.list(""))).rejects.toMatchObject({ code: "STORE_FAILED" });
  box.proxy.rule({ times: 1, answer: { body: "<Error><Code>InternalError</Code></Error>" } });
  await database.writeFile("a", Buffer.from("a"));
  expect(await store.list()).toEqual(["objects/a"]);
});

test("a listing of another prefix is refused, and one that is spelled otherwise is taken", async () => {
  const database = await openDatabase(owner, (await box.store("s3")).url);
  const list = (root, prefix) => {
    const file = "<Contents><Key>repo/objects/a</Key></Contents>";
    box.proxy.rule({ times: 1, answer: { body: `<${root}><Prefix>${prefix}</Prefix>${file}</${root}><!-- 1 ms -->` } });
    return toArray(database.list(""));
  };
  await expect(list("ListBucketResult", "other/")).rejects.toMatchObject(failing("STORE_FAILED", /one of other/));
  expect(await list("ListObjectsV2Output", "repo%2Fobjects%2F")).toMatchObject([{ path: "a" }]);
});

test("a caller's own client is checked too", async () => {
  const s3Client = new S3Client({ endpoint: box.proxy.url, forcePathStyle: true });
  const database = await openDatabase(owner, (await box.store("s3")).url, { s3Client });
  box.proxy.rule({ answer: IMPOSTORS["a page that is well-formed XML"] });
  await expect(toArray(database.list(""))).rejects.toMatchObject({ code: "STORE_FAILED" });
  s3Client.destroy();
});

test("a file is read whatever type the store gives it, and without an ETag", async () => {
  const database = await openDatabase(owner, (await box.store("s3")).url);
  for (const headers of [{ ...html, etag: '"1"' }, { "content-type": "application/octet-stream" }]) {
    box.proxy.rule({ times: 1, answer: { headers, body: "content" } });
    expect(String(await read(database, "a.html"))).toBe("content");
  }
});

test("a gateway's static notice is no file, though a store's text file is", async () => {
  const database = await openDatabase(owner, (await box.store("s3")).url);
  const open = (etag) => {
    box.proxy.rule({ times: 1, answer: { headers: { "content-type": "text/plain", etag }, body: "Back soon" } });
    return read(database, "a");
  };
  await expect(open('"5f3a-9"')).rejects.toMatchObject(failing("STORE_FAILED", /"Back soon"/));
  expect(String(await open(`"${"a".repeat(32)}"`))).toBe("Back soon");
});

test("a store that comes to refuse conditions is quoted, and singleWriter then works with no forget", async () => {
  const [repo, store] = [await owner.init(), await box.store("s3")];
  await repo.commit();
  await repo.git("push", store.url, "main");
  const body = "<Error><Code>NotImplemented</Code><Message>No such header here</Message></Error>";
  box.proxy.rule({ conditional: true, answer: { status: 501, headers: { "content-type": "text/xml" }, body } });
  for (const next of [/doctor/, /singleWriter=true/]) {
    const { stderr } = await repo.tryGit("push", store.url, "main:other");
    expect(stderr).toMatch(/No such header here.*\[NO_CONDITIONAL_WRITES]/);
    expect(stderr).toMatch(next);
  }
  await repo.git("-c", "packhorse.singleWriter=true", "push", store.url, "main:other");
});

test("a page in place of a listing does not let a new vault hide another tool's branches", async () => {
  const [repo, store] = [await owner.init(), await box.store("s3")];
  await repo.commit();
  await repo.git("-c", "packhorse.layout=bundles", "-c", "packhorse.gpg=false", "push", store.url, "main");
  const before = await store.list();
  box.proxy.rule({ when: ({ url }) => url.includes("list-type"), answer: IMPOSTORS["a page that is well-formed XML"] });
  const { stderr } = await repo.tryGit("push", store.url, "main:other");
  expect(stderr).toMatch(/not S3's: 200 OK, "Welcome".*\[STORE_FAILED]/);
  expect(await store.list()).toEqual(before);
});

describe("an error keeps the store's words, with a remedy only where the cause is known:", () => {
  const error = (status, Code, Message) => ({
    status,
    headers: { "content-type": "application/xml" },
    body: `<Error><Code>${Code}</Code><Message>${Message}</Message></Error>`,
  });

  test.each([
    [error(403, "AccessDenied", "Access Denied"), "ACCESS_DENIED", /That takes s3:PutObject/],
    [
      error(403, "AccessDenied", "User: x is not authorized to perform: kms:GenerateDataKey on resource: y"),
      "ACCESS_DENIED",
      /on resource: y\)\. The credentials need kms:GenerateDataKey(?!.*s3:)/,
    ],
    [error(403, "AccessDenied", "An explicit deny in a service control policy"), "ACCESS_DENIED", /policy\)\.$/],
    [error(403, "AllAccessDisabled", "All access has been disabled"), "ACCESS_DENIED", /been disabled\)\.$/],
    [
      error(403, "InvalidObjectState", "Not valid for the storage class"),
      "ACCESS_DENIED",
      /class\)\. The file is archived/,
    ],
    [error(400, "KMS.DisabledException", "Key k is disabled."), "STORE_FAILED", /k is disabled\. .*kmsKeyId/],
    [
      error(501, "NotImplemented", "Server side encryption specified but KMS is not configured"),
      "STORE_FAILED",
      /not configured\. .*sse and kmsKeyId/,
    ],
    [error(400, "InvalidStorageClass", "Not valid"), "STORE_FAILED", /Not valid\. Correct the storageClass/],
    [error(400, "ExpiredToken", "It has expired."), "ACCESS_DENIED", /from AWS_ACCESS_KEY_ID \(ExpiredToken: It has/],
    [error(403, "AccessDenied", "No identity-based policy allows s3:PutObjectAcl"), "ACCESS_DENIED", /Acl\)\.$/],
    [
      error(400, "AuthorizationHeaderMalformed", "Expecting YOUR-AKID/YYYYMMDD/REGION/SERVICE/aws4_request"),
      "STORE_FAILED",
      /aws4_request\.$/,
    ],
    [error(400, "Novelty", "Something\nnew"), "STORE_FAILED", /400 Novelty: Something new\.$/],
    [
      { status: 403, headers: html, body: PAGE },
      "ACCESS_DENIED",
      /not S3's: 403 Forbidden, text\/html, "Please sign in"/,
    ],
    [{ status: 413, body: "Too large" }, "STORE_FAILED", /413 .*"Too large"/],
  ])("%j", async (answer, code, words) => {
    const database = await openDatabase(owner, (await box.store("s3")).url);
    box.proxy.rule({ answer });
    await expect(database.compareAndSwap("a", null, Buffer.from("a"))).rejects.toMatchObject(failing(code, words));
  });

  test("an endpoint that ends in the bucket's name", async () => {
    const [repo, store] = [await owner.init(), await box.store("s3", { quirks: {} })];
    await repo.commit();
    const { stderr } = await repo
      .withEnv({ AWS_ENDPOINT_URL: `${box.proxy.url}/${store.bucket}` })
      .tryGit("push", store.url, "main");
    expect(stderr).toMatch(/The endpoint has the bucket's name.*Take it out of the endpoint/);
    expect(await store.keys()).toEqual([]);
    const database = await openDatabase(owner, store.url, { endpoint: `${box.proxy.url}/${store.bucket}/` });
    await expect(database.open("../manifest")).rejects.toMatchObject({ code: "STORE_NOT_FOUND" });
  });
});

test("a first read that is refused for this machine's clock is signed again for the store's", async () => {
  const database = await openDatabase(owner, (await box.store("s3")).url);
  const date = new Date("2099-06-15T12:00:00Z").toUTCString();
  const body = "<Error><Code>RequestTimeTooSkewed</Code></Error>";
  const hasStoresTime = ({ headers }) => headers["x-amz-date"].startsWith("20990615");
  box.proxy.rule({ when: hasStoresTime, answer: { headers: { etag: '"1"' }, body: "content" } });
  box.proxy.rule({ when: (request) => !hasStoresTime(request), answer: { status: 403, headers: { date }, body } });
  expect(`${await read(database, "a")}`).toBe("content");
});

test("a gateway that admits only the AWS SDK's user agent lets a first read through", async () => {
  const store = await box.store("s3");
  await store.write("objects/a", Buffer.from("content"));
  const database = await openDatabase(owner, store.url);
  const when = ({ headers }) => !headers["user-agent"].startsWith("aws-sdk-js/");
  const gateway = box.proxy.rule({ when, answer: { status: 403, headers: html, body: PAGE } });
  expect(`${await read(database, "a")}${await read(database, "a")}`).toBe("contentcontent");
  expect(gateway.hits).toBe(1);
});
