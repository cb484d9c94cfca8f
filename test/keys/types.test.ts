// Every type of key that gpg offers, and every fault that a key can have: it works, or the printed remedy does.
import { describe, expect, test } from "vitest";
import { freshFetch, snapshotOf } from "../support/in-process.js";
import {
  box,
  clockAt,
  DAY,
  gpgVersion,
  pushOwnBranch,
  refusalToFound,
  revoke,
  roundTrip,
  signerOf,
  teamVault,
  typeRemedy,
  UNLOCKED,
  userWith,
  userWithParts,
  withoutGpg,
} from "./support.js";

const owner = await box.user("owner");
const trust = [owner.fingerprint];
const version = await gpgVersion(owner);
const since = (first, ...rows) => (version >= first ? rows : []);
const onCurve = (curve) => [`${curve}/ecdsa sign`, `${curve} encr`];

async function addMember(repo, store, key) {
  return repo.run("git", ["packhorse", "members", "add", store.url, "-"], { input: key });
}

/** As a founder through gpg, and as a member of someone else's vault through PACKHORSE_KEY. */
async function expectToWork(user) {
  const founded = await roundTrip(user);
  const ci = await withoutGpg(user);
  expect(await freshFetch(ci, founded.store)).toEqual({ main: founded.main });
  const { store, main } = await teamVault(owner, user);
  const id = await pushOwnBranch(ci, store, trust);
  expect(await freshFetch(owner, store)).toEqual({ main, [user.name]: id });
}

describe("a supported key", () => {
  test.each([
    ["RSA", ["rsa2048 sign", "rsa2048 encr"]],
    ["one RSA key for everything", ["rsa2048 sign,encr,auth"]],
    ["Curve25519, with a subkey for each use", ["ed25519 cert", "ed25519 sign", "cv25519 encr", "ed25519 auth"]],
    ...["nistp256", "nistp384", "nistp521", "brainpoolP256r1", "brainpoolP384r1", "brainpoolP512r1"].map((curve) => [
      curve,
      onCurve(curve),
    ]),
    [
      "with secp256k1 and Elgamal subkeys besides",
      ["ed25519 sign", "cv25519 encr", "secp256k1/ecdsa sign", "elg1024 encr"],
    ],
    ...since(203, [
      "with Ed448 and Curve448 subkeys besides",
      ["ed25519 sign", "cv25519 encr", "ed448 sign", "cv448 encr"],
    ]),
    ...since(205, ["with a Kyber subkey besides", ["ed25519 sign", "cv25519 encr", "ky768_cv25519 encr"]]),
  ])("%s", async (_, parts) => {
    await expectToWork(await userWithParts("holder", parts));
  });

  test("brainpool, from the commands", async () => {
    const user = await userWithParts("brainy", onCurve("brainpoolP256r1"));
    for (const who of [user, await withoutGpg(user)]) {
      const [repo, store] = [await who.init(), await box.store("dir")];
      const main = await repo.commit();
      expect((await repo.tryGit("push", store.url, "main")).stderr).toContain(
        "the first release of git-packhorse cannot",
      );
      expect(await (await who.clone(store.url)).rev("HEAD")).toBe(main);
    }
    const { repo, store } = await teamVault(owner);
    const { code, stderr } = await addMember(repo, store, await user.publicKey());
    expect([code, stderr]).toEqual([0, expect.stringContaining("Upgrade every machine")]);
  });

  test("an unsupported subkey that user.signingKey insists on does not sign", async () => {
    const user = await userWithParts("insistent", ["ed25519 sign", "cv25519 encr", "secp256k1/ecdsa sign"]);
    await user.git("config", "--global", "user.signingKey", `${user.subkeys[1]}!`);
    expect(await signerOf(user, (await roundTrip(user)).store)).toBe(user.fingerprint);
  });
});

describe("a key is refused with its cause, and the printed command mends that:", async () => {
  const { repo, store } = await teamVault(owner);
  const before = await snapshotOf(store);
  const longAgo = clockAt(-9 * DAY);
  const made =
    (parts, ...gpgArgs) =>
    () =>
      userWithParts("holder", parts, ...gpgArgs);

  async function withRevokedSubkey() {
    const user = await box.user("holder");
    const input = "key 1\nrevkey\ny\n0\n\ny\nsave\n";
    await user.output("gpg", ["--batch", "--command-fd=0", "--edit-key", user.fingerprint], { input });
    return user;
  }

  async function revoked() {
    const user = await userWith("holder");
    await revoke(user);
    return user;
  }

  async function inLatin1() {
    const user = await box.user("holder", { key: false });
    const parameters = "Key-Type: eddsa\nKey-Curve: ed25519\nSubkey-Type: ecdh\nSubkey-Curve: cv25519\n";
    const input = Buffer.from(`${parameters}Name-Real: J\xf6rg\nName-Email: ${user.email}\n`, "latin1");
    return Object.assign(user, { fingerprint: await user.createKey([...UNLOCKED, "--generate-key"], { input }) });
  }

  test.each([
    ["DSA keys are not supported", made(["dsa1024 sign", "elg1024 encr"])],
    ["1024-bit RSA keys are not supported", made(["rsa1024 sign", "rsa1024 encr"])],
    ["secp256k1 keys are not supported", made(onCurve("secp256k1"))],
    ["(Elgamal keys are not)", made(["ed25519 sign", "elg1024 encr"])],
    ["it has no valid encryption subkey", made(["ed25519 sign"])],
    ["it has expired", made(["ed25519 cert 2d", "cv25519 encr 2d", "ed25519 sign 2d"], longAgo)],
    ["its encryption subkey has expired", made(["ed25519 cert", "cv25519 encr 2d", "ed25519 sign 2d"], longAgo)],
    ["its encryption subkey is revoked", withRevokedSubkey],
    ["it is revoked", revoked],
    ["its user id is not in UTF-8", inLatin1],
    ...since(
      203,
      ["Ed448 keys are not supported", made(["ed448 sign", "cv448 encr"])],
      ["version 5 keys are not supported", made(["ed25519/v5 sign", "cv25519/v5 encr"])],
      ["(Curve448 keys are not)", made(["ed25519 sign", "cv448 encr"])],
    ),
    ...since(205, ["(Kyber keys are not)", made(["brainpoolP384r1/ecdsa sign", "ky768_bp256 encr"])]),
  ])("%s", async (cause, make) => {
    const user = await make();
    await owner.importKey(user);
    const refusals = [
      await refusalToFound(user),
      await refusalToFound(await withoutGpg(user)),
      await refusalToFound(owner, { gpgRecipients: [user.fingerprint] }),
    ];
    for (const refusal of refusals)
      expect(refusal).toMatchObject({ code: "KEY_UNUSABLE", message: expect.stringContaining(cause) });
    expect((await addMember(repo, store, await user.publicKey())).stderr).toContain(cause);
    expect(await snapshotOf(store)).toEqual(before);

    await typeRemedy(user, refusals[0].message);
    const { store: own, main } = await roundTrip(user);
    expect(await freshFetch(await withoutGpg(user), own)).toEqual({ main });
  });
});

describe("a member whose key cannot sign reads, and pushes after the printed commands:", () => {
  test.each([
    ["it has no valid signing subkey", ["ed25519 cert", "cv25519 encr"]],
    ["its signing subkey has expired", ["ed25519 cert", "cv25519 encr", "ed25519 sign 2d"]],
    ["(secp256k1 keys are not)", ["ed25519 cert", "cv25519 encr", "secp256k1/ecdsa sign"]],
    ...since(203, ["(Ed448 keys are not)", ["ed25519 cert", "cv25519 encr", "ed448 sign"]]),
  ])("%s", async (cause, parts) => {
    const user = await userWithParts("reader", parts, clockAt(-9 * DAY));
    expect((await refusalToFound(user)).message).toContain(cause);
    const { store } = await teamVault(owner, user);
    const clone = await user.clone(store.url, "--config", `packhorse.trust=${owner.fingerprint}`);
    const main = await clone.commit();
    const { stderr } = await clone.tryGit("push");
    expect(stderr).toContain(cause);
    await typeRemedy(clone, stderr);
    // The vault has yet to learn of a subkey that is new.
    if (!cause.includes("expired")) await typeRemedy(clone, (await clone.tryGit("push")).stderr, "git packhorse");
    await clone.git("push");
    expect(await freshFetch(owner, store)).toEqual({ main });
  });
});
