import { describe, expect, test, vi } from "vitest";
import { partPath } from "../../src/layouts/vault/files/parts.js";
import { freshFetch, gc, interruptedAt, push, readManifest, sharing } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user("owner");
const source = await owner.init();
const [base, topic, onTopic] = [await source.commit(), await source.commit(), await source.commit()];
const siblings = [];
while (siblings.length < 16)
  siblings.push(await source.git("commit-tree", "-p", base, "-m", `sibling ${siblings.length}`, "HEAD^{tree}"));
const [mine, theirs] = siblings;

describe.each(STORE_KINDS)("in %s", (kind) => {
  async function vault(...pushes) {
    const [repo, rival, store] = await Promise.all([sharing(source, owner), sharing(source, owner), box.store(kind)]);
    for (const branches of pushes) await push(rival, store, branches);
    return { repo, rival, store };
  }

  test("sixteen clones push sixteen branches at once to an empty place, and all land", async () => {
    const store = await box.store(kind);
    const clones = await Promise.all(siblings.map(() => sharing(source, owner)));
    await Promise.all(clones.map((clone, n) => clone.git("push", store.url, `${siblings[n]}:refs/heads/b${n}`)));
    expect(await freshFetch(owner, store)).toEqual(Object.fromEntries(siblings.map((id, n) => [`b${n}`, id])));
  });

  test("a push that loses a race lands on the winner's, and uploads nothing twice", async () => {
    const { repo, rival, store } = await vault({ main: base });
    await push(
      repo,
      store,
      { mine },
      interruptedAt("sign", owner, () => push(rival, store, { theirs })),
    );
    expect(await freshFetch(owner, store)).toEqual({ main: base, mine, theirs });
    expect(await store.list("objects/")).toHaveLength(3);
  });

  test("even a forced push is refused where the ref has moved, or appeared, since it was shown", async () => {
    const { repo, rival, store } = await vault({ main: base, doomed: base });
    const meanwhile = interruptedAt("sign", owner, () =>
      push(rival, store, { main: theirs, fresh: theirs, doomed: theirs }),
    );
    const statuses = await push(repo, store, { main: mine, fresh: mine, doomed: null }, meanwhile);
    expect(Object.values(statuses)).toEqual(Array(3).fill("REJECTED_REMOTE_CHANGED"));
    expect(await freshFetch(owner, store)).toEqual({ main: theirs, fresh: theirs, doomed: theirs });
  });

  test.each([
    ["x", "x/y"],
    ["x/y", "x"],
  ])("%s races %s, and is refused", async (loser, winner) => {
    const { repo, rival, store } = await vault({ main: base });
    const meanwhile = interruptedAt("sign", owner, () => push(rival, store, { [winner]: theirs }));
    expect(await push(repo, store, { [loser]: mine }, meanwhile)).toEqual({ [loser]: "REJECTED_OTHER_REASON" });
    expect(await freshFetch(owner, store)).toEqual({ main: base, [winner]: theirs });
  });

  test.each([
    ["a commit on it", onTopic],
    ["a name for it", topic],
  ])("gc drops a branch while %s is pushed, which lands whole", async (_, work) => {
    const { repo, rival, store } = await vault({ main: base }, { topic });
    const meanwhile = interruptedAt("sign", owner, async () => {
      await push(rival, store, { topic: null });
      await gc(rival, store, 0);
    });
    expect(await push(repo, store, { work }, meanwhile)).toEqual({ work: "OK" });
    expect(await freshFetch(owner, store)).toEqual({ main: base, work });
  });

  test.each([
    ["spares an upload under way", undefined, 1],
    ["--expire=now deletes an upload under way, which is then made again", "now", 0],
  ])("gc %s", async (_, expire, spared) => {
    const { repo, rival, store } = await vault({ main: base }, { topic });
    const meanwhile = interruptedAt("sign", owner, async () => {
      await vi.waitUntil(async () => (await store.list("objects/")).length === 3, { timeout: 120_000 });
      expect((await gc(rival, store, expire)).spared.parts).toBe(spared);
    });
    await push(repo, store, { work: onTopic }, meanwhile);
    expect(await freshFetch(owner, store)).toEqual({ main: base, topic, work: onTopic });
    const listed = (await readManifest(repo, store)).files.map((file) => `objects/${partPath(file, 0)}`);
    expect(await store.list("objects/")).toEqual(listed.sort());
  });

  test("gc that loses to a push keeps the dropped history that the push builds on", async () => {
    const { repo, rival, store } = await vault({ main: base }, { topic }, { topic: null });
    await gc(
      repo,
      store,
      "now",
      interruptedAt("sign", owner, () => push(rival, store, { work: onTopic })),
    );
    expect(await freshFetch(owner, store)).toEqual({ main: base, work: onTopic });
  });

  test("a clone races gc, and finishes", async () => {
    const { rival, store } = await vault({ main: base }, { topic });
    const parts = await store.list("objects/");
    const meanwhile = interruptedAt("decrypt", owner, () => gc(rival, store, "now"));
    expect(await freshFetch(owner, store, meanwhile)).toEqual({ main: base, topic });
    expect((await store.list("objects/")).filter((path) => parts.includes(path))).toEqual([]);
  });
});

test("a listing that shows racing pushes' later parts, but not yet their manifest, is no lost vault", async () => {
  const [repo, rival, store] = await Promise.all([sharing(source, owner), sharing(source, owner), box.store("s3")]);
  let manifest: Buffer;
  box.proxy.rule({
    when: ({ url }) => url.includes("list-type"),
    times: 1,
    async before() {
      for (const main of [base, topic]) await push(rival, store, { main });
      manifest = await store.read("manifest");
      await store.delete("manifest");
    },
    after: () => store.write("manifest", manifest),
  });
  expect(await push(repo, store, { mine })).toEqual({ mine: "OK" });
  expect(await freshFetch(owner, store)).toEqual({ main: topic, mine });
});
