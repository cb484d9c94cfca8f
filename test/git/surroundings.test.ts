// The places that git runs a helper from, and the settings that it runs it with.
import { readdir, readFile } from "node:fs/promises";
import { basename, join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { sandbox } from "../support/index.js";
import { ANY_KIND } from "./twins.js";

const box = await sandbox();
const owner = await box.user();

async function published(user = owner) {
  const [repo, store] = [await user.init(), await box.store(ANY_KIND)];
  const id = await repo.commit();
  await repo.git("remote", "add", "origin", store.url);
  await repo.git("push", "--set-upstream", "origin", "main");
  return { repo, store, id };
}

describe("places", () => {
  test("ls-remote works outside a repository", async () => {
    const { store, id } = await published();
    expect(await owner.git("ls-remote", "--symref", store.url)).toBe(
      `ref: refs/heads/main\tHEAD\n${id}\tHEAD\n${id}\trefs/heads/main`,
    );
  });

  test("a subfolder, a linked worktree and a bare clone all push and fetch", async () => {
    const { repo, store } = await published();
    await repo.commit("nested", { "sub/folder/file": "x" });
    await repo.git("-C", "sub/folder", "push");
    const worktree = owner.repo(box.path("work tree é"));
    await repo.git("worktree", "add", "-b", "side", worktree.dir);
    const side = await worktree.commit();
    await worktree.git("push", "origin", "side");
    const bare = await owner.clone(store.url, "--bare");
    const main = await bare.git("commit-tree", "-p", side, "-m", "made in a bare clone", `${side}^{tree}`);
    await bare.git("push", "origin", `${main}:main`);
    await worktree.git("pull", "origin", "main");
    expect(await worktree.rev("HEAD")).toBe(main);
    expect(await repo.git("status", "--porcelain", "--ignored")).toBe("");
  });

  test("a git folder apart from its work tree, and borrowed objects", async () => {
    const { repo, store } = await published();
    const gitDir = box.path("git:dir");
    const clone = await owner.clone(store.url, `--separate-git-dir=${gitDir}`, `--reference=${repo.dir}`);
    await clone.commit();
    await owner.withEnv({ GIT_DIR: basename(gitDir) }).output("git", ["push"], { cwd: box.dir });
    await repo.git("pull");
    const id = await repo.commit();
    await repo.git("push");
    await repo.git("reset", "--hard", "HEAD~1");
    await clone.git("pull");
    expect(await clone.rev("HEAD")).toBe(id);
  });

  test("submodules clone, and push on demand", async () => {
    const user = await box.user();
    // git allows no helper's protocol in submodules until it is told to.
    for (const protocol of ["s3", "packhorse"])
      await user.git("config", "--global", `protocol.${protocol}.allow`, "always");
    const [inner, outer] = [await published(user), await published(user)];
    await outer.repo.git("submodule", "add", inner.store.url, "inner");
    const pinned = await user.repo(join(outer.repo.dir, "inner")).commit();
    await outer.repo.commit();
    await outer.repo.git("push", "--recurse-submodules=on-demand");
    // The pinned commit is then no longer a tip, so a shallow clone has to ask for it by id.
    await inner.repo.git("pull");
    await inner.repo.commit();
    await inner.repo.git("push");
    for (const args of [[], ["--shallow-submodules"]]) {
      const clone = await user.clone(outer.store.url, "--recurse-submodules", ...args);
      expect(await user.repo(join(clone.dir, "inner")).rev("HEAD")).toBe(pinned);
    }
  });

  test("a partial clone is whole, and says so", async () => {
    const { store, id } = await published();
    const clone = owner.repo(box.path());
    const { code, stderr } = await owner.tryGit("clone", "--filter=blob:none", store.url, clone.dir);
    expect(code, stderr).toBe(0);
    expect(stderr).toMatch(/filter/);
    expect(await clone.git("rev-list", "--objects", "--missing=print", id)).not.toContain("?");
  });
});

describe("the user's git settings", () => {
  test("settings that change git's output or packing do no harm", async () => {
    const user = await box.user();
    const settings = {
      "color.ui": "always",
      "core.abbrev": "5",
      "core.autocrlf": "true",
      "core.quotePath": "true",
      "core.warnAmbiguousRefs": "true",
      "feature.experimental": "true",
      "feature.manyFiles": "true",
      "fetch.unpackLimit": "1",
      "fetch.writeCommitGraph": "true",
      "format.pretty": "oneline",
      "gpg.format": "ssh",
      "user.signingKey": "~/.ssh/id_ed25519.pub",
      "i18n.logOutputEncoding": "UTF-16",
      "log.showSignature": "true",
      "pack.indexVersion": "1",
      "pack.packSizeLimit": "1m",
      "pack.writeReverseIndex": "true",
      "protocol.version": "0",
      "safe.bareRepository": "explicit",
      "transfer.fsckObjects": "true",
    };
    for (const [name, value] of Object.entries(settings)) await user.git("config", "--global", name, value);
    const { repo, store } = await published(user.withEnv({ GIT_TRACE: "1" }));
    const clone = await user.clone(store.url);
    const id = await repo.commit();
    await repo.git("push");
    await clone.git("pull");
    expect(await clone.rev("HEAD")).toBe(id);
    await clone.fsck();
  });

  test("transfer.fsckObjects keeps a malformed commit out", async () => {
    const { repo, store, id } = await published();
    const input = `tree ${await repo.rev("HEAD^{tree}")}\nparent ${id}\nauthor broken\ncommitter broken\n\nbad\n`;
    const bad = await repo.output("git", ["hash-object", "-w", "-t", "commit", "--literally", "--stdin"], { input });
    await repo.git("push", "origin", `${bad}:refs/heads/bad`);
    const strict = await owner.tryGit("-c", "transfer.fsckObjects=true", "clone", store.url, box.path());
    expect(strict.stderr).toMatch(/missingEmail/);
    expect(strict.code).not.toBe(0);
    expect(await (await owner.clone(store.url)).rev("origin/bad")).toBe(bad);
  });

  test.each([
    ["a commit without an address", ["--config=transfer.fsckObjects=true"], false],
    ["a tree that calls a tree a file", [], true],
  ])("%s on a deleted branch does not stop a clone", async (_, flags, badTree) => {
    const { repo, store } = await published();
    const literal = (type, input) =>
      repo.output("git", ["hash-object", "-w", "-t", type, "--literally", "--stdin"], { input });
    const main = await repo.commit();
    const sound = await literal("tree", "");
    const entry = Buffer.concat([Buffer.from("100644 file\0"), Buffer.from(sound, "hex")]);
    const tree = badTree ? await literal("tree", entry) : sound;
    const who = badTree ? "a <a@example.com> 1 +0000" : "broken";
    const bad = await literal("commit", `tree ${tree}\nauthor ${who}\ncommitter ${who}\n\nbad\n`);
    await repo.git("push", "origin", "main", `${bad}:refs/heads/bad`);
    await repo.git("push", "origin", ":bad");
    const clone = await owner.clone(store.url, ...flags);
    expect(await clone.rev("HEAD")).toBe(main);
    await clone.fsck();
  });

  test("progress is not drawn while gpg may be asking for a passphrase", async () => {
    const { repo, store } = await published();
    const [log, seen] = [box.path("stderr"), box.path("seen")];
    const script = `#!/bin/sh
      case "$*" in *--detach-sign*) cat ${log} >${seen}.before; until test -e ${seen}.go; do sleep 0.1; done
        cat ${log} >${seen}.after ;; esac
      exec gpg "$@"`;
    await repo.git("config", "gpg.program", await owner.write("slow-gpg", script, { mode: 0o755 }));
    await repo.commit();
    const pushing = repo.output("sh", ["-c", `git push --progress 2>${log}`]);
    await vi.waitUntil(async () => (await store.list("objects/")).length === 2, { timeout: 120_000 });
    await repo.output("sh", ["-c", `until test -e ${seen}.before; do sleep 0.1; done; sleep 0.3; touch ${seen}.go`]);
    await pushing;
    expect(await readFile(`${seen}.after`, "utf8")).toBe(await readFile(`${seen}.before`, "utf8"));
    expect(await readFile(log, "utf8")).toMatch(/Sending bundle: .*done/);
  });

  test("insteadOf, pushurl and a pre-push hook apply", async () => {
    const { repo, store, id } = await published();
    const second = await box.store(ANY_KIND);
    await repo.git("config", `url.${second.url}.insteadOf`, "backup:");
    for (const url of [store.url, "backup:"]) await repo.git("config", "--add", "remote.origin.pushurl", url);
    await repo.write(".git/hooks/pre-push", "#!/bin/sh\ncut -d ' ' -f 4 >>.git/seen\n", { mode: 0o755 });
    const next = await repo.commit();
    await repo.git("push");
    for (const { url } of [store, second]) expect(await repo.remoteRefs(url)).toHaveProperty("HEAD", next);
    expect(await readFile(join(repo.dir, ".git/seen"), "utf8")).toBe(`${id}\n${"0".repeat(40)}\n`);
  });

  test("gpg.program is the gpg that runs, given with -c too", async () => {
    const { store } = await published();
    const program = await owner.write("my gpg", '#!/bin/sh\necho ran >"$0.log"\nexec gpg "$@"\n', { mode: 0o755 });
    await owner.git("-c", `gpg.program=${program}`, "ls-remote", store.url);
    expect(await readFile(`${program}.log`, "utf8")).toBe("ran\n");
  });
});

describe("output", () => {
  test("-q is silent, and nothing is left behind", async () => {
    const user = await box.user();
    const [repo, store] = [await user.init(), await box.store(ANY_KIND)];
    const clone = user.repo(box.path());
    const silent = { code: 0, stdout: "", stderr: "" };
    await repo.commit();
    expect(await repo.tryGit("push", "-q", store.url, "main")).toMatchObject(silent);
    expect(await user.tryGit("clone", "-q", store.url, clone.dir)).toMatchObject(silent);
    await repo.commit();
    expect(await repo.tryGit("push", "-q", store.url, "main")).toMatchObject(silent);
    expect(await clone.tryGit("fetch", "-q")).toMatchObject(silent);
    expect(await readdir(user.env.TMPDIR)).toEqual([]);
    const objects = await readdir(join(clone.dir, ".git/objects"), { recursive: true });
    expect(objects.filter((path) => /tmp|incoming|\.keep$/.test(path))).toEqual([]);
  });

  test("--progress shows progress, and -v shows detail", async () => {
    const { repo, store } = await published();
    const said = async (shell, ...args) => (await shell.tryGit(...args)).stderr;
    expect(await said(owner, "clone", "--progress", store.url, box.path())).toMatch(/100%.*done/);
    await repo.commit();
    expect(await said(repo, "push", "--progress")).toMatch(/100%.*done/);
    await repo.commit();
    expect(await said(repo, "push")).not.toMatch(/packhorse: |%/);
    await repo.commit();
    expect(await said(repo, "push", "-v")).toMatch(/^packhorse: /m);
  });
});
