// What other file systems answer, injected into the real commands; and folders that are shared, cluttered or unplugged.
import { existsSync } from "node:fs";
import { access, chmod, mkdir, readdir, readFile, rename, rm, stat, utimes } from "node:fs/promises";
import { dirname, join } from "node:path";
import { describe, expect, test, vi } from "vitest";
import { DirDatabase } from "../../src/protocols/dir/database.js";
import { collect } from "../../src/support/bytes.js";
import { URIish } from "../../src/transport/remote/uri.js";
import { freshFetch } from "../support/in-process.js";
import { STORE_KINDS, sandbox } from "../support/index.js";
import { DirStore } from "../support/stores.mjs";
import { watching } from "../support/watch-folder.js";
import { published, pushCommit, report } from "../upkeep/setup.js";

const box = await sandbox();
// Encryption changes nothing here, and would double the time.
const owner = await box.user("owner", { key: false });
await owner.git("config", "--global", "packhorse.gpg", "false");
const source = await owner.init();
const [first, second] = [await source.commit(), await source.commit()];
const pushArgs = (store, id) => ["push", store.url, `${id}:refs/heads/main`];

async function vault() {
  const store = await box.store("dir");
  await source.git(...pushArgs(store, first));
  return store;
}

function faulty(shell, store, faults) {
  const log = box.path("steps");
  const repo = watching(shell, store, { FAULTS: JSON.stringify(faults), STEP_LOG: log });
  return Object.assign(repo, { steps: () => readFile(log, "utf8") });
}

describe("answers of other file systems", () => {
  test.each([
    ["no fsync (SMB)", { call: "sync", code: "ENOTSUP" }],
    ["no fsync (FUSE)", { call: "sync", code: "ENOSYS" }],
    ["no fsync of a folder", { call: "sync", path: "^/(objects.*)?$", code: "EBADF" }],
    ["a folder that does not open (Windows)", { call: "open", path: "^/(objects(/bundle)?)?$", code: "EISDIR" }],
    ["a file that a reader has open (Windows)", { call: "rename", path: "to /manifest", code: "EPERM", times: 3 }],
    ["a file that a scanner has open (SMB)", { call: "rename", path: "to /objects", code: "EBUSY", times: 3 }],
    ["a lock that is being deleted (Windows)", { call: "mkdir", path: "^/lock", code: "EPERM", times: 2 }],
    ["a replaced file (NFS)", { call: "readFile", path: "^/probe", code: "ESTALE", times: 2 }],
    ["an open file that is replaced (rclone)", { call: "readFile", path: "^/probe", code: "ENOENT", times: 2 }],
    ["a stale name (NFS)", { call: "open", path: "^/manifest", code: "ESTALE", times: 2 }],
    ["a stale folder (NFS)", { call: "open", path: "^/(incoming.*)?$", code: "ESTALE", times: 3 }],
    ["renames that are sent twice (NFS)", { call: "rename", code: "ENOENT", lands: true }],
    ["a mkdir that is sent twice (NFS)", { call: "mkdir", code: "EEXIST", lands: true, times: 5 }],
    ["a union of disks", { call: "rename", path: "^/incoming", code: "EXDEV" }],
    ["no chmod (exFAT, SMB)", { call: "chmod", code: "EPERM" }],
  ])("a first push works with %s", async (_, fault) => {
    const store = await box.store("dir");
    const repo = faulty(source, store, [fault]);
    await repo.git("-c", "core.sharedRepository=0606", ...pushArgs(store, first));
    expect(await repo.steps()).toContain(`${fault.code} from ${fault.call}`);
    expect(await freshFetch(owner, store)).toEqual({ main: first });
    expect(await store.list()).toEqual(["manifest", expect.stringMatching(/^objects\/bundle\/0-/), "probe"]);
  });

  test.each([
    [{ call: "sync", path: "incoming", code: "EIO" }, /EIO.*\[STORE_FAILED]/],
    [{ call: "sync", path: "bundle$", code: "EIO" }, /EIO.*\[STORE_FAILED]/],
    [{ call: "sync", path: "incoming", code: "EDQUOT" }, /\[STORE_FULL]/],
    [{ call: "open", path: "incoming", code: "EROFS" }, /read-only.*\[ACCESS_DENIED]/],
    [{ call: "open", path: "manifest", code: "EHOSTDOWN" }, /EHOSTDOWN: injected, open\. \[STORE_FAILED]/],
    [{ call: "rename", path: "to /manifest", code: "EXDEV" }, /EXDEV/],
  ])("%j stays an error, and changes nothing", async (fault, message) => {
    const store = await vault();
    const { code, stderr } = await faulty(source, store, [fault]).tryGit(...pushArgs(store, second));
    expect([code === 0, stderr]).toEqual([false, expect.stringMatching(message)]);
    expect(await freshFetch(owner, store)).toEqual({ main: first });
    expect((await readdir(store.dir)).sort()).toEqual(["manifest", "objects", "probe"]);
  });

  test("a part that cannot be read is named, and is not called damage", async () => {
    const store = await vault();
    const shell = faulty(owner, store, [{ call: "read", path: "bundle/", code: "EIO" }]);
    const { error } = await report(shell, `verify ${store.url}`, 1);
    expect(error).toEqual({ code: "STORE_FAILED", message: expect.stringMatching(/objects\/bundle\/0-.*EIO/) });
  });

  test("doctor says when there is no fsync", async () => {
    const store = await vault();
    const warnings = async (shell) =>
      (await report(shell, `doctor ${store.url}`)).checks.filter(({ status }) => status === "warning");
    expect(await warnings(owner)).toEqual([]);
    expect(await warnings(faulty(owner, store, [{ call: "sync", code: "EINVAL" }]))).toMatchObject([{ name: "fsync" }]);
  });

  test("the file server's clock decides which temporary files are abandoned", async () => {
    const store = await vault();
    const [live, dead] = ["a", "b"].map((digit) => `incoming.${digit.repeat(32)}.tmp`);
    for (const name of [live, dead]) await store.write(name, "x");
    await utimes(join(store.dir, dead), 0, 0);
    vi.useFakeTimers({ toFake: ["Date"], now: Date.now() + 1e9 });
    await new DirDatabase(URIish.parse(store.uri), store.dir).writeFile("x", Buffer.of(1)).finally(vi.useRealTimers);
    expect(await store.list("incoming")).toEqual([live]);
  });
});

describe("the lock", () => {
  const NAME = "c".repeat(32);

  test.each([
    [["desktop.ini", "@eaDir/x@SynoEAStream"], []],
    [["desktop.ini", NAME], []],
    [
      ["notes.txt", ".nfs0001"],
      ["lock/.nfs0001", "lock/notes.txt"],
    ],
  ])("is taken though it holds %j, where no folder can be renamed", async (names, left) => {
    const store = await vault();
    for (const name of names) await store.write(`lock/${name}`, "x");
    await faulty(source, store, [{ call: "rename", path: "to /lock$", code: "EPERM" }]).git(...pushArgs(store, second));
    expect(await freshFetch(owner, store)).toEqual({ main: second });
    expect(await store.list("lock")).toEqual(left);
  });

  /** Enters as release 0.1.0 does. */
  async function enterByRename(dir, name) {
    const staging = new DirStore(join(dir, `lock.${name}.tmp`));
    await staging.write(name, "x");
    await rename(staging.dir, join(dir, "lock"));
  }

  test("keeps out a writer that renames a folder onto it", async () => {
    const store = await vault();
    const asleep = box.path("asleep");
    const sleeper = watching(source, store, { PAUSE_BEFORE_COMMIT: asleep }).git(...pushArgs(store, second));
    await vi.waitFor(() => access(asleep), { timeout: 120_000 });
    await expect(enterByRename(store.dir, NAME)).rejects.toMatchObject({ syscall: "rename" });
    await rm(asleep);
    await sleeper;
  });

  test("is not shared with one that is in it already, even if the folder seemed new", async () => {
    const store = await vault();
    await enterByRename(store.dir, NAME);
    const repo = faulty(source, store, [{ call: "mkdir", path: "^/lock", times: 1 }]);
    await repo.git(...pushArgs(store, second));
    // It entered, saw the other's file, left, and came back only once it had broken that lock.
    expect((await repo.steps()).match(/rename to \/(lock|manifest)/g)).toEqual([
      "rename to /lock",
      "rename to /lock",
      "rename to /manifest",
    ]);
    expect(await store.list("lock")).toEqual([]);
  });

  test("loses no update among many writers, with or without clutter in it", async () => {
    const store = await box.store("dir");
    const increment = async () => {
      const database = new DirDatabase(URIish.parse(store.uri), store.dir);
      for (let done = 0; done < 10; ) {
        const file = await database.readVersioned("../count");
        const next = Buffer.from(`${Number(file ? await collect(file.content) : 0) + 1}`);
        if (await database.compareAndSwap("../count", file?.version ?? null, next)) done++;
      }
    };
    await Promise.all([1, 2, 3, 4].map(increment));
    await store.write("lock/notes.txt", "keeps the folder in being");
    await Promise.all([1, 2, 3, 4].map(increment));
    expect(String(await store.read("count"))).toBe("80");
  });
});

test.each(STORE_KINDS)("in %s, a place with only clutter is empty, and the clutter stays", async (kind) => {
  const store = await box.store(kind);
  const clutter = [".stignore", ".dropbox", ".sync/ID", "#recycle/a/HEAD", "@eaDir/x", "Icon\r", ".fuse_hidden0001"];
  const names = [...clutter.filter((name) => kind === "dir" || name !== "Icon\r"), "probe (conflicted copy)"];
  for (const name of names) await store.write(name, "x");
  const repo = await owner.clone(source.dir);
  expect((await report(repo, `doctor ${store.url}`)).checks.at(-1)).toMatchObject({ name: "write", status: "ok" });
  await repo.git(...pushArgs(store, first));
  for (const name of ["._manifest", "objects/bundle/.DS_Store"]) await store.write(name, "");
  await repo.git(...pushArgs(store, second));
  expect(await report(repo, `gc ${store.url} --expire=now`)).toMatchObject({ rewritten: true, conflicts: [] });
  expect(await store.list()).toEqual(expect.arrayContaining(names));
});

test("a NAS's closed folder among the parts stops no listing", async () => {
  const store = await vault();
  await store.write("objects/bundle/@eaDir/x", "x");
  const shell = faulty(owner, store, [{ call: "readdir", path: "@eaDir", code: "EACCES" }]);
  expect(await report(shell, `status ${store.url}`)).toMatchObject({ missingParts: 0 });
  expect(await shell.steps()).toContain("EACCES from readdir");
});

describe("core.sharedRepository", () => {
  const withUmask = (repo, mask, ...args) => repo.output("sh", ["-c", `umask ${mask}; exec git "$@"`, "sh", ...args]);
  const modeOf = async (...path) => ((await stat(join(...path))).mode & 0o7777).toString(8);

  test.each([
    ["group", "022"],
    ["true", "077"],
    ["all", "077"],
    ["0640", "000"],
    ["false", "027"],
  ])("%s, under umask %s, gives the modes of a bare repository", async (value, mask) => {
    const [store, bare] = [await box.store("dir"), box.path("bare")];
    await withUmask(owner, mask, "init", "--bare", `--shared=${value}`, bare);
    await withUmask(source, mask, "push", bare, "main");
    await withUmask(source, mask, "-c", `core.sharedRepository=${value}`, ...pushArgs(store, first));
    for (const folder of ["", "objects", "objects/bundle"])
      expect(await modeOf(store.dir, folder)).toBe(await modeOf(bare, "objects"));
    for (const file of await store.list())
      expect(await modeOf(store.dir, file)).toBe(await modeOf(bare, "refs/heads/main"));
  });

  test("a folder that was made before the first push is shared too", async () => {
    const store = await box.store("dir");
    await withUmask(source, "022", "packhorse", "doctor", store.url);
    await withUmask(source, "022", "-c", "core.sharedRepository=group", ...pushArgs(store, first));
    expect(await modeOf(store.dir)).toBe("2775");
  });

  test("a vault that is shared stays so for a pusher who has not set it, and so is the lock", async () => {
    const store = await vault();
    await chmod(join(store.dir, "objects"), 0o2770);
    const asleep = box.path("asleep");
    const pushed = withUmask(
      watching(source, store, { PAUSE_BEFORE_COMMIT: asleep }),
      "077",
      ...pushArgs(store, second),
    );
    await vi.waitFor(() => access(asleep), { timeout: 120_000 });
    expect(await modeOf(store.dir, "lock")).toBe("2770");
    await rm(asleep);
    await pushed;
    expect(await modeOf(store.dir, "manifest")).toBe("660");
  });
});

describe("a disk that is not plugged in", () => {
  test.each(["vault", "walk"])(
    "a first push in the %s layout warns of new parent folders, despite -q",
    async (layout) => {
      const usb = box.path("usb");
      await mkdir(usb);
      const push = (path) =>
        source.tryGit("-c", `packhorse.layout=${layout}`, ...pushArgs(new DirStore(path), first), "-q");
      expect(await push(`${usb}/backups/project`)).toMatchObject({
        code: 0,
        stderr: expect.stringContaining(`with its parent folders from ${usb}/backups on`),
      });
      expect((await push(`${usb}/backups/other`)).stderr).not.toContain("was created");
    },
  );

  test("doctor and a dry run make no folder, so the push still warns", async () => {
    const store = new DirStore(join(box.path("usb"), "project"));
    const { checks } = await report(source, `doctor ${store.url}`);
    expect(checks.at(-1)).toMatchObject({ status: "warning", message: expect.stringContaining("parent folders") });
    await source.git("push", "--dry-run", store.url, "main");
    expect(existsSync(dirname(store.dir))).toBe(false);
  });

  test.each(["missing", "an empty mount point"])("no command rebuilds a known vault that is %s", async (state) => {
    const { repo, store } = await published(box, owner);
    await rm(store.dir, { recursive: true });
    if (state !== "missing") await mkdir(store.dir);
    const commands = ["gc origin", "doctor origin", "protect origin main", `migrate ${source.dir} origin`];
    for (const command of commands) expect((await repo.tryGit("packhorse", ...command.split(" "))).code).not.toBe(0);
    expect((await repo.tryGit("push", "origin", "main:other")).stderr).toContain("[VANISHED]");
    const { error } = await report(repo, "repair origin --accept-loss", 1);
    expect(error.code).toBe("STORE_NOT_FOUND");
    expect(await readdir(store.dir).catch(() => "missing")).toEqual(state === "missing" ? state : []);

    await repo.output("sh", ["-c", /mkdir -p .*/.exec(error.message)[0]]);
    await pushCommit(repo, store);
    await report(repo, "verify origin");
  });

  test("a folder that goes in the middle of a command is not made again", async () => {
    const store = await vault();
    const database = new DirDatabase(URIish.parse(store.uri), store.dir);
    const { version } = await database.readVersioned("../manifest");
    await rm(store.dir, { recursive: true });
    const gone = { code: "STORE_NOT_FOUND" };
    await expect(database.writeFile("bundle/x", Buffer.of(1))).rejects.toMatchObject(gone);
    await expect(database.compareAndSwap("../manifest", version, Buffer.of(1))).rejects.toMatchObject(gone);
    expect(existsSync(store.dir)).toBe(false);
  });
});
