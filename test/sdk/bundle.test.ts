import { randomBytes } from "node:crypto";
import { createReadStream, createWriteStream } from "node:fs";
import { readdir, readFile, writeFile } from "node:fs/promises";
import { PassThrough, Readable, Writable } from "node:stream";
import { buffer } from "node:stream/consumers";
import { describe, expect, test } from "vitest";
import { BundleFetchConnection, BundleWriter, OpenPgpKeyring, TransportBundleStream, URIish } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { expectClean, fetchInto, opened, pushFrom, via } from "./support.js";

const box = await sandbox();
const owner = await box.user();
const source = await owner.init();
const base = await source.commit("base", { big: randomBytes(200_000) });
const tip = await source.commit();
const MAIN = "refs/heads/main";
const ALL = ["refs/*:refs/*"];

async function writerOf(repo = source, id = tip) {
  const writer = new BundleWriter(await opened(repo));
  writer.include(MAIN, id);
  return writer;
}
async function saved(content) {
  const file = box.path("bundle");
  await writeFile(file, content);
  return file;
}
async function fetchStream(local, stream) {
  await using transport = new TransportBundleStream(await opened(local), URIish.parse("bundle:///x"), stream);
  return await transport.fetch(ALL);
}
const plain = (await source.run("git", ["bundle", "create", "-", "main"])).bytes;

test.each(["sha1", "sha256"])("git and the SDK read each other's %s bundles, whole and incremental", async (format) => {
  const [repo, byGit, bySdk] = await Promise.all(
    [[], ["--bare"], ["--bare"]].map((flags) => owner.init(`--object-format=${format}`, ...flags)),
  );
  for (let previous: string | undefined, round = 0; round < 2; round++) {
    const id = await repo.commit();
    const writer = await writerOf(repo, id);
    if (previous) writer.assume(previous);
    const output = createWriteStream(box.path("bundle"));
    await writer.writeBundle(output);
    expect(output.writableEnded).toBe(false);
    output.end();
    expect(await readFile(output.path, "latin1")).toMatch(format === "sha1" ? /^# v2/ : /^# v3/);
    await byGit.git("fetch", output.path, ...ALL);
    const file = box.path("bundle");
    await repo.git("bundle", "create", "--version=3", file, previous ? `${previous}..main` : "main");
    await fetchInto(bySdk, file, ALL);
    expect([await byGit.rev("main"), await bySdk.rev("main")]).toEqual([id, id]);
    previous = id;
  }
  await Promise.all([byGit.fsck(), bySdk.fsck()]);
});

describe("BundleWriter", () => {
  test("refuses bad names, repeats, no refs, a missing object and a second write", async () => {
    const writer = await writerOf();
    for (const name of ["main", "refs/heads/a b", "refs/x\n"])
      expect(() => writer.include(name, tip)).toThrow(/not a valid ref/);
    expect(() => writer.include(MAIN, tip)).toThrow(/already/);
    expect(() => writer.setPackConfig({ compression: 10 })).toThrow(/0 to 9/);
    await buffer(writer.stream());
    for (const bad of [writer, new BundleWriter(await opened(source))]) {
      await expect(buffer(bad.stream())).rejects.toMatchObject({ code: "INVALID_STATE" });
    }
    const output = new PassThrough();
    await expect((await writerOf(source, "1".repeat(40))).writeBundle(output)).rejects.toMatchObject({
      code: "GIT_FAILED",
    });
    expect(output.read()).toBeNull();
  });

  test("tells the object count before it writes, and takes a pack config", async () => {
    const repo = await owner.init();
    const id = await repo.commit("text", { text: "a".repeat(100_000) });
    const [small, large, stopped] = await Promise.all([0, 1, 2].map(() => writerOf(repo, id)));
    large.setPackConfig({ compression: 0, reuseObjects: false });
    expect((await buffer(large.stream())).length).toBeGreaterThan(100 * (await buffer(small.stream())).length);
    stopped.setObjectCountCallback((count) => Promise.reject(new Error(`${count} objects`)));
    const output = new PassThrough();
    await expect(stopped.writeBundle(output)).rejects.toThrow("3 objects");
    expect(output.read()).toBeNull();
  });

  test("takes packs as they are, and refuses a damaged one", async () => {
    const packs = [];
    for (const input of [`${base}\n`, `${tip}\n^${base}\n`]) {
      packs.push(
        (await source.run("git", ["pack-objects", "--stdout", "--revs", "--delta-base-offset"], { input })).bytes,
      );
    }
    const [writer, damaged, local] = [await writerOf(), await writerOf(), await owner.init("--bare")];
    writer.addObjectsAsIs(await Promise.all(packs.map(saved)));
    const bundle = await buffer(writer.stream());
    expect(bundle.includes(Buffer.concat(packs.map((pack) => pack.subarray(12, -20))))).toBe(true);
    await local.git("fetch", await saved(bundle), ...ALL);
    await local.fsck();
    damaged.addObjectsAsIs([await saved(packs[0].subarray(0, -1))]);
    await expect(buffer(damaged.stream())).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  });

  test("takes a ref object, null and a chain of calls, as JGit's does", async () => {
    const [writer, counts] = [new BundleWriter(await opened(source)), []];
    const refs = await via(source, ".", async (transport) => (await transport.openFetch()).getRefs());
    for (const ref of refs.toReversed()) writer.include(ref);
    writer.include("notes/first", base);
    writer.assume(null);
    writer.setPackConfig({ compression: 0, reuseObjects: false });
    writer.setPackConfig(null);
    const chained = writer.setObjectCountCallback(() => counts.push("old")).setObjectCountCallback(null);
    expect(chained).toBe(writer);
    const bundle = await buffer(chained.stream());
    expect(await source.git("bundle", "list-heads", await saved(bundle))).toBe(
      `${tip} HEAD\n${base} notes/first\n${tip} ${MAIN}`,
    );
    expect([counts, bundle.includes("owner@example.com")]).toEqual([[], false]);
    expect(() => writer.include(refs[0])).toThrow(/in the bundle already/);
    for (const bad of [null, {}, { name: "main", objectId: tip }, { name: "refs/x", objectId: null }, "refs/y"]) {
      expect(() => writer.include(bad)).toThrow(expect.objectContaining({ code: "INVALID_ARGUMENT" }));
    }
  });

  test("lists what lies beyond a shallow cut as a prerequisite", async () => {
    const writer = await writerOf(await owner.clone(`file://${source.dir}`, "--depth=1"));
    await using connection = await BundleFetchConnection.open(null, writer.stream());
    expect(connection.getPrerequisites()).toEqual([base]);
  });

  test("ends git when its output fails, closes, or stalls until an abort", async () => {
    const stop = new AbortController();
    const outputs = {
      "disk full": (_output, done) => done(new Error("disk full")),
      "output closed": (output) => output.destroy(),
      aborted: () => stop.abort(),
    };
    for (const [message, write] of Object.entries(outputs)) {
      const output = new Writable({ write: (_chunk, _encoding, done) => write(output, done) });
      await expect((await writerOf()).writeBundle(output, { signal: stop.signal })).rejects.toThrow(message);
      expectClean(source);
    }
  });
});

describe("reading", () => {
  test("missing prerequisites are listed by id", async () => {
    const writer = await writerOf();
    writer.assume(base);
    const error = await fetchStream(await owner.init("--bare"), writer.stream()).catch((thrown) => thrown);
    expect(error).toMatchObject({ code: "MISSING_PREREQUISITES", message: expect.stringContaining(base) });
  });

  test("a cut pack, or one that lacks objects, moves no ref", async () => {
    const local = await owner.init("--bare");
    await expect(fetchStream(local, plain.subarray(0, -100))).rejects.toMatchObject({ code: "BAD_BUNDLE" });
    const thin = (await source.run("git", ["bundle", "create", "-", `${base}..main`])).bytes.toString("latin1");
    const lying = Buffer.from(thin.replace(/^-.*\n/m, ""), "latin1");
    await expect(fetchStream(local, lying)).rejects.toMatchObject({ code: "REMOTE_FAILED" });
    expect(await local.refs()).toEqual({});
    expectClean(local);
  });

  test("a web stream works, once; an unused stream is closed; no bundle takes a push", async () => {
    const [local, unused] = [await owner.init("--bare"), Readable.from([plain])];
    const uri = URIish.parse("bundle:///x");
    await using transport = new TransportBundleStream(await opened(local), uri, new Blob([plain]).stream());
    expect((await transport.fetch(ALL)).updates).toMatchObject([{ localName: MAIN, result: "NEW" }]);
    await expect(transport.openFetch()).rejects.toMatchObject({ code: "INVALID_STATE" });
    await new TransportBundleStream(null, uri, unused).close();
    expect(unused.destroyed).toBe(true);
    await expect(pushFrom(source, await saved(plain), ["main"])).rejects.toMatchObject({ code: "NOT_SUPPORTED" });
    await using broken = new TransportBundleStream(transport.local, uri, createReadStream(box.path()));
    await expect(broken.fetch(ALL)).rejects.toMatchObject({ code: "ENOENT" });
  });
});

describe("encryption", async () => {
  const encrypt = async (...flags) =>
    (await owner.run("gpg", [...flags, "-e", "-r", owner.email], { input: plain })).bytes;
  const keyrings = { gpg: undefined, "keys in the process": await OpenPgpKeyring.load(await owner.secretKey()) };

  test("gpg opens what the SDK writes, and nothing is written without a usable recipient", async () => {
    const message = await buffer((await writerOf()).stream({ recipients: [owner.email] }));
    expect(message.includes(MAIN)).toBe(false);
    const clone = await owner.clone(
      await saved((await owner.run("gpg", ["-d"], { input: message })).bytes),
      "-b",
      "main",
    );
    expect(await clone.rev("HEAD")).toBe(tip);
    for (const [recipients, code] of [
      [[], "INVALID_ARGUMENT"],
      [["stranger@example.com"], "KEY_NOT_FOUND"],
    ]) {
      await expect((await writerOf()).stream({ recipients }).next()).rejects.toMatchObject({ code });
    }
  });

  describe.each(Object.keys(keyrings))("with %s", (name) => {
    const fetchFile = async (local, bytes) =>
      via(local, await saved(bytes), (file) => file.fetch(ALL), { keyring: keyrings[name] });

    test.each(["--no-armor", "--armor"])("the SDK opens what gpg %s writes", async (flag) => {
      const local = await owner.init("--bare");
      await fetchFile(local, await encrypt(flag));
      expect(await local.rev("main")).toBe(tip);
      expectClean(local);
    });

    test("git gets nothing of a message that is changed or cut at its very end", async () => {
      const [local, message] = [await owner.init("--bare"), await encrypt()];
      const traced = local.withEnv({ GIT_TRACE: box.path("trace") });
      const changed = Buffer.concat([message.subarray(0, -1), Buffer.of(message.at(-1) ^ 1)]);
      for (const bytes of [changed, message.subarray(0, -5), Buffer.from("-----BEGIN PGP MESSAGE-----\n\nAAAA")]) {
        await expect(fetchFile(traced, bytes)).rejects.toMatchObject({ code: "MESSAGE_DAMAGED" });
      }
      expect(await readFile(traced.env.GIT_TRACE, "utf8")).not.toContain("index-pack");
      expect(await readdir(`${local.dir}/objects/pack`)).toEqual([]);
      expectClean(local);
    });
  });

  test("a stranger is told that the key is missing", async () => {
    const stranger = await box.user("stranger", { key: false });
    await expect(fetchStream(await stranger.init("--bare"), await encrypt())).rejects.toMatchObject({
      code: "CANNOT_DECRYPT",
    });
  });
});
