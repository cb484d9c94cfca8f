// Real mounts and real users. It needs rclone, FUSE, user namespaces, and root or sudo.
import { randomBytes } from "node:crypto";
import { chmod, mkdir, readdir, realpath, stat, symlink } from "node:fs/promises";
import { dirname } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { DirDatabase } from "../../src/protocols/dir/database.js";
import { allFinished, sleep } from "../../src/support/async.js";
import { collect } from "../../src/support/bytes.js";
import { URIish } from "../../src/transport/remote/uri.js";
import { sandbox } from "../support/index.js";
import { DirStore } from "../support/stores.mjs";
import { published, pushCommit, report } from "../upkeep/setup.js";

const box = await sandbox();
const owner = await box.user("owner", { key: false });
await owner.git("config", "--global", "packhorse.gpg", "false");

async function newFolder(name) {
  const path = box.path(name);
  await mkdir(path);
  return path;
}

/** Runs `use` with a store on a new mount, and with the same store in the folder behind it. */
async function onRclone(use) {
  // The table of mounts escapes a space.
  const [behind, mount] = [await newFolder("behind"), await newFolder("my mount")];
  const flags = ["--vfs-cache-mode", "writes", "--vfs-write-back", "1s", "--cache-dir", box.path("cache")];
  const rclone = owner.run("rclone", ["mount", ...flags, behind, mount]);
  const link = box.path("link");
  try {
    const isMounted = async () => (await stat(mount)).dev !== (await stat(behind)).dev;
    const ended = rclone.then(({ stderr }) => Promise.reject(new Error(`rclone did not mount: ${stderr}`)));
    await Promise.race([vi.waitUntil(isMounted, { timeout: 60_000 }), ended]);
    await symlink(mount, link);
    await use(new DirStore(`${link}/vault`), new DirStore(`${behind}/vault`));
  } finally {
    await owner.run("fusermount3", ["-uz", mount]);
    rclone.kill("SIGTERM");
    await rclone;
  }
}

describe("on rclone's mount", () => {
  const UNTIL_UPLOADED = { timeout: 60_000, interval: 500 };

  test("racing pushes and gc work, and all of it reaches the folder behind", () =>
    onRclone(async (store, copy) => {
      const repo = await owner.init();
      await repo.commit("large", { data: randomBytes(9 << 20) });
      await repo.git("push", store.url, "main");
      const clones = [await owner.clone(store.url), await owner.clone(store.url), await owner.clone(store.url)];
      for (const clone of clones) await clone.commit();
      await Promise.all(clones.map((clone, index) => clone.git("push", "origin", `HEAD:refs/heads/topic-${index}`)));
      await report(repo, `gc ${store.url}`);
      const refs = await repo.remoteRefs(store.url);
      expect(Object.keys(refs)).toHaveLength(5);
      // Only once, since each read through the mount puts the upload off.
      const manifest = await store.read("manifest");
      await vi.waitFor(async () => {
        expect(await copy.read("manifest")).toEqual(manifest);
        await report(owner, `verify ${copy.url}`);
      }, UNTIL_UPLOADED);
    }));

  test("a file that is replaced while others read it stays whole", () =>
    onRclone(async (store, copy) => {
      const ROUNDS = 30;
      // Sizes go up and down, so that a mixture of two rounds shows.
      const contentOf = (round) => Buffer.alloc(1000 + ((round * 1237) % 3000), round);
      const connect = (dir) => new DirDatabase(URIish.parse(store.uri), dir);
      const [writer, reader] = [connect(store.dir), connect(`${await realpath(dirname(store.dir))}/vault`)];
      await writer.writeFile("../file", contentOf(0));

      let isWriting = true;
      const replace = async (round) => {
        if (round % 2) return writer.writeFile("../file", contentOf(round));
        const { version } = await writer.readVersioned("../file");
        expect(await writer.compareAndSwap("../file", version, contentOf(round))).toBe(true);
      };
      const write = async () => {
        for (let round = 1; round <= ROUNDS; round++) await replace(round);
      };
      const seen = new Set();
      const keepReading = async (read) => {
        for (; isWriting; await sleep(5)) {
          const content = await collect(await read());
          expect(content.equals(contentOf(content[0]))).toBe(true);
          seen.add(content[0]);
        }
      };
      await allFinished([
        write().finally(() => {
          isWriting = false;
        }),
        keepReading(() => reader.open("../file")),
        keepReading(async () => (await reader.readVersioned("../file")).content),
      ]);
      expect(seen.size).toBeGreaterThan(1);
      await vi.waitFor(async () => expect(await copy.read("file")).toEqual(contentOf(ROUNDS)), UNTIL_UPLOADED);
    }));
});

test("two users push, and collect, in a folder of their group", async () => {
  const asRoot = (...args) =>
    process.getuid() === 0 ? owner.output(args[0], args.slice(1)) : owner.output("sudo", ["-n", ...args]);
  const [ann, bob, team] = [61001, 61002, 61000];
  const top = await newFolder("team");
  const url = `packhorse::${top}/project`;
  const script = (uid, text) =>
    asRoot(
      "setpriv",
      ...[`--reuid=${uid}`, `--regid=${uid}`, `--groups=${team}`],
      // The commands and the settings may lie in a closed home. Writing is checked as for anyone.
      ...["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"],
      ...["env", `PATH=${owner.env.PATH}`, `HOME=${top}/${uid}`, `TMPDIR=${top}/${uid}`, "sh", "-ec"],
      `umask 022; mkdir -p "$HOME"; cd "$HOME"; cat ${owner.dir}/.gitconfig >.gitconfig; ${text}`,
    );
  const commit = "git commit -q --allow-empty -m $$";
  await chmod(box.dir, 0o755);
  await asRoot("chgrp", `${team}`, top);
  await asRoot("chmod", "2775", top);
  try {
    await script(ann, `git init -q work; cd work; ${commit}; git -c core.sharedRepository=group push ${url} main`);
    await script(bob, `git clone -q ${url} work; cd work; ${commit}; git push; git packhorse gc origin --expire=now`);
    await script(ann, `cd work; git pull ${url} main; ${commit}; git push ${url} main; git packhorse gc ${url}`);
    expect(await script(bob, "cd work; git pull -q; git rev-list --count HEAD")).toBe("3");
  } finally {
    await asRoot("rm", "-rf", top);
  }
});

describe("a full disk is named", async () => {
  const { repo, store } = await published(box, owner);
  const { id } = await pushCommit(repo, store, "main:gone", { data: randomBytes(600_000) });
  await repo.git("push", "origin", "main");
  await repo.git("tag", "-a", "-m", "old", "old", id);
  await repo.git("push", "origin", "old", ":gone");
  await repo.git("push", "origin", ":refs/tags/old");
  const tag = await repo.rev("old");
  const small = await newFolder("small");

  /** Runs a script for which `small` is a disk of that size. */
  const withDisk = (shell, size, script) =>
    shell.run("unshare", ["-rm", "sh", "-ec", `mount -t tmpfs -o size=${size} tmpfs ${small}; ${script}`]);

  test.each([
    ["verify", `verify ${store.url}`],
    ["gc", `gc ${store.url}`],
    ["repair", `repair ${store.url}`],
    ["restore", `restore ${store.url} ${tag} refs/heads/back`],
    ["status", `status ${store.url} --expire=now --download`],
    ["migrate from a vault", `migrate ${store.url} ${box.path("copy")}`],
    ["migrate from a repository", `migrate ${repo.dir} ${box.path("copy")}`],
  ])("when it is TMPDIR, by %s", async (_, command) => {
    const before = await store.list();
    for (const size of ["4k", "200k"]) {
      const { code, stderr } = await withDisk(owner, size, `TMPDIR=${small} git packhorse ${command}`);
      expect([code, stderr]).toEqual([1, expect.stringContaining(`temporary folder ${small} is full`)]);
    }
    expect(await store.list()).toEqual(before);
  });

  test("when it holds the clone, by a fetch", async () => {
    const { stderr } = await withDisk(owner, "300k", `git clone ${store.url} ${small}/clone`);
    expect(stderr).toContain(`The disk that holds ${small}/clone/.git/objects is full`);
    expect(await readdir(owner.env.TMPDIR)).toEqual([]);
  });

  test("by recover.sh, which does not call the vault damaged", async () => {
    const recover = `sh ${new URL("../../scripts/recover.sh", import.meta.url).pathname} ${store.dir}`;
    expect(await withDisk(owner, "300k", `${recover} ${small}/out`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`The disk that holds ${small}/out is full`),
    });
    expect(await withDisk(owner, "4k", `TMPDIR=${small} ${recover} ${box.path("out")}`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining(`Cannot write in ${small}`),
    });
  });
});
