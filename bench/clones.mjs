// Clones as CI makes them, beside stock git, while a real history is pushed commit by commit.
import { readdir, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { bytes, median, medians, printTable } from "./report.mjs";
import { copyRepo, generateRepo, importCommits, writerFor } from "./repos.mjs";

const SAMPLES_OF_REPLAY = 10;
const TOPIC_COMMITS = 3;

const sum = (values) => values.reduce((total, value) => total + value, 0);
const sentTo = (requests, kind) =>
  sum(requests.filter(({ path }) => path.includes(`/objects/${kind}/`)).map(({ up }) => up));

/** One history, in a vault and in a bare repository that stock git serves. */
class Remotes {
  constructor(lab, source, writer, url) {
    Object.assign(this, { lab, source, writer, url });
  }

  /** Gives the measurement, with the bytes that went into each kind of file. */
  async push(id, branch = "main", ...settings) {
    const { box, measure } = this.lab;
    await this.source.git("update-ref", `refs/heads/${branch}`, id);
    const args = [...settings, "push", "--quiet", "origin", `${id}:refs/heads/${branch}`];
    const { result, requests } = await box.proxy.meter(() => measure(this.writer, "git", args));
    return { ...result, snapshots: sentTo(requests, "snapshot"), bundles: sentTo(requests, "bundle") };
  }

  /** A branch of a few small commits on `from`, made in both repositories. */
  async pushTopic(name, from) {
    const commits = Array.from({ length: TOPIC_COMMITS }, (_, index) => ({
      ref: `refs/heads/${name}`,
      from: index === 0 ? from : undefined,
      files: { [`${name}-${index}.txt`]: `${name} ${index}\n` },
    }));
    await importCommits(this.source, commits);
    await this.writer.git("fetch", "--quiet", this.source.dir, `${name}:${name}`);
    return this.push(await this.source.rev(name), name);
  }

  /** Runs `git ARGS` against each in turn. git's bytes are those of the pack that it stores. */
  async compare(rounds, argsFor) {
    const { box, user, measure } = this.lab;
    const samples = { ours: [], git: [] };
    for (let round = 0; round < rounds; round++) {
      for (const [side, url] of Object.entries({ ours: this.url, git: `file://${this.source.dir}` })) {
        const folder = box.path("clone");
        const sample = await measure(user, "git", await argsFor(url, folder));
        if (side === "git") sample.down = await packBytes(folder);
        samples[side].push(sample);
        await rm(folder, { recursive: true });
      }
    }
    return { ours: medians(samples.ours), git: medians(samples.git) };
  }

  clone(rounds, ...args) {
    return this.compare(rounds, (url, folder) => ["clone", "--quiet", ...args, url, folder]);
  }

  fetchById(id) {
    return this.compare(1, async (url, folder) => {
      await this.lab.user.git("init", "--quiet", folder);
      return ["-C", folder, "-c", "fetch.unpackLimit=1", "fetch", "--quiet", "--no-tags", "--depth=1", url, id];
    });
  }
}

async function packBytes(clone) {
  const folder = join(clone, ".git/objects/pack");
  const packs = (await readdir(folder)).filter((name) => name.endsWith(".pack"));
  return sum(await Promise.all(packs.map(async (name) => (await stat(join(folder, name))).size)));
}

const overGit = ({ ours, git }) => ours.down / git.down;
const worstOf = (results) => results.toSorted((left, right) => overGit(right) - overGit(left))[0];

function row(operation, result) {
  const { ours, git } = result;
  const times = [ours.seconds.toFixed(2), git.seconds.toFixed(2), (ours.seconds / git.seconds).toFixed(2)];
  return [operation, ...times, ours.requests, bytes(ours.down), bytes(git.down), overGit(result).toFixed(2)];
}

/** Pushes to new vaults, with and without snapshots in turn. The last one has them. */
async function firstPushes(lab, source, start, rounds) {
  const samples = { false: [], true: [] };
  let remotes;
  for (let round = 0; round < rounds; round++) {
    for (const snapshots of [false, true]) {
      if (remotes) await rm(remotes.writer.dir, { recursive: true });
      const { url } = await lab.box.store("s3");
      remotes = new Remotes(lab, source, await writerFor(lab.user, source, url), url);
      samples[snapshots].push(await remotes.push(start, "main", "-c", `packhorse.snapshots=${snapshots}`));
    }
  }
  return { remotes, without: medians(samples.false), first: medians(samples.true) };
}

export async function clones(lab, { repo, rounds, replay }) {
  const source = await (repo ? copyRepo(lab.user, repo) : generateRepo(lab.user, { commits: 4000, bytes: 12_000 }));
  await source.git("config", "uploadpack.allowAnySHA1InWant", "true");
  const line = await source.git("rev-list", "--first-parent", "--reverse", `--max-count=${replay + 1}`, "main");
  const [start, ...steps] = line.split("\n");
  const merges = await source.git("rev-list", "--count", "--first-parent", "--merges", `${start}..main`);
  const { remotes, first, without } = await firstPushes(lab, source, start, rounds);
  const rows = [row("depth 1 after the first push", await remotes.clone(rounds, "--depth=1"))];

  const [pushes, clonesMeanwhile, byId] = [[], [], []];
  const sampled = steps.filter((_, index) => (steps.length - 1 - index) % Math.ceil(replay / SAMPLES_OF_REPLAY) === 0);
  for (const id of steps) {
    pushes.push(await remotes.push(id));
    if (sampled.includes(id)) clonesMeanwhile.push(await remotes.clone(1, "--depth=1"));
  }
  for (const id of sampled) byId.push(await remotes.fetchById(id));
  rows.push(row("depth 1 during the replay, the worst", worstOf(clonesMeanwhile)));
  rows.push(row("fetch by id of an earlier tip, the worst", worstOf(byId)));
  await remotes.pushTopic("topic", `${start}~5`);
  rows.push(row("depth 1 of a topic branch", await remotes.clone(1, "--depth=1", "--branch=topic")));
  const straight = await remotes.pushTopic("straight", steps.at(-1));

  const collected = await lab.measure(remotes.writer, "git", ["packhorse", "gc", "origin", "--expire=now"]);
  const stored = JSON.parse(await remotes.writer.git("packhorse", "status", "origin", "--json"));
  rows.push(row("depth 1 after gc", await remotes.clone(rounds, "--depth=1")));
  rows.push(row("full, with trustIndex", await remotes.clone(rounds, "-c", "packhorse.trustIndex=true")));

  const columns = ["Seconds", "git's", "Over git", "Requests", "Received", "git's", "Over git"];
  printTable(`Clones; ${steps.length} pushes, ${merges} of them merges`, ["Clone", ...columns], rows);
  const totalOf = (field) => sum(pushes.map((push) => push[field]));
  const typical = Object.fromEntries(Object.keys(first).map((key) => [key, median(pushes.map((push) => push[key]))]));
  const pushRow = (name, { seconds, requests, up, bundles, snapshots }) => [
    name,
    seconds.toFixed(2),
    requests,
    ...[up, bundles, snapshots].map(bytes),
  ];
  printTable(
    "Pushes",
    ["Push", "Seconds", "Requests", "Sent", "In bundles", "In snapshots"],
    [
      pushRow("the first, with snapshots=false", without),
      pushRow("the first", first),
      pushRow("the replay's median", typical),
      pushRow("the whole replay", Object.fromEntries(Object.keys(first).map((key) => [key, totalOf(key)]))),
      pushRow(`${TOPIC_COMMITS} commits on the last tip`, straight),
    ],
  );
  const { snapshotBytes = 0, packIndexBytes = 0 } = stored.caches ?? {};
  console.log(
    `\ngc took ${collected.seconds.toFixed(1)} s, and left ${bytes(stored.bytes)}: ${bytes(snapshotBytes)} of that in ` +
      `snapshots, and ${bytes(packIndexBytes)} in the pack index.`,
  );
}
