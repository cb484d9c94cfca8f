// What Git LFS files cost in requests and bytes. Time is the benchmark's business.
import { randomBytes } from "node:crypto";
import { readFile } from "node:fs/promises";
import { describe, expect, test } from "vitest";
import { Repository } from "../../src/git/repository.js";
import { findPointers } from "../../src/lfs/find-pointers.js";
import { sleep } from "../../src/support/async.js";
import { push, readManifest } from "../support/in-process.js";
import { sandbox } from "../support/index.js";
import { addFiles, expectFiles, lfsRepo, lfsUser, oidOf, pointerTo, publishedLfs, storedAt } from "./support.js";

const box = await sandbox();
const owner = await lfsUser(box);

const MIB = 2 ** 20;
const [COUNT, SIZE] = [300, 2000];
const MANY = Object.fromEntries(Array.from({ length: COUNT }, (_, index) => [`${index}.bin`, SIZE]));
/** git-lfs's hook runs `git ls-remote`, which reads the manifest once more. */
const WITH_HOOK = ["GET manifest", "GET manifest"];

/** A git command's requests but the probe's, sorted, as `METHOD manifest` or `METHOD KIND`, and its LFS parts' bytes. */
async function costOf(shell, ...args) {
  const { requests } = await box.proxy.meter(() => shell.git(...args));
  const kindOf = ({ path }) => /\/objects\/([^/]+)\//.exec(path)?.[1] ?? path.split("/").at(-1);
  const parts = requests.filter((request) => kindOf(request) === "git-lfs");
  return {
    requests: requests
      .filter((request) => kindOf(request) !== "probe")
      .map((request) => `${request.method} ${kindOf(request)}`)
      .sort(),
    lfsBytes: parts.reduce((sum, { up, down }) => sum + up + down, 0),
  };
}

/** Each file travels once, with an entry of the index. */
function expectEachOnce({ lfsBytes }) {
  expect(lfsBytes).toBeGreaterThan(COUNT * SIZE);
  expect(lfsBytes).toBeLessThan(COUNT * (SIZE + 100));
}

test("many small files travel as one pack and one index", async () => {
  const { repo, store } = await publishedLfs(box, owner, "s3", {});
  const files = await addFiles(repo, MANY);
  const sent = await costOf(repo, "push");
  expect(sent.requests).toEqual([...WITH_HOOK, "PUT bundle", "PUT git-lfs", "PUT git-lfs", "PUT manifest"]);
  expectEachOnce(sent);

  const clone = owner.repo(box.path("clone"));
  const received = await costOf(owner, "clone", store.url, clone.dir);
  expect(received.requests.filter((request) => request.endsWith("git-lfs"))).toEqual(["GET git-lfs", "GET git-lfs"]);
  expect(received.requests.length).toBeLessThanOrEqual(7);
  expectEachOnce(received);
  await expectFiles(clone, files);

  await addFiles(repo, MANY);
  const alone = await costOf(repo, "lfs", "push", "--all", "origin");
  // The part among the bundles is the index's empty marker.
  expect(alone.requests.filter((request) => request.startsWith("PUT"))).toEqual([
    "PUT bundle",
    "PUT git-lfs",
    "PUT git-lfs",
    "PUT manifest",
  ]);
  expect(alone.requests.length).toBeLessThanOrEqual(8);
});

test("a file that the vault has is not sent again", async () => {
  const { repo, store } = await publishedLfs(box, owner, "s3", { "a.bin": SIZE, "b.bin": SIZE });
  // This clone has the files, and has never pushed.
  const clone = await owner.clone(store.url);
  for (const [branch, pusher] of Object.entries({ one: repo, other: clone })) {
    const rewritten = await pusher.git("commit-tree", "-m", branch, "main^{tree}");
    const { requests } = await costOf(pusher, "push", "origin", `${rewritten}:refs/heads/${branch}`);
    expect(requests).toEqual([...WITH_HOOK, "PUT bundle", "PUT manifest"]);
    const again = await costOf(pusher, "lfs", "push", "--all", "origin");
    expect(new Set(again.requests)).toEqual(new Set(["GET manifest"]));
  }
});

test("a push or a fetch without LFS files reads no index, even in a clone that has no copy of it", async () => {
  const { repo, store } = await publishedLfs(box, owner, "s3");
  const clone = await owner.withEnv({ GIT_LFS_SKIP_SMUDGE: "1" }).clone(store.url);
  await clone.commit();
  expect((await costOf(clone, "push", "--no-verify")).requests).toEqual(["GET manifest", "PUT bundle", "PUT manifest"]);
  expect((await costOf(repo, "fetch")).requests).toEqual(["GET bundle", "GET manifest"]);
  await clone.commit();
  expect((await costOf(clone, "push")).requests).toEqual([...WITH_HOOK, "PUT bundle", "PUT manifest"]);
  // That it had no copy shows when a file is needed.
  expect((await costOf(clone, "lfs", "fetch")).requests).toEqual(["GET git-lfs", "GET git-lfs", "GET manifest"]);
});

test("the manifest lists a logarithmic number of indexes", async () => {
  const user = await box.user("plain", { key: false });
  await user.git("config", "--global", "packhorse.gpg", "false");
  const [repo, store] = [await user.init(), await box.store("dir")];
  const counts: number[] = [];
  for (let pushes = 1; pushes <= 16; pushes++) {
    const content = randomBytes(50);
    await repo.write(storedAt(repo, content).slice(repo.dir.length), content);
    await push(repo, store, { main: await repo.commit(undefined, { "file.bin": pointerTo(content) }) });
    counts.push((await readManifest(repo, store)).files.filter(({ kind }) => kind === "git-lfs").length);
    expect(counts.at(-1), `after ${pushes} pushes`).toBeLessThanOrEqual(Math.log2(pushes) + 1);
  }
  // With a single index, each push would write every entry again.
  expect(Math.max(...counts)).toBeGreaterThan(2);
});

test("a push, git lfs pull and git lfs push report progress within one large file", async () => {
  const size = 17 * MIB;
  const store = await box.store("s3");
  const repo = await lfsRepo(owner, store.url);
  await addFiles(repo, { "large.bin": size });
  // The line is redrawn only ten times a second, so the file's three parts must not land together.
  let turn = Promise.resolve();
  const afterPause = () => {
    turn = turn.then(() => sleep(400));
    return turn;
  };
  box.proxy.rule({ method: "PUT", path: "/objects/git-lfs/", times: 3, before: afterPause });
  const { stderr } = await repo.tryGit("push", "--progress", "origin", "main");
  expect(stderr).toMatch(/Sending LFS files: +[1-9]\d?%[\s\S]*Sending LFS files: 100%.*done/);

  /** The byte counts short of the whole that git-lfs has shown. */
  const stepsOf = async (shell, ...args) => {
    const log = box.path("progress");
    await shell.withEnv({ GIT_LFS_PROGRESS: log }).git(...args);
    const counts = Array.from((await readFile(log, "utf8")).matchAll(/ (\d+)\/\d+ large\.bin$/gm), ([, n]) =>
      Number(n),
    );
    return new Set(counts.filter((count) => count > 0 && count < size)).size;
  };
  const clone = await owner.withEnv({ GIT_LFS_SKIP_SMUDGE: "1" }).clone(store.url);
  expect(await stepsOf(owner.repo(clone.dir), "lfs", "pull")).toBeGreaterThan(1);
  await addFiles(repo, { "large.bin": size });
  expect(await stepsOf(repo, "lfs", "push", "origin", "main")).toBeGreaterThan(1);
});

describe("the search for pointers in a long history", () => {
  const content = Buffer.from("x");
  /** The shortest pointer that git-lfs accepts, and the longest. */
  const shortest = `version http://git-media.io/v/2\noid sha256:${oidOf(content)}\nsize 1`;
  const longest = pointerTo(content).padEnd(1023, "\n");

  /** 1,000 commits, the first of which has `text` as a file. */
  async function longHistory(text) {
    const repo = await owner.init("--bare");
    const commit = (data) =>
      `commit refs/heads/main\ncommitter a <a@example.com> 0 +0000\ndata 0\nM 644 inline file\ndata ${data.length}\n${data}\n`;
    const texts = [text, ...Array.from({ length: 999 }, (_, index) => `${index}`.padEnd(200))];
    await repo.output("git", ["fast-import", "--quiet"], { input: texts.map(commit).join("") });
    return repo;
  }

  async function search(repo, env = {}) {
    const log = box.path("trace");
    const repository = await Repository.open(repo.dir, { env: { ...repo.env, GIT_TRACE: log, ...env } });
    const found = await findPointers(repository, [await repo.rev("main")]);
    return { oids: found.map(({ oid }) => oid), walked: (await readFile(log, "utf8")).includes("rev-list --objects") };
  }

  test("walks no tree if the repository has no pointer", async () => {
    expect(await search(await longHistory("text"))).toEqual({ oids: [], walked: false });
  });

  test.each([
    ["shortest", shortest],
    ["longest", longest],
  ])("finds the %s pointer", async (_, pointer) => {
    expect((await search(await longHistory(pointer))).oids).toEqual([oidOf(content)]);
  });

  test("leaves out a pointer that nothing reaches", async () => {
    const repo = await longHistory("text");
    await repo.output("git", ["hash-object", "-w", "--stdin"], { input: shortest });
    expect(await search(repo)).toEqual({ oids: [], walked: true });
  });

  test("does not take a partial clone for one without pointers", async () => {
    const source = await longHistory(shortest);
    await source.git("config", "uploadpack.allowFilter", "true");
    const partial = await owner.clone(`file://${source.dir}`, "--bare", "--filter=blob:none");
    await expect(search(partial)).rejects.toMatchObject({ code: "GIT_FAILED" });
  });

  test("walks if a pack comes or goes meanwhile", async () => {
    const repo = await longHistory("text");
    const git = await repo.output("sh", ["-c", "command -v git"]);
    const repack = `case "$*" in *--batch-all-objects*) ${git} -C ${repo.dir} repack -qadf;; esac`;
    const folder = box.path("bin");
    await owner.repo(folder).write("git", `#!/bin/sh\n${repack}\nexec ${git} "$@"\n`, { mode: 0o755 });
    expect(await search(repo, { PATH: `${folder}:${repo.env.PATH}` })).toEqual({ oids: [], walked: true });
  });
});
