import { createHash, randomBytes } from "node:crypto";
import { Readable } from "node:stream";
import { describe, expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { openDatabase, read } from "./s3-setup.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const MIB = 2 ** 20;
const hash = (bytes) => createHash("sha256").update(bytes).digest("hex");
const open = (url, options) => openDatabase(owner, url, options);

describe("long files", () => {
  const content = randomBytes(33 * MIB);

  test("a stream goes up in parts, and a download that breaks goes on where it stopped", async () => {
    const database = await open((await box.store("s3")).url);
    const { requests } = await box.proxy.meter(() => database.writeFile("long", Readable.from([content])));
    expect(
      requests
        .filter(({ method }) => method === "PUT")
        .map(({ up }) => up / MIB)
        .sort(),
    ).toEqual([1, 16, 16]);

    box.proxy.rule({ method: "GET", cut: 10 * MIB, times: 2 });
    const { result, down } = await box.proxy.meter(() => read(database, "long"));
    expect(hash(result)).toBe(hash(content));
    expect(down).toBeLessThan(50 * MIB);
  });

  test("a download is not pieced together from two versions", async () => {
    const store = await box.store("s3");
    await store.write("objects/long", content);
    box.proxy.rule({
      method: "GET",
      cut: MIB,
      times: 1,
      after: () => store.write("objects/long", randomBytes(content.length)),
    });
    await expect(read(await open(store.url), "long")).rejects.toMatchObject({ code: "STORE_FAILED" });
  });

  test("a stream that fails leaves no file and no unfinished upload", async () => {
    const store = await box.store("s3");
    async function* failing() {
      yield content;
      throw new Error("the source broke");
    }
    await expect((await open(store.url)).writeFile("long", failing())).rejects.toThrow("the source broke");
    expect(await store.list()).toEqual([]);
    expect(box.proxy.requests.at(-1)).toMatchObject({ method: "DELETE", status: 204 });
  });
});

describe("settings", () => {
  const noKeys = { AWS_ACCESS_KEY_ID: undefined, AWS_SECRET_ACCESS_KEY: undefined, AWS_REGION: undefined };
  const lastAuthorization = () => box.proxy.requests.at(-1).headers.authorization;

  test("storageClass, sse and kmsKeyId go with every write", async () => {
    const store = await box.store("s3", { quirks: {} });
    const database = await open(store.url, { storageClass: "STANDARD_IA", kmsKeyId: "alias/git" });
    await database.writeFile("a", Buffer.from("a"));
    await database.compareAndSwap("b", null, Buffer.from("b"));
    const expected = expect.objectContaining({
      "x-amz-storage-class": "STANDARD_IA",
      "x-amz-server-side-encryption": "aws:kms",
      "x-amz-server-side-encryption-aws-kms-key-id": "alias/git",
    });
    expect(box.proxy.requests.map(({ headers }) => headers)).toEqual([expected, expected]);
  });

  test("a storage class that cannot be read back is refused", async () => {
    await expect(open("s3://bucket", { storageClass: "DEEP_ARCHIVE" })).rejects.toMatchObject({
      code: "INVALID_SETTING",
    });
  });

  test.each([
    ["endpoint_url", (url) => `endpoint_url = ${url}\n`],
    ["a services section", (url) => `services = local\n[services local]\ns3 =\n  endpoint_url = ${url}\n`],
  ])("a profile brings its keys, its region and its endpoint from %s", async (_, endpoint) => {
    const store = await box.store("s3", { quirks: {} });
    const keys = `aws_access_key_id = ${owner.env.AWS_ACCESS_KEY_ID}\naws_secret_access_key = ${owner.env.AWS_SECRET_ACCESS_KEY}\n`;
    const config = await owner.write(
      "aws-config",
      `[profile work]\nregion = eu-west-3\n${keys}${endpoint(box.proxy.url)}`,
    );
    const env = { ...noKeys, AWS_ENDPOINT_URL: undefined, AWS_CONFIG_FILE: config };
    const database = await open(store.url, { profile: "work", env });
    // Checked first, so that a fault here cannot send a request anywhere else.
    expect(await database.getServerName()).toBe(box.proxy.url);
    expect(await database.open("absent")).toBeNull();
    expect(lastAuthorization()).toContain("/eu-west-3/s3/");
  });

  test("a mistyped profile does not fall back to other credentials", async () => {
    await expect(open("s3://typo@bucket")).rejects.toMatchObject({
      code: "NO_CREDENTIALS",
      message: expect.stringContaining('"typo"'),
    });
  });

  test("AWS_DEFAULT_REGION counts, and the endpoint setting wins over the environment", async () => {
    const store = await box.store("s3", { quirks: {} });
    const env = { AWS_REGION: undefined, AWS_DEFAULT_REGION: "eu-north-1", AWS_ENDPOINT_URL: box.double.url };
    expect(await (await open(store.url, { endpoint: box.proxy.url, env })).open("absent")).toBeNull();
    expect(lastAuthorization()).toContain("/eu-north-1/s3/");
  });
});

describe("quirks", () => {
  test("a bucket in another region is found once", async () => {
    const database = await open((await box.store("s3", { quirks: { region: "ap-south-1" } })).url);
    await database.writeFile("a", Buffer.from("a"));
    expect(String(await read(database, "a"))).toBe("a");
    expect(box.proxy.requests.map(({ status }) => status < 300)).toEqual([false, true, true]);
  });

  test("the style of ETag is learnt, and learnt again when the store changes", async () => {
    const store = await box.store("s3", { quirks: { bareEtags: true } });
    await store.write("objects/a", "0");
    const database = await open(store.url);
    const swap = async (text) => {
      const { version } = await database.readVersioned("a");
      const { result, requests } = await box.proxy.meter(() =>
        database.compareAndSwap("a", version, Buffer.from(text)),
      );
      return [result, requests.length];
    };
    expect([await swap("1"), await swap("2")]).toEqual([
      [true, 2],
      [true, 1],
    ]);
    store.quirks.bareEtags = false;
    box.proxy.rule({ when: ({ headers }) => /^\w/.test(headers["if-match"] ?? ""), status: 412 });
    expect([await swap("3"), await swap("3"), await swap("4")]).toEqual([
      [false, 1],
      [true, 2],
      [true, 1],
    ]);
  });

  test("a 404 that is not about the key is not taken for a missing file", async () => {
    const database = await open((await box.store("s3")).url);
    box.proxy.rule({ status: 404, code: "NotFound" });
    await expect(database.open("a")).rejects.toMatchObject({ code: "STORE_FAILED" });
  });
});
