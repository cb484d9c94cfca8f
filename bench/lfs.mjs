// Git LFS files in a vault, beside git-lfs to a bare repository over file://.
import { rename, rm, stat, statfs } from "node:fs/promises";
import { join } from "node:path";
import { measureOwn } from "./lab.mjs";
import { addLfsFiles, lfsRepo } from "./lfs-repos.mjs";
import { bytes, medians, printTable } from "./report.mjs";
import { addCommit } from "./repos.mjs";

const [KIB, MIB, GIB] = [2 ** 10, 2 ** 20, 2 ** 30];
const DISK_NEEDED = 8 * GIB;
const SMALL = { count: 2000, size: 10 * KIB };
/** The names of the remotes, which the table shows. */
const REMOTES = ["vault", "file"];
const HEADER = ["Operation", "Remote", "Seconds", "Requests", "Sent", "Received", "Helper's peak", "Agent's peak"];

export const LFS_NEEDS = [["/usr/bin/git-lfs", "git-lfs"]];

/** One case's measurements and folders. */
class Trial {
  rows = [];
  notes = [];
  misses = [];
  #lab;
  #folders = [];

  constructor(lab) {
    this.#lab = lab;
  }

  /** A repository with LFS files, and with `REMOTES`, which are empty. */
  async start({ count, size }) {
    const repo = await lfsRepo(this.#lab.user);
    this.#folders.push(repo.dir);
    const paths = await addLfsFiles(repo, count, size);
    const store = await this.addVault(repo, "vault");
    const bare = await this.#lab.user.init("--bare");
    this.#folders.push(bare.dir);
    await repo.git("remote", "add", "file", `file://${bare.dir}`);
    return { repo, paths, store, bare };
  }

  async addVault(repo, name) {
    const store = await this.#lab.box.store("s3");
    await repo.git("remote", "add", name, store.url);
    return store;
  }

  measure(shell, ...args) {
    return measureOwn(this.#lab, shell, args);
  }

  /** Clones one of `repo`'s remotes, and checks that the checkout has whole files. */
  async measureClone(repo, remote, { path, size }) {
    const { user } = this.#lab;
    const [url, folder] = [await repo.git("remote", "get-url", remote), user.newPath("reader")];
    const sample = await this.measure(user, "clone", "--quiet", url, folder);
    await requireSize(join(folder, path), size);
    await rm(folder, { recursive: true });
    return sample;
  }

  /** Checks out one file in a new clone that has none. */
  async measureCheckout(repo, remote, { path, size }) {
    const clone = await this.#lab.user.clone(await repo.git("remote", "get-url", remote), "--no-checkout");
    await clone.git("checkout", "main", "--", ".gitattributes");
    const sample = await this.measure(clone, "checkout", "main", "--", path);
    await requireSize(join(clone.dir, path), size);
    await rm(clone.dir, { recursive: true });
    return sample;
  }

  /** Adds a row for each remote, with the medians of `rounds` runs that take turns. Gives those by remote. */
  async compare(operation, work, { remotes = REMOTES, rounds = 1, prepare } = {}) {
    const samples = Object.fromEntries(remotes.map((remote) => [remote, []]));
    for (let round = 0; round < rounds; round++) {
      await prepare?.();
      for (const remote of round % 2 ? remotes.toReversed() : remotes) samples[remote].push(await work(remote));
    }
    const results = Object.fromEntries(remotes.map((remote) => [remote, medians(samples[remote])]));
    for (const [remote, { seconds, requests, up, down, helper, agent }] of Object.entries(results))
      this.rows.push([operation, remote, seconds.toFixed(2), requests, ...[up, down, helper, agent].map(bytes)]);
    return results;
  }

  limit(what, value, most) {
    if (value > most) this.misses.push(`${what}: ${value}, where the limit is ${most}`);
  }

  async close() {
    // Node's own rm is slow with 100,000 files.
    await this.#lab.user.output("rm", ["-rf", "--", ...this.#folders]);
  }
}

async function requireSize(file, expected) {
  const { size } = await stat(file);
  if (size !== expected) throw new Error(`${file} has ${size} bytes, and should have ${expected}.`);
}

const pushing = (trial, repo, refspec) => (remote) => trial.measure(repo, "push", "--quiet", remote, refspec);

export const LFS = {
  async small(trial) {
    const { repo, paths } = await trial.start(SMALL);
    const file = { path: paths.at(-1), size: SMALL.size };
    const push = await trial.compare("2,000 files: push", pushing(trial, repo, "main"));
    const clone = await trial.compare("2,000 files: clone", (remote) => trial.measureClone(repo, remote, file));
    const other = (await trial.start(SMALL)).repo;
    // git-lfs learns of an s3:// remote's agent when git first talks to that remote.
    await other.tryGit("fetch", "vault");
    const all = await trial.compare("2,000 files: git lfs push --all", (remote) =>
      trial.measure(other, "lfs", "push", "--all", remote),
    );
    trial.limit("Requests for 2,000 files", Math.max(...[push, clone, all].map(({ vault }) => vault.requests)), 30);
  },

  async held(trial) {
    const { repo } = await trial.start(SMALL);
    for (const remote of REMOTES) await repo.git("push", "--quiet", remote, "main");
    const root = await repo.git("commit-tree", "-m", "rewritten", "main^{tree}");
    // With no ref left to tell what the remotes have, git-lfs offers every file again.
    for (const remote of REMOTES) await repo.git("update-ref", "-d", `refs/remotes/${remote}/main`);
    const push = await trial.compare("2,000 held files: push", pushing(trial, repo, `${root}:refs/heads/rewritten`));
    const all = await trial.compare("2,000 held files: git lfs push --all", (remote) =>
      trial.measure(repo, "lfs", "push", "--all", remote),
    );
    // The new history's bundle has the pointers again, at under 200 bytes each.
    trial.limit("Bytes sent for a history of held files", push.vault.up, 200 * SMALL.count);
    trial.limit("Bytes sent by git lfs push for held files", all.vault.up, 0);
  },

  async large(trial) {
    const { repo, paths } = await trial.start({ count: 1, size: GIB });
    const file = { path: paths[0], size: GIB };
    const samples = [
      await trial.compare("1 GiB file: push", pushing(trial, repo, "main")),
      await trial.compare("1 GiB file: clone", (remote) => trial.measureClone(repo, remote, file)),
    ];
    await trial.addVault(repo, "second");
    await repo.tryGit("fetch", "second");
    const lfsPush = () => trial.measure(repo, "lfs", "push", "--all", "second");
    samples.push(await trial.compare("1 GiB file: git lfs push --all", lfsPush, { remotes: ["vault"] }));
    const peak = Math.max(...samples.flatMap(({ vault }) => [vault.helper, vault.agent]));
    trial.limit("Peak memory with a 1 GiB file", peak, 300 * MIB);
  },

  async many(trial) {
    const size = 200;
    const { repo, paths, store, bare } = await trial.start({ count: 100_000, size });
    await addVaultWithoutFiles(trial, repo, "pointers-only");
    // git-lfs's hook would take minutes over so many files. Without it, the bare repository needs them put there.
    const fill = (remote) => trial.measure(repo, "push", "--quiet", "--no-verify", remote, "main");
    await trial.compare("100,000 files: push --no-verify", fill, { remotes: ["vault"] });
    await repo.git("push", "--quiet", "--no-verify", "file", "main");
    await repo.output("cp", ["--archive", "--link", ".git/lfs", bare.dir]);
    const push = pushing(trial, repo, "main");
    const manifest = (await store.read("manifest")).length;
    trial.notes.push(`With 100,000 files stored, the manifest has ${bytes(manifest)}.`);
    trial.limit("Bytes of the manifest", manifest, 100 * KIB);
    const plain = await trial.compare("100,000 stored: push without LFS", push, {
      remotes: ["vault", "pointers-only", "file"],
      rounds: 7,
      prepare: () => addCommit(repo),
    });
    trial.limit("Requests of a push without LFS", plain.vault.requests, plain["pointers-only"].requests);
    await trial.compare("100,000 stored: push of one file", push, {
      rounds: 5,
      prepare: () => addLfsFiles(repo, 1, size),
    });
    const checkout = (remote) => trial.measureCheckout(repo, remote, { path: paths[0], size });
    await trial.compare("100,000 stored: checkout of one file", checkout, { rounds: 3 });
  },
};

/** A vault with the same history and no LFS file, so that only the files can make the difference. */
async function addVaultWithoutFiles(trial, repo, name) {
  const [files, aside] = [join(repo.dir, ".git/lfs"), join(repo.dir, ".git/aside")];
  await trial.addVault(repo, name);
  await rename(files, aside);
  await repo.git("push", "--quiet", "--no-verify", name, "main");
  await rm(files, { recursive: true, force: true });
  await rename(aside, files);
}

/** Fills V8's code cache and starts gpg-agent. */
async function warmUp(trial) {
  const { repo, paths } = await trial.start({ count: 1, size: KIB });
  await repo.git("push", "--quiet", "vault", "main");
  await trial.measureClone(repo, "vault", { path: paths[0], size: KIB });
}

export async function lfs(lab, names) {
  const { bavail, bsize } = await statfs(lab.box.dir);
  if (bavail * bsize < DISK_NEEDED) throw new Error(`This needs ${bytes(DISK_NEEDED)} free in ${lab.box.dir}.`);
  await lab.user.git("lfs", "install");
  console.log(await lab.user.git("lfs", "version"));
  const trials = [];
  try {
    for (const work of [warmUp, ...names.map((name) => LFS[name])]) {
      const trial = new Trial(lab);
      trials.push(trial);
      await work(trial).finally(() => trial.close());
    }
  } finally {
    // A failure late in a long run should not cost the figures before it.
    printTable(
      "Git LFS",
      HEADER,
      trials.flatMap(({ rows }) => rows),
    );
    for (const note of trials.flatMap(({ notes }) => notes)) console.log(`\n${note}`);
  }
  const misses = trials.flatMap((trial) => trial.misses);
  if (misses.length > 0) throw new Error(["Over a limit:", ...misses].join("\n  "));
}
