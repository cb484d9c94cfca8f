// Cut connections, full disks, and servers whose rename replaces nothing.
import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { describe, expect, test } from "vitest";
import { failureOf, fetchAll, freshFetch, push, readManifest, sharing, snapshotOf } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { databaseAt, direct, pathsIn, tapped, textOf, WITHOUT_POSIX_RENAME } from "./support.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
const source = await owner.init();
const [first, second] = [await source.commit(), await source.commit("large", { large: randomBytes(100_000) })];
const PLAIN = { gpg: false };
const mainIn = async (store) => (await freshFetch(owner, store.local, PLAIN)).main;

async function startedVault() {
  const [store, repo] = [await box.store("sftp"), (await sharing(source, owner)).withEnv(direct())];
  await push(repo, store, { main: first }, PLAIN);
  return { store, repo };
}

test("a push that is cut under its part changes nothing, and one whose commit loses its reply learns that it landed", async () => {
  const { store, repo } = await startedVault();
  const before = await store.read("manifest");
  expect(await failureOf(push(repo.withEnv(tapped({ cutAtChange: 2 })), store, { main: second }, PLAIN))).toMatchObject(
    {
      code: "UNREACHABLE",
      message: expect.stringContaining("was cut (client_loop: send disconnect: Broken pipe)"),
    },
  );
  expect(await store.read("manifest")).toEqual(before);

  // The part takes five changes. The manifest is created, written and flushed, and the lock is made, entered and left.
  const cut = repo.withEnv(tapped({ cutAtChange: 11, once: box.path("once") }));
  expect(await push(cut, store, { main: second }, PLAIN)).toEqual({ main: "OK" });
  expect(existsSync(`${store.dir}/lock`)).toBe(true);
  expect([(await readManifest(owner, store.local, PLAIN)).sequence, await mainIn(store)]).toEqual([2, second]);
});

describe("a replacement that is cut after any change", () => {
  /** Gives what a new connection finds after each cut, until one comes too late. */
  async function cutEverywhere(args, write, afterCut) {
    const states = [];
    for (let cutAtChange = 1; ; cutAtChange++) {
      const store = await box.store("sftp");
      await store.write("manifest", "old");
      const database = await databaseAt(store.uri, owner.withEnv(tapped({ cutAtChange }, args)));
      const error = await write(database).then(
        () => null,
        (thrown) => thrown,
      );
      await database.close();
      const next = await databaseAt(store.uri, owner.withEnv(direct(args)));
      const text = await textOf(next, "../manifest");
      expect(await pathsIn(next)).toEqual(["manifest"]);
      states.push(`${text}${(await store.list("manifest")).length > 0 ? "" : ", set aside"}: ${error?.code ?? "done"}`);
      await afterCut?.(next, store);
      await next.close();
      if (!error) return [...new Set(states)];
    }
  }

  test("under the lock leaves the old content or the new", async () => {
    const swap = async (database) => {
      const { version } = await database.readVersioned("../manifest");
      expect(await database.compareAndSwap("../manifest", version, Buffer.from("new"))).toBe(true);
    };
    expect(await cutEverywhere("", swap)).toEqual(["old: UNREACHABLE", "new: UNREACHABLE", "new: done"]);
  });

  test("without posix-rename does so too, and the next write tidies up", async () => {
    const write = (database) => database.writeFile("../manifest", Buffer.from("new"));
    const writeAgain = async (database, store) => {
      await database.writeFile("../manifest", Buffer.from("later"));
      expect((await store.list()).filter((path) => !path.endsWith(".tmp"))).toEqual(["manifest"]);
      expect(String(await store.read("manifest"))).toBe("later");
    };
    expect(await cutEverywhere(WITHOUT_POSIX_RENAME, write, writeAgain)).toEqual([
      "old: UNREACHABLE",
      "old, set aside: UNREACHABLE",
      "new: UNREACHABLE",
      "new: done",
    ]);
  });
});

test("a server without posix-rename needs singleWriter, also from a clone that has known it with", async () => {
  const { store, repo } = await startedVault();
  const lacking = repo.withEnv(direct(WITHOUT_POSIX_RENAME));
  const before = await snapshotOf(store);
  expect(await failureOf(push(lacking, store, { main: second }, PLAIN))).toMatchObject({
    code: "NO_CONDITIONAL_WRITES",
    message: expect.stringMatching(/lacks posix-rename.*singleWriter/),
  });
  expect(await snapshotOf(store)).toEqual(before);
  expect(await push(lacking, store, { main: second }, { ...PLAIN, singleWriter: true })).toEqual({ main: "OK" });
  expect(await mainIn(store)).toBe(second);
});

test("a manifest that is set aside is read over SFTP, and a local push does not take its place", async () => {
  const { store } = await startedVault();
  await store.write(".manifest.replaced", await store.read("manifest"));
  await store.delete("manifest");
  expect(await fetchAll((await owner.init("--bare")).withEnv(direct(WITHOUT_POSIX_RENAME)), store, PLAIN)).toEqual({
    main: first,
  });
  const before = await snapshotOf(store);
  await failureOf(push(await sharing(source, owner), store.local, { main: second }, PLAIN));
  expect(await snapshotOf(store)).toEqual(before);
});

test.each([
  ["a disk that fills up under a part", tapped({ fullAtByte: 50_000 }), "STORE_FULL", "Its disk is full"],
  ["the same on a server that cannot tell", tapped({ fullAtByte: 50_000 }, "-P statvfs"), "STORE_FAILED", "the quota"],
  ["a read-only account", direct("-R"), "ACCESS_DENIED", 'the server says "Permission denied"'],
])("%s is named, and nothing is left half done", async (_, env, code, words) => {
  const { store, repo } = await startedVault();
  const before = await snapshotOf(store);
  const error = await failureOf(push(repo.withEnv(env), store, { main: second }, PLAIN));
  expect(error).toMatchObject({ code, message: expect.stringContaining(words) });
  expect(await snapshotOf(store)).toEqual(before);
});

test("a disk that fills up under the manifest is named", async () => {
  const { store, repo } = await startedVault();
  const before = await snapshotOf(store);
  const error = await failureOf(push(repo.withEnv(tapped({ fullAtByte: 0 })), store, { other: first }, PLAIN));
  expect(error).toMatchObject({ code: "STORE_FULL", message: expect.stringContaining(`${store.dir}/manifest`) });
  expect(await snapshotOf(store)).toEqual(before);
});

test("a download that is cut is not called damage", async () => {
  const { store, repo } = await startedVault();
  await push(repo, store, { main: second }, PLAIN);
  const clone = (await owner.init("--bare")).withEnv(tapped({ cutAtByte: 60_000 }));
  expect(await failureOf(fetchAll(clone, store, PLAIN))).toMatchObject({ code: "UNREACHABLE" });
});
