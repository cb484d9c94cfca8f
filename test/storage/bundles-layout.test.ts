import { randomBytes } from "node:crypto";
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import {
  bundleKey,
  bundleOf,
  encrypt,
  expectFailure,
  storeEncrypted,
  storePlain,
  unbundle,
} from "../layouts/other-tools.js";
import { STORE_KINDS, sandbox } from "../support/index.js";

const box = await sandbox();
const owner = await box.user();
const olderName = (id) => `refs/heads/main__${id.slice(0, 7)}`;

/** A repository of two commits that the Rust git-remote-s3 has pushed. */
async function published(kind = "s3", options = {}) {
  const [repo, store] = [await owner.init(), await box.store(kind, options)];
  const base = await repo.commit();
  const id = await repo.commit();
  await repo.git("remote", "add", "origin", store.url);
  return { repo, store, base, id, key: await storeEncrypted(store, owner, repo) };
}

/** Another clone of `repo`, a commit ahead, made without a helper. */
async function colleague(repo, store) {
  const clone = await owner.clone(repo.dir);
  await clone.git("remote", "set-url", "origin", store.url);
  return { clone, id: await clone.commit() };
}

describe.each(STORE_KINDS)("on %s", (kind) => {
  test("a push leaves one bundle a ref, which gpg and git read, and nothing else", async () => {
    const { repo, store } = await published(kind);
    const id = await repo.commit();
    await repo.git("tag", "--annotate", "--message=one", "v1");
    const { stderr } = await repo.tryGit("push", "origin", "main", "main:recovered/lost+found", "v1");
    expect(stderr).toContain("not signed");
    const tag = await repo.rev("v1");
    const keys = [bundleKey(id), bundleKey(id, "refs/heads/recovered/lost+found"), bundleKey(tag, "refs/tags/v1")];
    expect(await store.list()).toEqual(keys);
    expect(await unbundle(owner, await store.read(keys[1]))).toEqual({ "refs/heads/recovered/lost+found": id });

    const clone = await owner.clone(store.url);
    expect(await clone.git("symbolic-ref", "HEAD")).toBe("refs/heads/main");
    expect(await clone.refs("refs/heads", "refs/tags")).toEqual({ "refs/heads/main": id, "refs/tags/v1": tag });
    await clone.fsck();
    await repo.git("push", "origin", ":recovered/lost+found", ":v1");
    expect(await store.list()).toEqual([keys[0]]);
    expectFailure(await repo.tryGit("push", "origin", ":main"), "last branch");
    expectFailure(await repo.tryGit("packhorse", "head", "origin", "main"), "no place for a default branch");
  });

  test("a forced push keeps the old head until a push contains it", async () => {
    const { repo, store, base, id } = await published(kind);
    await repo.git("reset", "--hard", base);
    const rival = await repo.commit();
    expectFailure(await repo.tryGit("push", "origin", "main"), "non-fast-forward");
    expect((await repo.tryGit("push", "--force", "origin", "main")).stderr).toContain(olderName(id));
    expect(await repo.remoteRefs()).toEqual({ HEAD: rival, "refs/heads/main": rival, [olderName(id)]: id });

    const clone = await owner.clone(store.url, "--single-branch");
    const pulled = await clone.tryGit("pull", "--no-rebase", "--no-edit", "origin", olderName(id));
    expect(pulled.stderr).toContain("git pull --no-rebase origin");
    await clone.git("push");
    expect(await store.list()).toEqual([bundleKey(await clone.rev("HEAD"))]);
  });
});

describe("several heads", () => {
  async function twoHeads() {
    const { repo, store, base, id, key } = await published("s3", { quirks: {} });
    await store.backdate(key, 60_000);
    await repo.git("reset", "--hard", base);
    const newest = await repo.commit();
    return { repo, store, older: id, newest, keys: [key, await storeEncrypted(store, owner, repo)] };
  }

  test("--mirror keeps an older head, and naming it deletes it", async () => {
    const { repo, store, older, keys } = await twoHeads();
    await repo.git("push", "--mirror", "origin");
    expect(await store.list()).toEqual(keys.toSorted());
    expectFailure(await repo.tryGit("push", "--force", "origin", `main:${olderName(older)}`), "older head");
    await repo.git("push", "origin", `:${olderName(older)}`);
    expect(await store.list()).toEqual([keys[1]]);
  });

  test("an unforced push must contain the newest, and a forced one may return to an older", async () => {
    const { repo, older, newest } = await twoHeads();
    await repo.git("reset", "--hard", older);
    expectFailure(await repo.tryGit("push", "origin", "main"), "non-fast-forward", "2 heads");
    await repo.git("push", "--force", "origin", "main");
    expect(await repo.remoteRefs()).toEqual({ HEAD: older, "refs/heads/main": older, [olderName(newest)]: newest });
  });

  test("a push that cannot become the newest is not acknowledged", async () => {
    const { repo, store, keys } = await twoHeads();
    await store.backdate(keys[1], -3_600_000);
    expectFailure(await repo.tryGit("push", "--force", "origin", "main~:refs/heads/main"), "check the clocks");
  });

  test("racing pushes both survive, on a store without conditional writes", async () => {
    const { repo, store } = await published("s3", { quirks: { conditions: "reject" } });
    const other = await colleague(repo, store);
    const mine = await repo.commit();
    box.proxy.rule({ method: "PUT", path: mine, times: 1, before: () => other.clone.git("push", "origin", "main") });
    const { result, requests } = await box.proxy.meter(() => repo.tryGit("push", "origin", "main"));
    expect(result).toMatchObject({ code: 0, stderr: expect.stringContaining(olderName(other.id)) });
    expect(await store.list()).toEqual([bundleKey(mine), bundleKey(other.id)].sort());
    expect(requests.filter((request) => request.conditional)).toEqual([]);
  });

  test("a deletion spares a head that is pushed meanwhile", async () => {
    const { repo, store, id } = await published();
    await repo.git("branch", "topic");
    await storeEncrypted(store, owner, repo, "refs/heads/topic");
    const other = await colleague(repo, store);
    box.proxy.rule({ method: "DELETE", times: 1, before: () => other.clone.git("push", "origin", "main:topic") });
    await repo.git("push", "origin", ":topic");
    expect(await store.list()).toEqual([bundleKey(id), bundleKey(other.id, "refs/heads/topic")]);
  });

  test("a clone finds its commit in the bundle that has replaced the one it listed", async () => {
    const { repo, store, id, key } = await published();
    await repo.commit();
    const replace = () => storeEncrypted(store, owner, repo).then(() => store.delete(key));
    box.proxy.rule({ method: "GET", path: key, times: 1, before: replace });
    expect(await (await owner.clone(store.url)).rev("HEAD")).toBe(id);
  });
});

describe("pushing", () => {
  test("layout=bundles creates one, through S3_ENDPOINT and gpg.program, for all of gpgRecipients", async () => {
    const [repo, store, member] = [await owner.init(), await box.store("s3"), await box.user("member")];
    const id = await repo.commit();
    await owner.importKey(member);
    const program = await owner.write("wrapper", '#!/bin/sh\ntouch "$HOME/called"\nexec gpg "$@"\n', { mode: 0o755 });
    await repo.git("remote", "add", "origin", store.url);
    await repo.git("config", "remote.origin.layout", "bundles");
    await repo.git("config", "remote.origin.gpgRecipients", `${owner.email} ${member.fingerprint}`);
    await repo.git("config", "gpg.program", program);
    const legacy = { S3_ENDPOINT: box.proxy.url, AWS_ENDPOINT_URL: "http://127.0.0.1:1", AWS_REGION: undefined };
    await repo.withEnv(legacy).git("push", "origin", "main");
    expect(await readdir(owner.dir)).toContain("called");
    expect(await store.list()).toEqual([bundleKey(id)]);

    const clone = await member.clone(store.url);
    await clone.commit();
    expect((await clone.tryGit("push")).stderr).toMatch(/The keys [0-9A-F]{16} can read .* but not this push/);
    expectFailure(await repo.tryGit("fetch"), bundleKey(await clone.rev("HEAD")), "gpgRecipients", "CANNOT_DECRYPT");
  });

  test("a shallow clone pushes a whole bundle, or nothing", async () => {
    const { repo, store } = await published();
    const clone = await owner.clone(store.url, "--depth=1");
    const id = await clone.commit();
    await clone.git("push");
    expect(await unbundle(owner, await store.read(bundleKey(id)))).toEqual({ "refs/heads/main": id });
    expect(await clone.git("rev-list", "--count", "HEAD")).toBe("2");

    await repo.commit();
    await repo.commit();
    const cut = await owner.clone(`file://${repo.dir}`, "--depth=1");
    expectFailure(await cut.tryGit("push", store.url, "main:refs/heads/cut"), "shallow update not allowed");
    expect(await store.list()).toEqual([bundleKey(id)]);
  });

  test("a failed upload deletes nothing, and --atomic and --dry-run write nothing", async () => {
    const { repo, store, key } = await published();
    await repo.commit();
    expectFailure(await repo.tryGit("push", "--atomic", "origin", "main", "main:two"), "--atomic", "NOT_SUPPORTED");
    await repo.git("push", "--dry-run", "origin", "main");
    box.proxy.rule({ method: "PUT", status: 403 });
    expectFailure(await repo.tryGit("push", "origin", "main:renamed", ":main"), "ACCESS_DENIED");
    expect(await store.list()).toEqual([key]);
  });

  test("a bundle that git breaks off is not stored", async () => {
    const { repo, store, key } = await published("dir");
    await repo.commit("broken", { lost: "lost" });
    const blob = await repo.rev("HEAD:lost");
    await repo.output("rm", [join(".git/objects", blob.slice(0, 2), blob.slice(2))]);
    expectFailure(await repo.tryGit("push", "origin", "main"), "GIT_FAILED");
    expect(await store.list()).toEqual([key]);
  });

  test("no added file, and no setting, makes a push to an encrypted remote plain", async () => {
    const { repo, store, key } = await published("s3", { quirks: {} });
    await store.backdate(key, 60_000);
    await repo.git("config", "remote.origin.gpg", "false");
    await repo.git("branch", "planted");
    const planted = await storePlain(store, repo, "refs/heads/planted");
    await store.write("HEAD", "refs/heads/main");
    const id = await repo.commit();
    expectFailure(await repo.tryGit("push", "origin", "main"), planted, "PLAINTEXT_REFUSED");
    const oldest = bundleKey(id, "refs/heads/oldest");
    await store.write(oldest, await bundleOf(repo));
    await store.backdate(oldest, 120_000);
    expectFailure(await repo.tryGit("push", "origin", "main"), key, "PLAINTEXT_REFUSED");
    await Promise.all([store.delete(planted), store.delete(oldest)]);
    await repo.git("push", "origin", "main");
    expect(await unbundle(owner, await store.read(bundleKey(id)))).toEqual({ "refs/heads/main": id });
  });
});

describe("fetching", () => {
  test("a clone that has seen it encrypted takes no plaintext, and sends none", async () => {
    const { repo, store, key } = await published();
    const clone = await owner.clone(store.url, "--config", "remote.origin.gpg=false");
    await repo.commit();
    const planted = await storePlain(store, repo);
    await store.delete(key);
    expectFailure(await clone.tryGit("fetch"), planted, "TURNED_PLAINTEXT");
    expectFailure(await clone.tryGit("push", "origin", "main:other"), "TURNED_PLAINTEXT");
    await store.delete(planted);
    expectFailure(await clone.tryGit("push", "origin", "main"), "TURNED_PLAINTEXT");
    await repo.git("-c", "packhorse.gpg=false", "push", "origin", "main");
    expectFailure(await clone.tryGit("push", "origin", "main:other"), "TURNED_PLAINTEXT");
  });

  test("whatever form gpg gave them, bundles open with gpg and with a key file", async () => {
    const [repo, store] = [await owner.init(), await box.store("dir")];
    const forms = {
      armored: ["--armor", "--comment", "a: b"],
      bzip2: ["--compress-algo=bzip2"],
      hidden: ["--throw-keyids"],
      signed: ["--sign"],
      uncompressed: ["--compress-algo=none", "--cipher-algo=AES"],
    };
    for (const [name, args] of Object.entries(forms)) {
      await repo.git("switch", "--orphan", name);
      await repo.commit(name, { file: randomBytes(100_000) });
      await storeEncrypted(store, owner, repo, `refs/heads/${name}`, ...args);
    }
    for (const user of [owner, owner.withEnv({ PACKHORSE_KEY: await owner.secretKey() })]) {
      expect(await (await user.clone(store.url, "--bare")).refs()).toEqual(await repo.refs());
    }
  });

  test("stray keys are ignored, listings are followed, and one bundle serves the refs that it holds", async () => {
    const { repo, store, id, base, key } = await published("s3", { quirks: {} });
    const strays = ["README", "refs/heads/notes.txt", "refs/heads/main/123.bundle", bundleKey(id, "refs/heads/a..b")];
    for (const path of strays) await store.write(path, "stray");
    for (let count = 0; count < 1100; count++) await store.write(bundleKey(base, `refs/changes/${count}`), "unread");
    await repo.git("branch", "master");
    await store.write(bundleKey(base, "refs/heads/master"), "unread");
    const { result: clone, requests } = await box.proxy.meter(() => owner.clone(store.url, "--mirror"));
    expect(Object.keys(await clone.refs())).toHaveLength(1102);
    expect(await clone.git("symbolic-ref", "HEAD")).toBe("refs/heads/master");
    expect(requests.map(({ path }) => path).filter((path) => path.endsWith(".bundle"))).toEqual([
      `/${store.bucket}/${store.key(key)}`,
    ]);
  });

  test("a damaged bundle is named by its key, and leaves nothing behind", async () => {
    const { repo, store, key } = await published("dir");
    const [good, plain] = [await store.read(key), await bundleOf(repo)];
    const stranger = await owner.init();
    await stranger.commit();
    const damaged = [
      Buffer.alloc(0),
      good.subarray(0, -10),
      Buffer.concat([good.subarray(0, -30), randomBytes(30)]),
      (await encrypt(owner, plain, "--armor")).subarray(0, 400),
      await encrypt(owner, plain.subarray(0, -10)),
      await encrypt(owner, await bundleOf(stranger)),
      await encrypt(owner, await bundleOf(await owner.clone(`file://${repo.dir}`, "--depth=1"))),
    ];
    const empty = await owner.init("--bare");
    for (const bytes of damaged) {
      await store.write(key, bytes);
      expectFailure(await empty.tryGit("fetch", store.url, "main"), key, "DAMAGED_FILE");
    }
    expect((await readdir(join(empty.dir, "objects"), { recursive: true })).sort()).toEqual(["info", "pack"]);
  });
});
