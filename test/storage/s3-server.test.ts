// The same requests go to the double and, in the interop run, to a real server: that keeps the double honest.
import { S3 } from "@aws-sdk/client-s3";
import { afterAll, describe, expect, test } from "vitest";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const s3 = new S3({
  endpoint: box.proxy.url,
  forcePathStyle: true,
  maxAttempts: 1,
  requestChecksumCalculation: "WHEN_REQUIRED",
  responseChecksumValidation: "WHEN_REQUIRED",
});
afterAll(() => s3.destroy());

async function fileIn(options = {}) {
  const store = await box.store("s3", { prefix: "", ...options });
  await store.write("file", "0123456789", { colour: "red" });
  return { store, at: { Bucket: store.bucket, Key: "file" } };
}

const text = async (request) => (await s3.getObject(request)).Body.transformToString();
const status = (promise) => promise.catch((error) => error).then(({ $metadata }) => $metadata.httpStatusCode);

describe("the S3 server", () => {
  test("serves ranges and metadata", async () => {
    const { at } = await fileIn();
    expect(await text({ ...at, Range: "bytes=2-4" })).toBe("234");
    expect(await text({ ...at, Range: "bytes=7-" })).toBe("789");
    expect(await status(s3.getObject({ ...at, Range: "bytes=10-" }))).toBe(416);
    expect(await status(s3.getObject({ ...at, IfMatch: '"0"' }))).toBe(412);
    expect(await s3.headObject(at)).toMatchObject({ ContentLength: 10, Metadata: { colour: "red" } });
  });

  test("tells a missing key from a missing bucket", async () => {
    const { at } = await fileIn();
    await expect(s3.getObject({ ...at, Key: "other" })).rejects.toMatchObject({ name: "NoSuchKey" });
    await expect(s3.getObject({ ...at, Bucket: "no-such-bucket" })).rejects.toMatchObject({ name: "NoSuchBucket" });
  });

  test("writes only when a condition holds", async () => {
    const { at } = await fileIn();
    const IfMatch = (await s3.headObject(at)).ETag.replaceAll('"', "");
    expect(await status(s3.putObject({ ...at, Body: "a", IfNoneMatch: "*" }))).toBe(412);
    expect(await status(s3.putObject({ ...at, Body: "b", IfMatch }))).toBe(200);
    expect(await status(s3.putObject({ ...at, Body: "c", IfMatch }))).toBe(412);
    expect(await text(at)).toBe("b");
  });

  test("lists in pages, and deletes in bulk", async () => {
    const { store, at } = await fileIn();
    const odd = ["a/1", "a/2", "b & <c>+é"];
    for (const key of odd) await s3.putObject({ ...at, Key: key, Body: key });
    const query = { Bucket: at.Bucket, Delimiter: "/", MaxKeys: 2 };
    const first = await s3.listObjectsV2(query);
    expect(first).toMatchObject({ IsTruncated: true, CommonPrefixes: [{ Prefix: "a/" }], Contents: [{ Key: odd[2] }] });
    const second = await s3.listObjectsV2({ ...query, ContinuationToken: first.NextContinuationToken });
    expect(second).toMatchObject({ IsTruncated: false, Contents: [{ Key: "file", Size: 10 }] });
    await s3.deleteObjects({ Bucket: at.Bucket, Delete: { Objects: odd.map((Key) => ({ Key })) } });
    expect(await store.list()).toEqual(["file"]);
  });
});

describe("the proxy", () => {
  test("fails the requests that a rule picks", async () => {
    const { at } = await fileIn();
    box.proxy.rule({ method: "HEAD", path: "/file", skip: 1, times: 1, status: 503 });
    const { requests } = await box.proxy.meter(async () => {
      for (let i = 0; i < 3; i++) await status(s3.headObject(at));
    });
    expect(requests.map((request) => request.status)).toEqual([200, 503, 200]);
  });

  test.each([
    ["drop", "0123456789"],
    ["lose", "new"],
  ])("after a write meets %s, the file holds %s", async (fault, content) => {
    const { at } = await fileIn();
    box.proxy.rule({ method: "PUT", [fault]: true });
    await expect(s3.putObject({ ...at, Body: "new" })).rejects.toMatchObject({ code: "ECONNRESET" });
    expect(await text(at)).toBe(content);
  });

  test("cuts a download", async () => {
    const { at } = await fileIn();
    box.proxy.rule({ cut: 4 });
    await expect(text(at)).rejects.toMatchObject({ code: "ECONNRESET" });
  });

  test("lets a rival go first", async () => {
    const { store, at } = await fileIn();
    box.proxy.rule({ before: () => store.write("file", "rival") });
    expect(await text(at)).toBe("rival");
  });
});
