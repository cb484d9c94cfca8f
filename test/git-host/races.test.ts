import { randomBytes } from "node:crypto";
import { cp } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { OpenPgpKeyring } from "../../src/crypto/openpgp-keyring.js";
import { partPathsOf } from "../../src/layouts/vault/files/parts.js";
import { fetchAll, freshFetch, gc, push, readManifest, sharing } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { at, HOSTS, newHost, stepThrough, workFoldersIn } from "./steps.js";

const box = await sandbox();
const owner = await box.user();
const quickly = { keyring: await OpenPgpKeyring.load(await owner.secretKey()) };
const source = await owner.init();
const [base, topic] = [await source.commit(), await source.commit()];
const siblings = [];
while (siblings.length < 8)
  siblings.push(await source.git("commit-tree", "-p", base, "-m", `sibling ${siblings.length}`, "HEAD^{tree}"));
const [mine, theirs] = siblings;
// Two parts, too large for one push together.
const large = await source.commit("large", { large: randomBytes(1_000_000) });
const STAGED = ["-c", "packhorse.pushLimit=1m", "push", "origin", `${large}:refs/heads/large`];

async function vault(allowFilter, ...pushes) {
  const [repo, rival, store] = [
    await sharing(source, owner),
    await sharing(source, owner),
    await newHost(box, allowFilter),
  ];
  await repo.git("remote", "add", "origin", store.url);
  for (const branches of pushes) await push(rival, store, branches, quickly);
  return { repo, rival, store };
}

const stateOf = (store) => freshFetch(owner, store, quickly);

async function expectOnlyListedParts(store) {
  const listed = partPathsOf((await readManifest(owner, store, quickly)).files);
  expect(await store.list("objects/")).toEqual(listed.map((path) => `objects/${path}`).sort());
}

describe.each(HOSTS)("on a host %s", (_, allowFilter) => {
  test("eight writers make the first push at once, and all land", async () => {
    const store = await newHost(box, allowFilter);
    const clones = await Promise.all(siblings.map(() => sharing(source, owner)));
    await Promise.all(clones.map((clone, n) => clone.git("push", store.url, `${siblings[n]}:refs/heads/b${n}`)));
    expect(await stateOf(store)).toEqual(Object.fromEntries(siblings.map((id, n) => [`b${n}`, id])));
  });

  test("a push lands whole though gc drops what it builds on, and the branch's history", async () => {
    const { repo, rival, store } = await vault(allowFilter, { main: base }, { topic });
    const meanwhile = at("received", async () => {
      await push(rival, store, { topic: null }, quickly);
      await gc(rival, store, "now", quickly);
    });
    const { code, stderr } = await stepThrough(repo, store, ["push", "origin", `${topic}:refs/heads/work`], meanwhile);
    expect(code, stderr).toBe(0);
    expect(await stateOf(store)).toEqual({ main: base, work: topic });
  });

  test("gc keeps a push that comes before any of its own, the forced one too", async () => {
    const { repo, rival, store } = await vault(allowFilter, { main: base }, { topic });
    const raced = {};
    // Every second try is let through.
    const meanwhile = async (steps) => {
      const tries = steps.filter((step) => step === "received").length;
      if (steps.at(-1) !== "received" || tries % 2 === 0) return;
      raced[`b${tries}`] = siblings[tries];
      await push(rival, store, { [`b${tries}`]: siblings[tries] }, quickly);
    };
    const { stdout, stderr } = await stepThrough(repo, store, ["packhorse", "gc", "origin", "--json"], meanwhile);
    expect(JSON.parse(stdout), stderr).toMatchObject({ rewritten: true, historyDropped: true });
    expect(Object.keys(raced)).toHaveLength(3);
    expect(await stateOf(store)).toEqual({ main: base, topic, ...raced });
  });
});

// Without filters a clone is one connection, which nothing can come between.
test.each([
  ["manifest", 2],
  ["parts", 3],
])("a clone finishes though gc and the host's clean-up take the %s that it asks for", async (_, connection) => {
  const { rival, store } = await vault(true, { main: base }, { topic });
  const meanwhile = async () => {
    await gc(rival, store, "now", quickly);
    store.git(["gc", "--quiet", "--prune=now"]);
  };
  const clone = owner.repo(box.path("clone"));
  const args = ["clone", "--mirror", store.url, clone.dir];
  const { code, stderr, steps } = await stepThrough(owner, store, args, at("fetch", meanwhile, connection));
  expect(code, stderr).toBe(0);
  expect(steps.length).toBeGreaterThan(connection);
  expect(await clone.refs()).toEqual({ "refs/heads/main": base, "refs/heads/topic": topic });
});

test.each([
  ["spares a staged upload under way", undefined, 1],
  ["--expire=now deletes a staged upload under way, which is then made again", "now", 0],
])("gc %s", async (_, expire, spared) => {
  const { repo, rival, store } = await vault(true, { main: base }, { topic });
  let result: unknown;
  const meanwhile = at("landed", async () => {
    result = await gc(rival, store, expire, quickly);
  });
  const { code, stderr } = await stepThrough(repo, store, STAGED, meanwhile);
  expect(code, stderr).toBe(0);
  expect(result).toMatchObject({ spared: { parts: spared } });
  expect(await stateOf(store)).toEqual({ main: base, topic, large });
  if (spared > 0) await expectOnlyListedParts(store);
});

describe("a push whose reply is lost", () => {
  test.each([
    ["is reported as landed", {}],
    ["is reported as landed though another has come since", { theirs }],
  ])("%s, and is made once", async (_, since) => {
    const { repo, rival, store } = await vault(true, { main: base });
    const hangUp = at("landed", async () => {
      if (since.theirs) await push(rival, store, since, quickly);
      return "hang-up";
    });
    const { code, stderr, steps } = await stepThrough(
      repo,
      store,
      ["push", "origin", `${mine}:refs/heads/mine`],
      hangUp,
    );
    expect(code, stderr).toBe(0);
    expect(steps.slice(0, 4)).toEqual(["fetch", "fetch", "received", "landed"]);
    expect(new Set(steps.slice(4))).toEqual(new Set(["fetch"]));
    expect(await stateOf(store)).toEqual({ main: base, mine, ...since });
  });

  test("goes on, if that is the reply to a staged part", async () => {
    const { repo, store } = await vault(false, { main: base });
    const { code, stderr } = await stepThrough(
      repo,
      store,
      STAGED,
      at("landed", () => "hang-up"),
    );
    expect(code, stderr).toBe(0);
    expect(await stateOf(store)).toEqual({ main: base, large });
    await expectOnlyListedParts(store);
  });
});

describe("a kill at any step leaves a whole vault, and a folder that the next command clears", () => {
  /** Runs the command from the same start again and again, one step further each time. Gives the state after each of its pushes. */
  async function killAtEveryStep({ repo, store }, args) {
    await fetchAll(repo, store, quickly);
    const [start, states] = [store.tip(), []];
    for (let step = 1; ; step++) {
      const copy = owner.repo(box.path("copy"));
      await cp(repo.dir, copy.dir, { recursive: true });
      store.reset(start);
      const { code, signal, stderr, steps } = await stepThrough(
        copy,
        store,
        args,
        ({ length }) => length === step && "kill",
      );
      if (!signal) {
        expect(code, stderr).toBe(0);
        return states;
      }
      if (steps.at(-1) === "landed") states.push(await stateOf(store));
      else if (!steps.includes("landed")) expect(store.tip()).toBe(start);
      expect(await workFoldersIn(copy.dir)).toHaveLength(1);
      await readManifest(copy, store, quickly);
      expect(await workFoldersIn(copy.dir)).toEqual([]);
    }
  }

  test("of a push", async () => {
    const states = await killAtEveryStep(await vault(false, { main: base }), ["push", "origin", `${topic}:main`]);
    expect(states).toEqual([{ main: topic }]);
  });

  test("of a staged push", async () => {
    const states = await killAtEveryStep(await vault(true, { main: base }), STAGED);
    expect(states).toEqual([{ main: base }, { main: base, large }]);
  });

  test("of gc", async () => {
    const states = await killAtEveryStep(await vault(false, { main: base }, { topic }), ["packhorse", "gc", "origin"]);
    expect(states).toEqual(Array(3).fill({ main: base, topic }));
  });

  test("of a staged first push, after which another makes the vault and gc deletes the stray part", async () => {
    const { repo, rival, store } = await vault(true);
    await stepThrough(
      repo,
      store,
      STAGED,
      at("landed", () => "kill"),
    );
    expect(await store.list()).toEqual([expect.stringMatching(/^objects\/bundle\//)]);
    for (const main of [base, topic]) expect(await push(rival, store, { main }, quickly)).toEqual({ main: "OK" });
    await gc(rival, store, undefined, quickly);
    await expectOnlyListedParts(store);
  });

  test("of a command outside any repository", async () => {
    const { store } = await vault(true, { main: base });
    const args = ["-c", `remote.origin.url=${store.url}`, "ls-remote", "origin"];
    await stepThrough(owner, store, args, () => "kill");
    expect(await workFoldersIn(owner.env.TMPDIR)).toHaveLength(1);
    expect(await owner.git(...args)).toContain(base);
    expect(await workFoldersIn(owner.env.TMPDIR)).toEqual([]);
  });
});

test("a push that is interrupted removes its folder by itself", async () => {
  const { repo, store } = await vault(true, { main: base });
  const { signal } = await stepThrough(
    repo,
    store,
    STAGED,
    at("received", () => "interrupt"),
  );
  expect(signal).toBe("SIGINT");
  expect(await workFoldersIn(repo.dir)).toEqual([]);
});
