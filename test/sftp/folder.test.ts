// The folder behind the server: what it shares with a local one, and what a server cannot make of it.
import { randomBytes } from "node:crypto";
import { chmod, mkdir, readdir, readFile, rename, stat, symlink } from "node:fs/promises";
import { afterEach, expect, test } from "vitest";
import { DirDatabase } from "../../src/protocols/dir/database.js";
import { URIish } from "../../src/transport/remote/uri.js";
import { sandbox } from "../support/index.js";
import { databaseAt, direct, pathsIn, tapped, textOf } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const opened = [];
afterEach(() => Promise.all(opened.splice(0).map((database) => database.close())));

async function open(url, env = direct(), options = {}) {
  opened.push(await databaseAt(url, owner.withEnv(env), options));
  return opened.at(-1);
}

const content = Buffer.from("content");
const modeOf = async (path) => ((await stat(path)).mode & 0o7777).toString(8);

test("local writers and writers over ssh that race for one file lose no change", async () => {
  const store = await box.store("sftp");
  const local = () => new DirDatabase(URIish.parse(store.local.uri), store.dir);
  const writers = [local(), local(), await open(store.uri, {}), await open(store.uri)];
  await Promise.all(writers.map((writer) => pathsIn(writer)));
  const append = async (database, line) => {
    for (;;) {
      const file = await database.readVersioned("../manifest");
      const next = Buffer.from(`${file?.content ?? ""}${line}\n`);
      if (await database.compareAndSwap("../manifest", file?.version ?? null, next)) return line;
    }
  };
  const lines = [];
  for (let round = 0; round < 10; round++)
    lines.push(...(await Promise.all(writers.map((writer, index) => append(writer, `${round}.${index}`)))));
  expect(
    String(await store.read("manifest"))
      .trim()
      .split("\n")
      .sort(),
  ).toEqual(lines);
  expect(await store.list()).toEqual(["manifest"]);
});

test("missing parent folders are made with a warning, but a folder that has gone is not made again", async () => {
  const [store, warnings] = [await box.store("sftp"), []];
  const database = await open(`${store.uri}/a/b`, direct(), { monitor: { warning: (text) => warnings.push(text) } });
  expect(await pathsIn(database)).toEqual([]);
  await database.writeFile("file", content);
  expect(warnings).toEqual([expect.stringContaining(`with its parent folders from ${store.dir} on`)]);
  await rename(`${store.dir}/a/b`, `${store.dir}/unplugged`);
  await expect(database.writeFile("file", content)).rejects.toMatchObject({ code: "STORE_NOT_FOUND" });
  expect(await store.list()).toEqual(["unplugged/objects/file"]);
});

test("a file in a folder's place is named, and a folder in a file's place is no file", async () => {
  const store = await box.store("sftp");
  await store.write("objects/file", "content");
  const database = await open(store.uri);
  await expect(database.writeFile("file/below", content)).rejects.toThrow("where a folder is needed");
  await expect((await open(`${store.uri}/objects/file`)).writeFile("x", content)).rejects.toThrow("folder is needed");
  expect(await database.open("../objects")).toBe(null);
  await database.deleteFile("../objects");
  expect(await store.list()).toEqual(["objects/file"]);
});

test("a group's folder stays open to the group, whatever the server's umask and the next writer's config", async () => {
  const store = await box.store("sftp");
  const setting = { GIT_CONFIG_COUNT: "1", GIT_CONFIG_KEY_0: "core.sharedRepository", GIT_CONFIG_VALUE_0: "group" };
  await (await open(store.uri, { ...direct("-u 077"), ...setting })).writeFile("first", content);
  const next = await open(store.uri, direct("-u 077"));
  await next.writeFile("bundle/part", content);
  await next.compareAndSwap("../manifest", null, content);
  const paths = ["", "objects", "objects/bundle", "objects/first", "objects/bundle/part", "manifest"];
  const modes = await Promise.all(paths.map((path) => modeOf(`${store.dir}/${path}`)));
  expect(modes).toEqual(["2770", "2770", "2770", "660", "660", "660"]);

  await chmod(`${store.dir}/objects`, 0o700);
  await (await open(store.uri, direct("-u 077"))).writeFile("private", content);
  expect(await modeOf(`${store.dir}/objects/private`)).toBe("600");
});

test("a listing is that of the local folder, with links, clutter and unfinished files, and no time is early", async () => {
  const [store, link] = [await box.store("sftp"), box.path("link")];
  const hidden = [`incoming.${"0".repeat(32)}.tmp`, `lock/${"1".repeat(32)}`, "@eaDir/thumbnail"];
  for (const path of ["manifest", "objects/bundle/part", ...hidden]) await store.write(path, "content");
  const links = { file: "manifest", loop: ".", broken: "nowhere" };
  for (const [name, target] of Object.entries(links)) await symlink(target, `${store.dir}/${name}`);
  await symlink(store.dir, link);
  const database = await open(store.uri.replace(store.dir, link));
  expect(await pathsIn(database)).toEqual(["file", "manifest", "objects/bundle/part"]);
  expect(await pathsIn(new DirDatabase(URIish.parse(store.local.uri), link))).toEqual(await pathsIn(database));
  const { value } = await database.list("bundle/").next();
  expect(value.size).toBe(7);
  expect(value.modified.getTime()).toBeGreaterThanOrEqual(
    Math.floor((await stat(`${link}/objects/bundle/part`)).mtimeMs),
  );
});

test("a write clears the unfinished files that are a day old, and breaks a dead writer's lock", async () => {
  const store = await box.store("sftp");
  const [old, recent] = ["0", "1"].map((digit) => `incoming.${digit.repeat(32)}.tmp`);
  for (const path of [old, recent, "other", `lock/${"2".repeat(32)}`]) await store.write(path, "content");
  for (const path of [old, "other"]) await store.backdate(path, 25 * 3_600_000);
  const database = await open(store.uri);
  expect(await database.compareAndSwap("../manifest", null, content)).toBe(true);
  await database.close();
  expect((await readdir(store.dir)).sort()).toEqual([recent, "manifest", "other"]);
});

test("neither a name in a listing nor an alternate leads out of the folder", async () => {
  const store = await box.store("sftp");
  await store.write("outside/objects/secret", "secret");
  await store.write(
    "vault/objects/info/alternates",
    `../../outside/objects\n${store.dir}/outside/objects\n../inside\n`,
  );
  await store.write("vault/inside/file", "content");
  const names = ["..", ".", "", "../outside", "/etc", "a/b", "..\\outside", "nul\0"];
  const database = await open(`${store.uri}/vault`, tapped({ names }));
  expect(await pathsIn(database)).toEqual(["inside/file", "objects/info/alternates"]);
  const alternates = await database.getAlternates();
  expect(await Promise.all(alternates.map((alternate) => textOf(alternate, "file")))).toEqual(["content"]);
  await expect(database.openAlternate("../../outside/objects")).rejects.toThrow("stays inside the repository");
});

test("a listing whose folders have no end fails", async () => {
  const store = await box.store("sftp");
  await mkdir(`${store.dir}/${"a".repeat(200)}`, { recursive: true });
  await expect(pathsIn(await open(store.uri, tapped({ deepFolder: store.dir })))).rejects.toThrow("has no end");
});

test("a file arrives whole from a server that tells no limits and sends less than was asked for", async () => {
  const [store, bytes] = [await box.store("sftp"), randomBytes(300_001)];
  const database = await open(store.uri, tapped({ readBytes: 10_000 }, "-P limits,fsync"));
  await database.writeFile("file", bytes);
  expect(Buffer.from((await database.readVersioned("file")).content).equals(bytes)).toBe(true);
});

test("a write waits for no reply between its pieces, and flushes the file before its rename and the folder after", async () => {
  const [store, log] = [await box.store("sftp"), box.path("log")];
  await mkdir(`${store.dir}/objects`, { recursive: true });
  const database = await open(store.uri, tapped({ log, batchWrites: true }));
  await database.writeFile("file", randomBytes(2 * 2 ** 20));
  const requests = (await readFile(log, "utf8")).split("\n");
  expect(requests.filter((name) => /create|write|fsync|rename/.test(name))).toEqual([
    "create",
    ...Array(9).fill("write"),
    "fsync",
    "posix-rename",
    "fsync",
  ]);
});

test("a read asks for many pieces before the first has come", async () => {
  const store = await box.store("sftp");
  await store.write("objects/file", Buffer.alloc(2 * 2 ** 20));
  // The server answers only when eight reads wait.
  const database = await open(store.uri, tapped({ batchReads: 8 }));
  expect(await textOf(database, "file")).toHaveLength(2 * 2 ** 20);
});
