// Members whose keys change over time.

import { expect, test } from "vitest";
import { failureOf, fetchAll, freshFetch, push, readManifest } from "../support/in-process.js";
import { setMembers } from "../vault/forge.js";
import {
  addSubkey,
  box,
  clockAt,
  DAY,
  pushOwnBranch,
  revoke,
  roundTrip,
  teamVault,
  typeRemedy,
  userWith,
} from "./support.js";

const owner = await box.user("owner");
const trust = [owner.fingerprint];

test("two members who never exchanged keys both push and fetch", async () => {
  const [one, other] = [await box.user("one"), await box.user("other", { key: "rsa" })];
  const { store, main } = await teamVault(owner, one, other);
  const all = { main, one: await pushOwnBranch(one, store, trust), other: await pushOwnBranch(other, store, trust) };
  for (const user of [one, other, owner]) expect(await freshFetch(user, store, { trust })).toEqual(all);
});

test("a member added today reads all history, with no upload; once removed, nothing that comes later", async () => {
  const member = await box.user("newcomer");
  const { repo, store, main } = await teamVault(owner);
  const parts = await store.list("objects/");
  await setMembers(repo, store, [owner, member]);
  expect(await store.list("objects/")).toEqual(parts);
  const clone = await member.init();
  expect(await fetchAll(clone, store, { trust })).toEqual({ main });
  const kept = await readManifest(clone, store);

  await setMembers(repo, store, [owner]);
  await push(repo, store, { main: await repo.commit() });
  expect((await failureOf(fetchAll(clone, store))).code).toBe("CANNOT_DECRYPT");
  const keys = (await readManifest(repo, store)).files.map((file) => file.key);
  expect(keys.map((key) => kept.files.some((file) => file.key === key))).toEqual([true, false]);
});

test("a member's clock is minutes ahead, and was when they made their key", async () => {
  const early = await userWith("early", { gpgArgs: [clockAt(600)] });
  await early.write(".gnupg/gpg.conf", `${clockAt(900).slice(2).replace("=", " ")}\n`);
  const { repo, store, main } = await teamVault(owner);
  await setMembers(repo, store, [owner, early]);
  expect(await fetchAll(repo, store)).toEqual({ main });
  const id = await pushOwnBranch(early, store, trust);
  expect(await freshFetch(owner, store)).toEqual({ main, early: id });
  await early.write(".gnupg/gpg.conf", "");
  await roundTrip(early);
  await roundTrip(early.withEnv({ PACKHORSE_KEY: await early.secretKey() }));
});

test("a member's key has expired: the others go on, the member reads, and pushes once it is renewed", async () => {
  const lapsed = await userWith("lapsed", { expires: "2d", gpgArgs: [clockAt(-9 * DAY)] });
  const { repo, store, main } = await teamVault(owner);
  await setMembers(repo, store, [owner, lapsed]);
  const warnings = [];
  await push(repo, store, { copy: main }, { monitor: { warning: (text) => warnings.push(text) } });
  expect(warnings).toEqual([expect.stringMatching(new RegExp(`${lapsed.fingerprint}.*expired`))]);
  for (const reader of [lapsed, lapsed.withEnv({ PACKHORSE_KEY: await lapsed.secretKey() })]) {
    expect(await freshFetch(reader, store, { trust })).toEqual({ main, copy: main });
    expect(await failureOf(pushOwnBranch(reader, store, trust))).toMatchObject({
      code: "CANNOT_SIGN",
      message: expect.stringContaining("--quick-set-expire"),
    });
  }
  await typeRemedy(lapsed, warnings[0]);
  const id = await pushOwnBranch(lapsed, store, trust);
  expect(await freshFetch(owner, store)).toEqual({ main, copy: main, lapsed: id });
  const clone = await lapsed.init();
  await fetchAll(clone, store, { trust });
  await typeRemedy(clone, warnings.pop(), "git packhorse members add");
  await push(repo, store, { copy: null }, { monitor: { warning: (text) => warnings.push(text) } });
  expect(warnings).toEqual([]);
});

test("a member revokes their key after pushing: nobody is locked out, and it cannot join a new vault", async () => {
  const gone = await box.user("gone");
  const { repo, store, main } = await teamVault(owner, gone);
  const id = await pushOwnBranch(gone, store, trust);
  await revoke(gone);
  expect((await failureOf(teamVault(owner, gone))).code).toBe("KEY_UNUSABLE");
  expect((await failureOf(setMembers(repo, store, [owner, gone]))).code).toBe("KEY_UNUSABLE");
  await push(repo, store, { copy: main });
  for (const user of [owner, gone])
    expect(await freshFetch(user, store, { trust })).toEqual({ main, copy: main, gone: id });
});

test("a member signs with a new subkey: nothing is committed until they refresh their key", async () => {
  const rotating = await box.user("rotating");
  const { store, main } = await teamVault(owner, rotating);
  await addSubkey(rotating, "sign", clockAt(1));
  const repo = await rotating.init();
  expect(await fetchAll(repo, store, { trust })).toEqual({ main });
  const newcomer = await (await box.user("late")).publicKey();
  const adding = await repo.run("git", ["packhorse", "members", "add", store.url, "-"], { input: newcomer });
  expect(adding.stderr).toMatch(/members add .*\[CANNOT_SIGN]/);
  const error = await failureOf(pushOwnBranch(rotating, store, trust));
  expect(error.code).toBe("CANNOT_SIGN");
  await typeRemedy(repo, error.message, "git packhorse members add");
  const id = await pushOwnBranch(rotating, store, trust);
  expect(await freshFetch(owner, store)).toEqual({ main, rotating: id });
});
