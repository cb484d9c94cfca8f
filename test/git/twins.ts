// Stock git is the oracle: every repository here exists twice, once with a vault as its origin and once with a bare
// repository, and every command runs in both and must come out the same.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, inject } from "vitest";
import { STORE_KINDS } from "../support/index.js";

/** For cases that do not depend on the storage: a folder, or the real server if the run is about that. */
export const ANY_KIND = inject("anyKind") ?? STORE_KINDS.at(-1);

const DEPTH_OPTION = /^--(?:depth|deepen|unshallow|shallow-)/;

export async function gitIsAtLeast(shell, version) {
  const [actual] = /\d[\d.]*/.exec(await shell.git("version"));
  return actual.localeCompare(version, "en", { numeric: true }) >= 0;
}

/** What `git push --porcelain` says of each ref, without the reason for a refusal, which each remote words itself. */
function verdicts(stdout) {
  const lines = stdout.split("\n").filter((line) => line[1] === "\t");
  // git names a deletion's source only when it was git itself that refused it.
  return lines.map((line) => line.replace("\t(delete):", "\t:").split("\t", 2).join(" ")).sort();
}

async function stateOf(repo) {
  const [refs, head, shallow] = await Promise.all([
    repo.git("for-each-ref", "--format=%(refname) %(objectname) %(symref)"),
    repo.tryGit("symbolic-ref", "HEAD"),
    readFile(join(repo.dir, ".git/shallow"), "utf8").catch(() => ""),
  ]);
  return { refs: refs.split("\n"), head: head.stdout, shallow: shallow.split("\n").sort() };
}

class Twin {
  constructor(world, ours, stock) {
    Object.assign(this, { world, ours, stock });
  }

  /** Runs `action` on each repository, at the same made-up time so that new objects get the same ids. */
  both(action) {
    const date = `${this.world.tick()} +0000`;
    const env = { GIT_AUTHOR_DATE: date, GIT_COMMITTER_DATE: date };
    return Promise.all([this.ours, this.stock].map((repo) => action(repo.withEnv(env))));
  }

  /** Runs a command that may fail, as long as it fails in both. Gives the result on the vault's side. */
  async attempt(...args) {
    const pushing = args.includes("push");
    const command = args.flatMap((arg) => (arg === "push" ? [arg, "--porcelain"] : [arg]));
    this.world.log.push(`${this.ours.dir.split("/").at(-1)}: git ${command.join(" ")}`);
    const [ours, stock] = await this.both((repo) => repo.tryGit(...command));
    const said = `vault said:\n${ours.stderr}${ours.stdout}\nbare repository said:\n${stock.stderr}${stock.stdout}`;
    const context = `${this.world.log.join("\n")}\n\n${said}\n`;
    // --shallow-since can make git list an absent commit as shallow, and fail on that later. It is no oracle then.
    if (stock.stderr.includes("error in object: unshallow")) return { ...ours, context, stockIsStuck: true };
    expect(ours.code === 0, context).toBe(stock.code === 0);
    if (pushing) expect(verdicts(ours.stdout), context).toEqual(verdicts(stock.stdout));
    if (ours.code === 0 && args.includes("fetch") && args.some((arg) => DEPTH_OPTION.test(arg))) {
      // Such a git does not notice the commits that a helper has uncovered, so their tags wait for the next fetch.
      if (!(await gitIsAtLeast(this.ours, "2.44")))
        await this.both((repo) => repo.tryGit(...args.filter((arg) => !DEPTH_OPTION.test(arg))));
    }
    if (pushing || args.includes("fetch") || args.includes("pull")) await this.expectSame(context);
    return { ...ours, context };
  }

  async git(...args) {
    const result = await this.attempt(...args);
    expect(result.code, result.context).toBe(0);
    return result.stdout.trimEnd();
  }

  /** Runs a command that must fail in both, and gives all that was said on the vault's side. */
  async refused(...args) {
    const result = await this.attempt(...args);
    expect(result.code, result.context).not.toBe(0);
    return result.stdout + result.stderr;
  }

  async commit() {
    const name = `change-${this.world.tick()}`;
    const [id, twinId] = await this.both((repo) => repo.commit(name, { [name]: `${name}\n` }));
    expect(id).toBe(twinId);
    this.world.log.push(`${this.ours.dir.split("/").at(-1)}: git commit  # ${id.slice(0, 7)}`);
    return id;
  }

  async commits(count) {
    const ids = [];
    while (ids.length < count) ids.push(await this.commit());
    return ids;
  }

  async expectSame(context) {
    const [ours, stock] = await Promise.all([this.ours, this.stock].map(stateOf));
    expect(ours, context).toEqual(stock);
  }
}

class World {
  log = [];
  #time = 1_700_000_000;

  constructor(user, store, bare, initArgs) {
    Object.assign(this, { user, store, bare, initArgs });
    this.urls = [store.url, `file://${bare.dir}`];
  }

  tick() {
    return ++this.#time;
  }

  async init() {
    const repos = await Promise.all(this.urls.map(() => this.user.init(...this.initArgs)));
    await Promise.all(repos.map((repo, side) => repo.git("remote", "add", "origin", this.urls[side])));
    return new Twin(this, ...repos);
  }

  async clone(...args) {
    const twin = new Twin(this, ...(await Promise.all(this.urls.map((url) => this.user.clone(url, ...args)))));
    this.log.push(`${twin.ours.dir.split("/").at(-1)}: git clone ${args.join(" ")}`);
    await twin.expectSame(this.log.join("\n"));
    return twin;
  }

  /** Both remotes advertise the same. Gives the vault's refs, as { name: id }. */
  async expectSameRefs() {
    const listings = await Promise.all(this.urls.map((url) => this.user.git("ls-remote", "--symref", url)));
    const [ours, stock] = listings.map((listing) => listing.split("\n"));
    expect(ours, this.log.join("\n")).toEqual(stock);
    const refs = ours.map((line) => line.split("\t").reverse());
    return Object.fromEntries(refs.filter(([name]) => /^refs\/[^^]*$/.test(name)));
  }

  /** Both remotes advertise the same, and a fresh clone of the vault is whole. Gives the vault's refs. */
  async verify() {
    const refs = await this.expectSameRefs();
    await (await this.clone("--mirror")).ours.fsck();
    return refs;
  }
}

/** An empty vault and an empty bare repository, whose HEAD is `branch`. */
export async function emptyWorld(box, user, { kind = ANY_KIND, branch = "main", objectFormat = "sha1" } = {}) {
  const initArgs = [`--initial-branch=${branch}`, `--object-format=${objectFormat}`];
  return new World(user, await box.store(kind), await user.init("--bare", ...initArgs), initArgs);
}

/** A world whose first repository, `repo`, has pushed `commits` commits on its one branch. */
export async function startedWorld(box, user, { commits = 1, ...options } = {}) {
  const world = await emptyWorld(box, user, options);
  const repo = await world.init();
  const ids = await repo.commits(commits);
  await repo.git("push", "--set-upstream", "origin", "HEAD");
  return { world, repo, ids };
}
