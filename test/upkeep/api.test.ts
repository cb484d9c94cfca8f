// The class Upkeep, as a program meets it. The commands' own tests cover what each operation does to a vault.
import { readdir } from "node:fs/promises";
import { dirname, relative } from "node:path";
import { S3Client } from "@aws-sdk/client-s3";
import { expect, onTestFinished, test } from "vitest";
import { OpenPgpKeyring, ProtocolRegistry, Repository, Transport, Upkeep, URIish } from "../../src/index.js";
import { failureOf } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { published, pushCommit, report, snapshotOf } from "./setup.js";

const box = await sandbox();
const [owner, member] = await Promise.all([box.user("owner"), box.user("member")]);
const localOf = (repo) => Repository.open(repo.dir, { env: repo.env });
const codeOf = async (work) => (await failureOf(work)).code;

test("each result is what the command prints with --json", async () => {
  const { repo, store, first } = await published(box, owner);
  const { id } = await pushCommit(repo, store);
  await repo.git("push", "--force", "origin", `${first}:refs/heads/main`);
  const local = await localOf(repo);
  await using vault = await Upkeep.open(local, "origin");

  expect(await vault.protect("main")).toStrictEqual({ ref: "refs/heads/main", protected: true, changed: true });
  const restored = { ref: "refs/heads/old", id, previous: null, changed: true };
  expect(await vault.restore(id.slice(0, 8), "old")).toStrictEqual(restored);
  expect(await vault.head("old")).toStrictEqual({ head: "refs/heads/old", changed: true });
  expect(await vault.gc()).toMatchObject({ rewritten: true, before: { bundles: 2 }, after: { bundles: 1 } });
  const calls = {
    "status origin --expire=0": () => vault.status({ expire: 0 }),
    "members list origin": () => vault.listMembers(),
    [`members add origin ${owner.fingerprint}`]: () => vault.addMembers([owner.fingerprint]),
    "head origin": () => vault.head(),
    "unprotect origin old": () => vault.unprotect("old"),
    "heads origin": () => vault.heads(),
    "verify origin": () => vault.verify(),
    "gc origin --expire=never": () => vault.gc({ expire: "never" }),
    "repair origin": () => vault.repair(),
    "doctor origin": () => Upkeep.doctor(local, "origin"),
  };
  for (const [command, call] of Object.entries(calls)) expect(await call()).toStrictEqual(await report(repo, command));
  expect([await vault.forget(), await vault.forget()]).toEqual([{ forgotten: true }, { forgotten: false }]);
});

test("a service needs neither gpg, nor a clone, nor its own environment", async () => {
  const { store, first } = await published(box, owner, "s3");
  const { env } = await box.user("service", { key: false });
  const options = { env, keyring: await OpenPgpKeyring.load(await owner.secretKey()) };
  await using vault = await Upkeep.open(null, URIish.parse(store.uri), options);

  const armored = await member.publicKey();
  expect((await vault.addMembers([armored])).members).toMatchObject([{ outcome: "added" }]);
  expect((await vault.addMembers([Buffer.from(armored)])).members).toMatchObject([{ outcome: "unchanged" }]);
  expect((await vault.removeMember(member.email)).removed.fingerprint).toBe(member.fingerprint);

  const copy = await box.store("dir");
  const own = { env, keyring: await OpenPgpKeyring.load(await member.secretKey()), source: options };
  expect((await Upkeep.migrate(null, store.uri, copy.uri, own)).refs).toEqual({ "refs/heads/main": first });
  expect(await (await member.clone(copy.url)).rev("HEAD")).toBe(first);
  expect(await Upkeep.doctor(null, store.uri, options)).toMatchObject({ healthy: true });
});

test("damage is a result, and repair says which manifest it put back", async () => {
  const { repo, store } = await published(box, owner);
  await store.delete("manifest");
  await using vault = await Upkeep.open(await localOf(repo), "origin");
  expect(await vault.verify()).toMatchObject({ whole: false, damage: [{ code: "VANISHED" }] });
  const restoredManifest = { sequence: 1, copy: null };
  expect(await vault.repair()).toMatchObject({ whole: true, manifest: "lost", restoredManifest });
});

test.each(["signal", "close"])("%s ends a call that waits for the store, and leaves nothing", async (how) => {
  const { repo, store } = await published(box, owner, "s3");
  await pushCommit(repo, store);
  const before = await snapshotOf(store);
  const temporary = dirname(await owner.write(`${how}/.keep`, ""));
  await using vault = await Upkeep.open(null, store.url, { env: { ...owner.env, TMPDIR: temporary } });
  const stop = new AbortController();
  const end = () => void (how === "signal" ? stop.abort() : vault.close());
  box.proxy.rule({ method: "GET", path: store.key("objects/"), times: 1, before: end, stall: true });

  expect(await codeOf(vault.gc({ signal: stop.signal }))).toBe("ABORTED");
  expect(await readdir(temporary)).toEqual([".keep"]);
  expect(await snapshotOf(store)).toEqual({ ...before, probe: expect.anything() });
  const next = await vault.head().catch(({ code }) => code);
  expect(next).toEqual(how === "signal" ? { head: "refs/heads/main", changed: false } : "ABORTED");
});

test("a signal that has fired stops the static methods too", async () => {
  const options = { env: owner.env, signal: AbortSignal.abort() };
  expect(await codeOf(Upkeep.open(null, "dir:///a", options))).toBe("ABORTED");
  expect(await codeOf(Upkeep.migrate(null, "dir:///a", "dir:///b", options))).toBe("ABORTED");
  expect(await codeOf(Upkeep.doctor(null, undefined, options))).toBe("ABORTED");
});

test("a call's monitor hears its progress and warnings", async () => {
  const { repo } = await published(box, owner);
  await repo.git("remote", "set-url", "--add", "origin", "s3://other/place");
  await using vault = await Upkeep.open(await localOf(repo), "origin");
  const heard = [];
  await vault.verify({ monitor: { progress: ({ task }) => heard.push(task), warning: (text) => heard.push(text) } });
  expect(heard).toEqual(
    expect.arrayContaining(["Checking parts", expect.stringMatching(/also pushes to s3:\/\/other/)]),
  );
});

test("bad arguments are refused, and change nothing", async () => {
  const { repo, store, first } = await published(box, owner);
  await pushCommit(repo, store);
  await repo.git("push", "--force", "origin", `${first}:refs/heads/main`);
  const before = await snapshotOf(store);
  await using vault = await Upkeep.open(await localOf(repo), "origin");
  const calls = [
    ...[-1, Number.NaN, null, "30", "NOW", false].map((expire) => () => vault.gc({ expire })),
    () => vault.head({ signal: undefined }),
    () => vault.restore("abcd", {}),
    () => vault.protect(),
    () => vault.removeMember(null),
    () => vault.addMembers([null]),
    () => Upkeep.open("origin"),
    () => Upkeep.doctor("origin"),
    () => Upkeep.doctor(null, { env: owner.env }),
    () => Upkeep.open(null, "origin", { env: owner.env }),
  ];
  for (const call of calls) expect(await codeOf(call()), String(call)).toBe("INVALID_ARGUMENT");
  const file = await owner.write("member.asc", await member.publicKey());
  expect(await codeOf(vault.addMembers([file]))).toBe("BAD_KEY_FILE");
  expect(await codeOf(Upkeep.open(null, "https://example.invalid/x.git", { env: owner.env }))).toBe("NOT_SUPPORTED");
  expect(await snapshotOf(store)).toEqual(before);
});

test("the plug-ins of git config are loaded only on request, and a private registry is obeyed", async () => {
  const repo = await owner.init();
  await repo.git("config", "packhorse.plugin", "no-such-plug-in");
  const [local, count] = [await localOf(repo), Transport.getTransportProtocols().length];
  await (await Upkeep.open(local, "dir:///a")).close();
  expect(await codeOf(Upkeep.open(local, "dir:///a", { plugins: true }))).toBe("PLUGIN_NOT_FOUND");
  expect(await codeOf(Upkeep.open(local, "dir:///a", { registry: new ProtocolRegistry() }))).toBe(
    "UNSUPPORTED_PROTOCOL",
  );
  expect(Transport.getTransportProtocols()).toHaveLength(count);
});

test("a remote's name leads where it does for git, also from a bare repository", async () => {
  const { store, first } = await published(box, owner);
  const bare = await owner.init("--bare");
  await bare.git("remote", "add", "origin", `packhorse::${relative(bare.dir, store.dir)}`);
  for (const vcs of [false, true]) {
    if (vcs) await bare.git("config", "remote.origin.vcs", "packhorse");
    await using vault = await Upkeep.open(await localOf(bare), "origin");
    expect((await vault.status()).refs).toMatchObject([{ id: first }]);
  }
});

test("the members' clone command names the server of a caller's own S3 client", async () => {
  const { store } = await published(box, owner, "s3");
  const { AWS_ENDPOINT_URL: endpoint, AWS_REGION: region, ...env } = owner.env;
  const credentials = { accessKeyId: env.AWS_ACCESS_KEY_ID, secretAccessKey: env.AWS_SECRET_ACCESS_KEY };
  const s3Client = new S3Client({ endpoint, region, credentials, forcePathStyle: true });
  onTestFinished(() => s3Client.destroy());
  await using vault = await Upkeep.open(null, store.uri, { env, s3Client });
  const { clone } = await vault.listMembers();
  expect(clone).toContain(`.endpoint=${endpoint} -c remote.origin.region=${region} -c remote.origin.pathStyle=true`);
});
