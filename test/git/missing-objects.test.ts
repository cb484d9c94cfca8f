// Repositories that lack objects which their refs reach: by accident, or because they are partial clones.
import { readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { sandbox } from "../support/index.js";
import { ANY_KIND } from "./twins.js";

const box = await sandbox();
const owner = await box.user();
const LINES = Array.from({ length: 200 }, (_, line) => `line ${line}\n`).join("");

/** Three versions of one file, pushed one by one, so that each bundle has a delta against the one before. */
async function published(layout = "vault") {
  const [repo, store] = [await owner.init(), await box.store(ANY_KIND)];
  await repo.git("remote", "add", "origin", store.url);
  if (layout !== "vault") {
    await repo.git("config", "packhorse.layout", layout);
    await repo.git("config", "packhorse.gpg", "false");
  }
  const publish = async (version) => {
    await repo.commit(version, { file: LINES + version });
    await repo.git("push", "origin", "main");
  };
  for (const version of ["one", "two", "three"]) await publish(version);
  return { repo, store, publish };
}

async function lose(repo, revision) {
  const id = await repo.rev(revision);
  await rm(join(repo.dir, ".git/objects", id.slice(0, 2), id.slice(2)));
  await expect(repo.fsck()).rejects.toThrow();
  return id;
}

const missingIn = async (repo) =>
  (await repo.git("rev-list", "--objects", "--all", "--missing=print")).split("\n").filter((line) => line[0] === "?");

describe("a lost object", () => {
  test.each(["vault", "bundles", "walk"])("comes back with --refetch, from the %s layout", async (layout) => {
    const { repo } = await published(layout);
    await lose(repo, "main~1:file");
    await lose(repo, "main~2^{tree}");
    await repo.git("fetch", "--refetch", "origin");
    await repo.fsck();
    expect((await readdir(join(repo.dir, ".git/objects"))).filter((name) => name.startsWith("tmp"))).toEqual([]);
  });

  test("comes back when it is asked for by id", async () => {
    const { repo } = await published();
    await repo.git("fetch", "origin", await lose(repo, "main~1:file"));
    await repo.fsck();
    expect((await repo.tryGit("fetch", "origin", "1".repeat(40))).stderr).toMatch(/does not hold 1{40}/);
  });

  test("comes back when a new bundle builds on it, even if git would fetch it lazily", async () => {
    const { repo, store } = await published();
    const other = await owner.clone(store.url);
    const id = await other.commit("four", { file: `${LINES}four` });
    await other.git("push");
    await lose(repo, "main:file");
    await repo.git("config", "remote.origin.promisor", "true");
    await repo.git("fetch");
    expect(await repo.rev("origin/main")).toBe(id);
    await repo.fsck();
  });

  test("--refetch leaves a shallow clone's cut where it is", async () => {
    const { store } = await published();
    const clone = await owner.clone(store.url, "--depth=1");
    const count = () => clone.git("cat-file", "--batch-all-objects", "--batch-check");
    const before = await count();
    await clone.git("fetch", "--refetch");
    expect(await count()).toBe(before);
    await clone.fsck();
  });
});

test("a partial clone of a server takes only what is new from a vault that is its second remote", async () => {
  const { repo, store, publish } = await published();
  await repo.git("config", "uploadpack.allowFilter", "true");
  const clone = await owner.clone(`file://${repo.dir}`, "--no-checkout", "--filter=blob:none");
  const old = `?${await repo.rev("main~2:file")}`;
  await clone.git("remote", "add", "vault", store.url);
  await publish("four");
  await clone.git("fetch", "vault");
  expect(await clone.git("show", "vault/main:file")).toBe(`${LINES}four`);
  expect(await missingIn(clone)).toContain(old);
});

describe("a partial clone of a server whose origin becomes a vault", () => {
  async function moved(...args) {
    const { repo, store, publish } = await published();
    await repo.git("config", "uploadpack.allowFilter", "true");
    const clone = await owner.clone(`file://${repo.dir}`, "--no-checkout", ...args);
    await clone.git("remote", "set-url", "origin", store.url);
    expect(await missingIn(clone)).not.toEqual([]);
    return { repo, clone, publish };
  }

  test.each([[["--filter=blob:none"]], [["--filter=tree:0"]], [["--filter=blob:none", "--depth=2"]]])(
    "gets all that it lacks at its first checkout: %j",
    async (args) => {
      const { clone } = await moved(...args);
      await clone.git("checkout", "main");
      expect(await readFile(join(clone.dir, "file"), "utf8")).toBe(`${LINES}three`);
      expect(await missingIn(clone)).toEqual([]);
      await clone.fsck();
    },
  );

  test("fetches a bundle that builds on what it lacks, with its tag, and pushes", async () => {
    const { repo, clone, publish } = await moved("--filter=blob:none");
    await publish("four");
    await repo.git("tag", "--message=annotated", "v4");
    await repo.git("push", "origin", "v4");
    await clone.git("fetch");
    await clone.git("reset", "--hard", "v4");
    const id = await clone.commit();
    await clone.git("push");
    expect(await repo.remoteRefs()).toHaveProperty("HEAD", id);
    await repo.git("packhorse", "verify", "origin");
  });

  test("pushes to a new vault what it has yet to get from the first", async () => {
    const { clone } = await moved("--filter=blob:none");
    const second = await box.store(ANY_KIND);
    await clone.git("push", second.url, "main");
    await (await owner.clone(second.url)).fsck();
  });
});
