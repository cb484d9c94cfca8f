// A plug-in writes four methods, and gets the other tools' layouts through them.
import { Readable } from "node:stream";
import { buffer } from "node:stream/consumers";
import fc from "fast-check";
import { expect, test } from "vitest";
import { dearmor } from "../../src/crypto/armor.js";
import {
  ProtocolRegistry,
  Repository,
  StorageProtocol,
  Transport,
  URIish,
  WalkRemoteObjectDatabase,
} from "../../src/index.js";
import { sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user();
const files = new Map();

class MemoryDatabase extends WalkRemoteObjectDatabase {
  async open(path) {
    const file = files.get(this.resolveKey(path));
    return file ? Readable.from([file.bytes]) : null;
  }

  async writeFile(path, content) {
    const bytes = content instanceof Uint8Array ? content : await buffer(content);
    files.set(this.resolveKey(path), { bytes, modified: new Date(files.size * 1000) });
  }

  async deleteFile(path) {
    files.delete(this.resolveKey(path));
  }

  async *list(folder) {
    const prefix = this.resolveKey(`${folder}/`);
    for (const [key, { bytes, modified }] of files) {
      if (key.startsWith(prefix)) yield { path: key.slice(prefix.length), size: bytes.length, modified };
    }
  }
}

const databaseAt = (url) => new MemoryDatabase(URIish.parse(url), URIish.parse(url).path);

class MemoryProtocol extends StorageProtocol {
  getName = () => "Memory";
  canHandle = (uri) => uri.scheme === "memory";
  openDatabase = async (uri) => databaseAt(String(uri));
}

test.each([
  ["bundles", {}],
  ["walk", { gpg: false }],
])("the %s layout works through the SDK, without conditional writes", async (layout, settings) => {
  const [source, copy] = [await owner.init(), await owner.init()];
  const registry = new ProtocolRegistry([new MemoryProtocol()]);
  const open = async (repo, options) =>
    Transport.open(await Repository.open(repo.dir, { env: owner.env }), `memory://host/${layout}`, {
      registry,
      ...options,
    });
  const id = await source.commit();
  await using pusher = await open(source, { layout, ...settings });
  expect((await pusher.push(["main"])).updates).toMatchObject([{ status: "OK" }]);
  await using fetcher = await open(copy);
  expect((await fetcher.fetch(["main:refs/heads/copy"])).messages).toContain(`${layout} layout`);
  expect(await copy.rev("copy")).toBe(id);
});

test("the base class lists packs and refs, and opens alternates for reading only", async () => {
  const [parent, fork] = [databaseAt("memory://host/parent"), databaseAt("memory://host/team/fork")];
  const [id, tag] = ["1".repeat(40), "2".repeat(40)];
  const stored = {
    "pack/pack-a.pack": "",
    "pack/pack-a.idx": "",
    "pack/pack-b.pack": "",
    "pack/pack-b.idx": "",
    "pack/pack-unfinished.pack": "",
    "../HEAD": "ref: refs/heads/main\r\n",
    "../refs/heads/main": `${id}\n`,
    "../packed-refs": `# pack-refs with: peeled\n${tag} refs/heads/main\n${tag} refs/tags/v1\n^${id}\n`,
  };
  for (const [path, text] of Object.entries(stored)) await parent.writeFile(path, Buffer.from(text));
  await fork.writeFile("info/alternates", Buffer.from("/parent/objects\n../../../parent/objects\n"));

  expect([...(await parent.readAdvertisedRefs()).values()]).toEqual([
    { name: "HEAD", objectId: id, target: "refs/heads/main" },
    { name: "refs/heads/main", objectId: id },
    { name: "refs/tags/v1", objectId: tag, peeledObjectId: id },
  ]);
  const [alternate, ...others] = await fork.getAlternates();
  expect([await alternate.getPackNames(), others]).toEqual([["pack-b.pack", "pack-a.pack"], []]);
  await expect(alternate.deleteFile("pack/pack-a.pack")).rejects.toMatchObject({ code: "NOT_SUPPORTED" });
  for (const refused of [
    () => fork.openAlternate("../../../../objects"),
    () => databaseAt("memory:///team/fork").openAlternate("../../../parent/objects"),
    async () => alternate.open("../../team/fork/HEAD"),
  ]) {
    await expect(refused()).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
  }
});

test("armor decodes however the store cuts it up", async () => {
  const shapes = [
    fc.uint8Array({ maxLength: 300 }),
    fc.integer({ min: 1, max: 99 }),
    fc.constantFrom("\n", "\r\n"),
    fc.boolean(),
  ];
  const property = fc.asyncProperty(...shapes, async (bytes, size, end, withHeader) => {
    const body =
      Buffer.from(bytes)
        .toString("base64")
        .match(/.{1,64}/g) ?? [];
    const lines = [
      "-----BEGIN PGP MESSAGE-----",
      ...(withHeader ? ["Comment: a-b"] : []),
      "",
      ...body,
      "=abcd",
      "-----END",
    ];
    const chunks = lines.join(end).match(new RegExp(`[^]{1,${size}}`, "g"));
    expect(await buffer(dearmor(Readable.from(chunks.map((chunk) => Buffer.from(chunk)))))).toEqual(Buffer.from(bytes));
  });
  await fc.assert(property, { seed: 1, numRuns: 200 });
});
