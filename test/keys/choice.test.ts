// Which of a person's keys and subkeys is used.
import { expect, test } from "vitest";
import { failureOf, freshFetch, push } from "../support/in-process.js";
import {
  addSubkey,
  box,
  clockAt,
  DAY,
  elsewhere,
  pushOwnBranch,
  refusalToFound,
  roundTrip,
  signerOf,
  teamVault,
  typeRemedy,
  userWith,
  userWithParts,
  withoutGpg,
} from "./support.js";

test("a signing subkey, and the primary key offline", async () => {
  const vaulted = await box.user("careful");
  const subkey = await addSubkey(vaulted, "sign");
  const subkeys = await vaulted.gpg("--armor", "--export-secret-subkeys");
  const laptop = await elsewhere(vaulted, subkeys);
  expect(await laptop.gpg("--list-secret-keys")).toContain("sec#");
  expect(await signerOf(laptop, (await roundTrip(laptop)).store)).toBe(subkey);
  await roundTrip((await box.user("careful", { key: false })).withEnv({ PACKHORSE_KEY: subkeys }));
});

test("several subkeys, on machines that each hold some; user.signingKey picks one with !", async () => {
  const user = await box.user("traveller");
  const [signing, encrypting] = [await addSubkey(user, "sign"), await addSubkey(user, "encr")];
  await addSubkey(user, "sign", clockAt(2));
  await addSubkey(user, "encr", clockAt(2));
  const some = await user.gpg("--armor", "--export-secret-subkeys", `${signing}!`, `${encrypting}!`);
  const laptop = await elsewhere(user, `${some}\n${await user.publicKey()}`);
  await user.git("config", "--global", "user.signingKey", `${signing}!`);
  const { store, main } = await roundTrip(user);
  expect(await signerOf(user, store)).toBe(signing);
  const id = await pushOwnBranch(laptop, store, []);
  expect(await freshFetch(user, store)).toEqual({ main, traveller: id });
  await user.git("config", "--global", "user.signingKey", `0x${signing.slice(-16)}!`);
  const ci = user.withEnv({ PACKHORSE_KEY: await user.secretKey() });
  expect(await signerOf(user, (await roundTrip(ci)).store)).toBe(signing);
});

test("a key that cannot decrypt here is stopped before anything is stored", async () => {
  const full = await box.user("half");
  const user = await elsewhere(full, await full.gpg("--armor", "--export-secret-keys", `${full.fingerprint}!`));
  await user.importKey(full);
  const [repo, store] = [await user.init(), await box.store("dir")];
  expect((await failureOf(push(repo, store, { main: await repo.commit() }))).code).toBe("CANNOT_DECRYPT");
  expect(await store.list()).toEqual([]);
});

test("several secret keys: user.email chooses, and later the one that is a member", async () => {
  const user = await userWith("many", { email: "not-many@example.com" });
  await user.generateKey({ expires: "1d", gpgArgs: [clockAt(-9 * DAY)] });
  const current = await user.generateKey();
  const work = await user.generateKey({ email: "work@example.com" });
  const { repo, store } = await roundTrip(user);
  expect(await signerOf(user, store)).toBe(current);
  await repo.git("config", "user.signingKey", work);
  await push(repo, store, { main: await repo.commit() });
  expect(await signerOf(user, store)).toBe(current);
});

test("of two keys for one address, gpg's default-key founds the vault, and the push names the other", async () => {
  const user = await userWith("twice", { gpgArgs: [clockAt(-DAY)] });
  const [older, newer] = [user.fingerprint, await user.generateKey()];
  for (const [line, founder, other] of [
    ["", older, newer],
    [`default-key 0x${newer.slice(-16)}`, newer, older],
  ]) {
    await user.write(".gnupg/gpg.conf", `${line}\n`);
    const warnings = [];
    const { repo, store, main } = await roundTrip(user, { monitor: { warning: (text) => warnings.push(text) } });
    expect(await signerOf(user, store)).toBe(founder);
    const warning = warnings.find((text) => text.includes(`${other} cannot read it`));
    await typeRemedy(repo, warning, "git packhorse members add");
    const otherAlone = user.withEnv({ PACKHORSE_KEY: await user.gpg("--armor", "--export-secret-keys", other) });
    expect(await freshFetch(otherAlone, store, { trust: [founder] })).toEqual({ main });
  }
});

test("of two member keys, the one whose secret is offline is passed over", async () => {
  const offline = await box.user("split");
  const daily = await userWith("daily");
  const { store, main } = await teamVault(offline, daily);
  const user = await elsewhere(offline, await offline.gpg("--armor", "--export-secret-subkeys"));
  for (const alone of [user, await withoutGpg(user)]) {
    expect(await failureOf(pushOwnBranch(alone, store, []))).toMatchObject({
      code: "CANNOT_SIGN",
      message: expect.stringContaining("the secret of its signing key is not here"),
    });
  }
  await user.output("gpg", ["--batch", "--import"], { input: await daily.secretKey() });
  for (const both of [user, await withoutGpg(user)]) {
    const split = await pushOwnBranch(both, store, []);
    expect(await signerOf(user, store)).toBe(daily.fingerprint);
    expect(await freshFetch(offline, store)).toEqual({ main, split });
  }
});

test("a newer signing subkey whose secret is elsewhere is passed over", async () => {
  const full = await userWithParts("partial", ["ed25519 cert", "cv25519 encr", "ed25519 sign"], clockAt(-DAY));
  await addSubkey(full, "sign");
  const some = await full.gpg("--armor", "--export-secret-subkeys", ...full.subkeys.map((subkey) => `${subkey}!`));
  const user = await elsewhere(full, `${some}\n${await full.publicKey()}`);
  for (const who of [user, await withoutGpg(user)])
    expect(await signerOf(user, (await roundTrip(who)).store)).toBe(full.subkeys[1]);
});

test("a key that is disabled in gpg is not called expired", async () => {
  const user = await box.user("disabled");
  await user.gpg("--edit-key", user.fingerprint, "disable", "quit");
  const { message } = await refusalToFound(user);
  expect(message).toContain("it is disabled in gpg");
  await typeRemedy(user, message);
  await roundTrip(user);
});

test("a disabled key that nobody vouches for is not taken for its address", async () => {
  const [user, stranger] = [await box.user("wary"), await box.user("stranger")];
  await user.importKey(stranger);
  await user.gpg("--edit-key", stranger.fingerprint, "disable", "quit");
  expect((await refusalToFound(user, { gpgRecipients: [stranger.email] })).message).toContain("Nothing vouches");
});

test("a revoked user id does not stand in the way of the others", async () => {
  const user = await userWith("moved", { email: "old@example.com", gpgArgs: [clockAt(-DAY)] });
  await user.gpg(clockAt(-60), "--quick-add-uid", user.fingerprint, user.email);
  await user.gpg(clockAt(-30), "--quick-set-primary-uid", user.fingerprint, "moved <old@example.com>");
  await user.gpg("--quick-revoke-uid", user.fingerprint, "moved <old@example.com>");
  await roundTrip(user);
  await roundTrip(await withoutGpg(user));
});

test("someone without a key is told how to make one", async () => {
  const user = await box.user("keyless", { key: false });
  const { code, message } = await refusalToFound(user);
  expect(code).toBe("KEY_NOT_FOUND");
  await typeRemedy(user, message);
  await roundTrip(user);
});

test("expired subkeys of an offline primary key are renewed where that is", async () => {
  const safe = await userWithParts(
    "renewing",
    ["ed25519 cert", "cv25519 encr 2d", "ed25519 sign 2d"],
    clockAt(-9 * DAY),
  );
  const laptop = await elsewhere(safe, await safe.gpg("--armor", "--export-secret-subkeys"));
  const { message } = await refusalToFound(laptop);
  expect(message).toContain("where the primary key's secret is");
  await typeRemedy(safe, message);
  await laptop.importKey(safe);
  await roundTrip(laptop);
});
