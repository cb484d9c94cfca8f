// What a host sees of a vault, and what happens to the rest of its repository.
import { randomBytes } from "node:crypto";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { startSshd } from "../support/sshd.mjs";
import { beforeFirstPush, complaintOf, LOGIN, PASSWORD, startHttpHost, startTap, withLogin } from "./hosts.js";

const box = await sandbox();
const owner = await box.user("marguerite");
const http = await startTap(box, (await startHttpHost(box, { login: LOGIN })).port);
const overHttp = { base: withLogin(http.url) };

test("the host sees no content, ref name, commit id, author or address, and keeps its other refs", async () => {
  const { store, repo } = await beforeFirstPush(box, owner, overHttp);
  const stranger = await (await box.user("stranger", { key: false })).init();
  await stranger.commit();
  await stranger.git("push", store.gitUrl, "main", "main:refs/tags/packhorse", "main:refs/heads/packhorse-2");
  const host = owner.repo(store.dir);
  const theirs = await host.refs();
  await repo.commit("a telling message", { "telling-name.txt": "telling content\n" });
  await repo.git("tag", "--annotate", "--message=telling note", "telling-tag");

  const trace = box.path("trace");
  const dated = { GIT_AUTHOR_DATE: "1234567890 +0545", GIT_AUTHOR_NAME: owner.name, EMAIL: owner.email };
  const { bytes } = await http.during(async () => {
    // git may compress a request, so its own account of each packet is searched too.
    const watched = repo.withEnv({ ...dated, GIT_TRACE_PACKET: trace });
    await watched.git("push", "--tags", "origin", "main", "main:telling-branch");
    await watched.git("push", "origin", ":telling-branch");
    await watched.git("packhorse", "gc", "origin", "--expire=now");
    await owner.withEnv({ GIT_TRACE_PACKET: trace }).git("clone", "--bare", store.url, box.path());
  });
  const ids = (await repo.git("rev-list", "--objects", "--no-object-names", "--all")).split("\n");
  const hex = [...ids, owner.fingerprint];
  const secrets = [
    "telling",
    owner.name,
    owner.email,
    box.dir,
    "+0545",
    ...hex,
    ...hex.map((id) => Buffer.from(id, "hex")),
  ];
  const objects = store.git(["cat-file", "--batch-all-objects", "--batch"]);
  for (const seen of [bytes, objects, await readFile(trace)]) {
    expect(seen.includes("packhorse")).toBe(true);
    expect(secrets.filter((secret) => seen.includes(secret))).toEqual([]);
  }
  expect(await host.refs()).toEqual({ ...theirs, "refs/heads/packhorse": store.tip() });
});

test("two branches hold two vaults", async () => {
  const sshd = await startSshd(box);
  await sshd.admit(owner);
  const { store, repo } = await beforeFirstPush(box, owner, { base: `127.0.0.1:${box.dir}` });
  const [one, two] = [await repo.rev("main"), await repo.commit()];
  await repo.git("push", `${store.url}#vaults/één`, `${one}:refs/heads/one`);
  await repo.git("push", `${store.url}#refs/heads/second`, "main:two");
  expect(await repo.git("ls-remote", "--heads", `${store.url}#vaults/één`)).toBe(`${one}\trefs/heads/one`);
  expect(await repo.git("ls-remote", "--heads", `${store.url}#second`)).toBe(`${two}\trefs/heads/two`);
  expect(Object.keys(await owner.repo(store.dir).refs())).toEqual(["refs/heads/second", "refs/heads/vaults/één"]);
  const clash = await complaintOf(repo.tryGit("push", `${store.url}#vaults`, "main"));
  expect(clash).toMatch(/refs\/heads\/vaults\/.* exists.*#BRANCH/);
});

test("a protected branch takes pushes; gc explains itself there, and sends no part again once it may force", async () => {
  const config = { "receive.denyNonFastForwards": true, "receive.denyDeletes": true };
  const { store, repo } = await beforeFirstPush(box, owner, { ...overHttp, config });
  const commits = () => Number(store.git(["rev-list", "--count", "packhorse"]));
  await repo.commit("large", { large: randomBytes(300_000) });
  await repo.git("push", "origin", "main");
  await repo.git("commit", "--amend", "--message=amended");
  await repo.git("push", "--force", "origin", "main");

  const { code, stderr } = await repo.tryGit("packhorse", "gc", "origin", "--expire=now");
  expect(stderr).toMatch(/no space was freed.*non-fast-forward.*allow force pushes to the branch packhorse/);
  expect(code).toBe(0);
  expect(commits()).toBeGreaterThan(2);

  store.git(["config", "receive.denyNonFastForwards", "false"]);
  const { bytes } = await http.during(() => repo.git("packhorse", "gc", "origin", "--expire=now"));
  expect(commits()).toBe(1);
  expect(bytes.length).toBeLessThan(64 * 1024);
  const clone = await owner.clone(store.url);
  expect(await clone.rev("HEAD")).toBe(await repo.rev("HEAD"));
  await clone.fsck();
});

test("a password or token in the URL is in no message, record or command line of ours", async () => {
  const token = "0123456789abcdefghij";
  const byToken = await startHttpHost(box, { login: `${token}:` });
  for (const [secret, base] of [
    [PASSWORD, overHttp.base],
    [token, withLogin(byToken.url, token)],
  ]) {
    const { store, repo } = await beforeFirstPush(box, owner, { base });
    const trace = box.path("trace");
    const traced = repo.withEnv({ GIT_TRACE: trace });
    const results = [await traced.tryGit("push", "--verbose", "origin", "main")];
    for (const command of ["status", "doctor"])
      results.push(await traced.tryGit("packhorse", command, "origin", "--json"));
    await repo.git("remote", "set-url", "origin", `${store.url}-missing`);
    results.push(await traced.tryGit("packhorse", "verify", "origin", "--json"));
    expect(results.map(({ code }) => code === 0)).toEqual([true, true, true, false]);
    expect(results[0].stderr).toContain("use a credential helper");

    // git itself shows the URL of any helper's remote as it stands, and gives it to the helper as an argument.
    const ours = (text) => text.replace(/^(?:Pushing to|To) .*|.*git[ -]remote-packhorse .*/gm, "");
    const folder = join(repo.dir, ".git/packhorse");
    const notes = (await readdir(folder, { recursive: true })).filter((path) => path.includes("/"));
    const files = await Promise.all([trace, ...notes.map((path) => join(folder, path))].map((file) => readFile(file)));
    expect(String(files[0])).toContain("git-remote-http");
    for (const text of [...results.flatMap(({ stdout, stderr }) => [stdout, stderr]), ...files])
      expect(
        ours(String(text))
          .split("\n")
          .filter((line) => line.includes(secret)),
      ).toEqual([]);
  }
});
