// init, members, passphrase and migrate, and the same from a program.
import { describe, expect, test } from "vitest";
import { checkNewPassphrase, generatePassphrase } from "../../src/crypto/passphrase/rules.js";
import { OpenPgpKeyring, Repository, Transport, Upkeep } from "../../src/index.js";
import { sandbox } from "../support/index.js";
import { beforeNextCommit, published, report, snapshotOf } from "../upkeep/setup.js";
import { choosing, founded, knowing, OTHER, PASSPHRASE, refusal, typing, withoutGpg } from "./support.js";

const box = await sandbox();
const [owner, newcomer] = [await box.user(), await withoutGpg(box)];
const fingerprintsIn = ({ members }) => members.map(({ fingerprint }) => fingerprint);

describe("init", () => {
  test("without the flag founds an empty vault with the user's key, in the repository's format", async () => {
    const [repo, store] = [await owner.init("--object-format=sha256"), await box.store("dir")];
    const made = await report(repo, `init ${store.url}`);
    expect([fingerprintsIn(made), made.objectFormat]).toEqual([[owner.fingerprint], "sha256"]);
    expect(await repo.remoteRefs(store.url)).toEqual({});
    const id = await repo.commit();
    await repo.git("push", store.url, "main");
    expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(id);
  });

  test("leaves alone a vault, other files and a place where the clone has seen a vault, and asks nothing", async () => {
    const [{ repo, store }, cluttered] = [await published(box, owner), await box.store("dir")];
    await cluttered.write("letter.txt", "Dear");
    const asked = await typing(box, repo);
    const init = (url) => asked.tryGit("packhorse", "init", url, "--passphrase");
    const before = await snapshotOf(store);
    expect(await refusal(init(store.url), "TARGET_NOT_EMPTY")).toMatch(/members add .* --passphrase/);
    const { dir: bare } = await owner.init("--bare");
    expect(await refusal(init(`packhorse::${bare}`), "TARGET_NOT_EMPTY")).toContain(`packhorse::file://${bare} `);
    await refusal(init(cluttered.url), "UNRECOGNIZED_LAYOUT");
    expect([await snapshotOf(store), await cluttered.list()]).toEqual([before, ["letter.txt"]]);
    await store.delete("manifest");
    await refusal(init(store.url), "VANISHED");
    expect(await asked.prompts()).toEqual([]);
  });

  test("that loses a race leaves the winner's vault", async () => {
    const store = await box.store("s3");
    const init = (passphrase) => choosing(newcomer, passphrase).tryGit("packhorse", "init", store.url, "--passphrase");
    beforeNextCommit(box, () => init(OTHER));
    await refusal(init(PASSPHRASE), "TARGET_NOT_EMPTY");
    await report(knowing(newcomer, OTHER), `verify ${store.url}`);
  });

  test("a first push with no key names both ways", async () => {
    const [store, keyless] = [await box.store("dir"), await box.user("keyless", { key: false })];
    for (const [user, code] of [
      [keyless, "KEY_NOT_FOUND"],
      [newcomer, "GPG_MISSING"],
    ]) {
      const repo = await user.init();
      await repo.commit();
      await repo.git("remote", "add", "origin", store.url);
      const message = await refusal(repo.tryGit("push", "origin", "main"), code);
      expect(message).toMatch(/(quick-generate-key|Install GnuPG).*git packhorse init origin --passphrase/s);
    }
  });

  test("a passphrase given as an argument is refused and not shown", async () => {
    for (const args of [
      ["init", "x:", `--passphrase=${OTHER}`],
      ["init", "x:", "--passphrase", OTHER],
      ["passphrase", "change", box.dir, OTHER],
      ["members", "add", box.dir, "--passphrase", OTHER],
      ["init", "--passphrase", OTHER],
      ["members", "add", "--passphrase", OTHER],
      ["passphrase", "change", OTHER],
      ["passphrase", "export", OTHER],
      ["passphrase", OTHER],
      ["passphrase", "change", "x:", `-p${OTHER}`],
      ["init", "x:", `--new-passphrase=${OTHER}`],
      ["init", "x:", `--password='${OTHER}`],
    ]) {
      const { code, stderr } = await newcomer.tryGit("packhorse", ...args);
      expect([code, stderr.includes(OTHER)]).toEqual([2, false]);
      expect(stderr).toContain("never an argument");
    }
  });
});

test("a spare passphrase is listed, outlasts the key, and ends with its removal", async () => {
  const { repo, store, first } = await published(box, owner);
  const [added] = (await report(choosing(repo), "members add origin --passphrase")).members;
  expect(added).toMatchObject({ passphrase: true, outcome: "added" });
  expect((await report(choosing(repo), "members add origin --passphrase")).members).toEqual([
    { ...added, outcome: "unchanged" },
  ]);
  expect(await repo.git("packhorse", "members", "list", "origin")).toContain(
    `${added.fingerprint}  Passphrase of vault`,
  );

  const clone = await knowing(newcomer).clone(store.url);
  expect(await clone.rev("HEAD")).toBe(first);
  await refusal(clone.tryGit("packhorse", "members", "remove", "origin", "passphrase"), "INVALID_ARGUMENT");
  await refusal(repo.tryGit("packhorse", "members", "remove", "origin", PASSPHRASE), "KEY_NOT_FOUND");
  expect((await report(repo, "members remove origin passphrase")).removed.fingerprint).toBe(added.fingerprint);
  await refusal(clone.tryGit("fetch"), "GPG_MISSING");
});

test("with two passphrases, each changes its own, and neither may become the other", async () => {
  const { repo, fingerprint } = await founded(box, newcomer);
  const [second] = fingerprintsIn(await report(choosing(knowing(repo), OTHER), "members add origin --passphrase"));
  const asked = await typing(box, choosing(repo, PASSPHRASE), OTHER);
  expect(await refusal(asked.tryGit("packhorse", "passphrase", "change", "origin"), "BAD_PASSPHRASE")).toContain(
    fingerprint,
  );
  expect(await asked.prompts()).toHaveLength(1);
  const same = choosing(knowing(repo)).tryGit("packhorse", "passphrase", "change", "origin");
  expect(await refusal(same, "BAD_PASSPHRASE")).toContain("is the old one");
  const { removed, added } = await report(
    choosing(knowing(repo, OTHER), "the third passphrase"),
    "passphrase change origin",
  );
  expect(removed.fingerprint).toBe(second);
  expect(fingerprintsIn(await report(repo, "members list origin"))).toEqual([fingerprint, added.fingerprint]);
});

test("a change that loses a race to a push keeps its key, and one that loses to a roster makes another", async () => {
  const { repo, store } = await founded(box, newcomer, "s3");
  const rival = await knowing(newcomer).clone(store.url);
  const id = await rival.commit();
  beforeNextCommit(box, () => rival.git("push"));
  await report(choosing(knowing(repo), OTHER), "passphrase change origin");
  expect(await store.list("objects/key/")).toHaveLength(2);

  const file = await owner.write("owner.asc", await owner.publicKey());
  beforeNextCommit(box, () => report(knowing(rival, OTHER), `members add origin ${file}`));
  const { added } = await report(choosing(knowing(repo, OTHER)), "passphrase change origin");
  const clone = await knowing(newcomer).clone(store.url);
  expect(await clone.rev("HEAD")).toBe(id);
  expect(fingerprintsIn(await report(clone, "members list origin"))).toEqual([owner.fingerprint, added.fingerprint]);
});

test("the exported key is protected, works in gpg, and is an ordinary key in another vault", async () => {
  const { repo, store, first, fingerprint } = await founded(box, newcomer);
  const key = await knowing(repo).git("packhorse", "passphrase", "export", "origin");
  await expect(OpenPgpKeyring.load(key)).rejects.toMatchObject({ code: "BAD_PASSPHRASE" });
  const user = await box.user("importer", { key: false });
  expect(await user.run("gpg", ["--batch", "--import"], { input: key })).toMatchObject({
    code: 0,
    stderr: expect.not.stringContaining("WARNING"),
  });
  await user.write(
    ".gnupg/gpg.conf",
    `pinentry-mode loopback\npassphrase-file ${await user.write("secret", PASSPHRASE)}\n`,
  );
  const clone = await user.clone(store.url);
  expect(await clone.rev("HEAD")).toBe(first);

  const other = await box.store("dir");
  await clone.git("-c", `user.signingKey=${fingerprint}`, "push", other.url, "main");
  await report(clone, `verify ${other.url}`);

  await report(choosing(knowing(repo), OTHER), "passphrase change origin");
  await refusal(repo.tryGit("packhorse", "members", "add", "origin", await user.write("old.asc", key)), "KEY_UNUSABLE");
});

describe("migrate", () => {
  test("gives the new vault the passphrase that opened the source, and asks once", async () => {
    const [{ repo, first }, target] = [await founded(box, newcomer), await box.store("s3")];
    const asked = await typing(box, repo, PASSPHRASE);
    expect(await report(asked, `migrate origin ${target.url}`)).toMatchObject({ encrypted: true });
    expect(await asked.prompts()).toHaveLength(1);
    expect(await (await knowing(newcomer).clone(target.url)).rev("HEAD")).toBe(first);
  });

  test("says which passphrases it could not carry over", async () => {
    const [{ repo }, target] = [await published(box, owner), await box.store("dir")];
    const [spare] = fingerprintsIn(await report(choosing(repo), "members add origin --passphrase"));
    const { code, stderr } = await repo.tryGit("packhorse", "migrate", "--quiet", "origin", target.url);
    expect([code, stderr]).toEqual([0, expect.stringContaining(`${spare} is not copied`)]);
  });

  test("fills a vault that init has founded, and only once", async () => {
    const [repo, target] = [knowing(await newcomer.init()), await box.store("dir")];
    const id = await repo.commit();
    await report(choosing(newcomer), `init ${target.url} --passphrase`);
    expect(await report(repo, `migrate . ${target.url}`)).toMatchObject({
      head: "refs/heads/main",
      refs: { "refs/heads/main": id },
    });
    await refusal(repo.tryGit("packhorse", "migrate", ".", target.url), "TARGET_NOT_EMPTY");
  });
});

test("a program gives the passphrase as an option, and one that brings a keyring takes none from around it", async () => {
  const [repo, store] = [await newcomer.init(), await box.store("dir")];
  const id = await repo.commit();
  const { env } = newcomer;
  {
    await using upkeep = await Upkeep.open(null, store.url, { env });
    await expect(upkeep.init({ newPassphrase: true })).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
    await expect(upkeep.init({ passphrase: OTHER })).rejects.toThrow("newPassphrase");
    await upkeep.init({ newPassphrase: async () => "cafe\u0301 with a long passphrase" });
  }
  await using transport = await Transport.open(await Repository.open(repo.dir, { env }), store.uri, {
    passphrase: "caf\u00e9 with a long passphrase",
  });
  await transport.push(["main"]);

  const statusWith = async (options) => {
    await using upkeep = await Upkeep.open(null, store.url, {
      env: knowing(newcomer, "caf\u00e9 with a long passphrase").env,
      ...options,
    });
    return await upkeep.status().catch(({ code }) => code);
  };
  expect((await statusWith({})).refs).toMatchObject([{ id }]);
  for (const passphrase of [OTHER, ""]) expect(await statusWith({ passphrase })).toBe("BAD_PASSPHRASE");
  expect(await statusWith({ keyring: await OpenPgpKeyring.load(await owner.secretKey()) })).toBe("CANNOT_DECRYPT");
});

test("a program stays the member that it was, whatever passphrases it makes for others", async () => {
  const { store, fingerprint } = await founded(box, newcomer);
  await using upkeep = await Upkeep.open(null, store.url, { env: newcomer.env, passphrase: PASSPHRASE });
  const [member] = fingerprintsIn(await upkeep.addPassphrase(OTHER));
  const theirs = await upkeep.changePassphrase("their second passphrase", { member });
  expect(theirs.wasOwn).toBe(false);
  const mine = await upkeep.changePassphrase("my own second passphrase");
  expect(mine).toMatchObject({ removed: { fingerprint }, wasOwn: true });
  expect((await upkeep.exportPassphraseKey()).fingerprint).toBe(mine.added.fingerprint);
  expect(fingerprintsIn(await upkeep.listMembers())).toEqual([theirs.added.fingerprint, mine.added.fingerprint]);
});

test("a new passphrase must be long enough, and must be text that can be typed again", () => {
  const unfit = [
    "",
    `${" ".repeat(20)}short`,
    "e\u0301".repeat(14),
    "é".repeat(501),
    `${OTHER}\n${OTHER}`,
    `${OTHER}\ufffd`,
  ];
  for (const passphrase of unfit) expect(() => checkNewPassphrase(passphrase)).toThrow(/Nothing was changed/);
  const generated = generatePassphrase();
  expect(checkNewPassphrase(generated)).toMatch(/^[0-9a-z]{5}(-[0-9a-z]{5}){4}$/);
  expect(generatePassphrase()).not.toBe(generated);
});
