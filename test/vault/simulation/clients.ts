// Clones that push, fetch, merge and collect through the product's own code.
import assert from "node:assert/strict";
import { downloadHistory } from "../../../src/layouts/vault/files/bundle/download.js";
import { mergeRun } from "../../../src/layouts/vault/files/bundle/merge.js";
import { LfsUpload, storeLfsFiles } from "../../../src/layouts/vault/files/lfs/upload.js";
import { bundlesOf } from "../../../src/layouts/vault/manifest/manifest.js";
import { pushToVault } from "../../../src/layouts/vault/push.js";
import { makeExpiryTest } from "../../../src/layouts/vault/upkeep/expiry.js";
import { collectGarbage } from "../../../src/layouts/vault/upkeep/gc.js";
import { Vault } from "../../../src/layouts/vault/vault.js";
import { transientRecord } from "../../../src/transport/remote/records.js";
import { SimulatedDatabase, URI } from "./database.js";
import { ModelRepository } from "./model-git.js";
import { DAY, World } from "./world.js";

const BRANCHES = ["main", "a", "b", "c", "x", "x/y"].map((name) => `refs/heads/${name}`);
const KINDS = ["push", "push", "push", "push", "push", "fetch", "fetch", "clone", "gc", "gc", "merge", "protect"];
const KINDS_WITH_LFS = ["push", "push", "push", "push", "push", "push", "fetch", "gc", "gc", "gc", "merge", "lfsPush"];

class Client {
  memory = transientRecord();
  /** The ids of the LFS files that it has. */
  files = new Set();

  constructor(world, name) {
    this.world = world;
    this.name = name;
    this.repo = new ModelRepository(world.graph);
  }

  /** One command, in a process of its own. */
  async run(kind, options) {
    const { world } = this;
    const speed = world.dice.pick([1, 1, 4, 0.2]);
    const job = { kind, name: `${this.name} ${kind}`, speed, updates: [], landed: new Set(), attempts: 1, uploads: 0 };
    Object.assign(job, { lacking: [], warnings: [] });
    world.jobs.push(job);
    world.lfs.watch(job);
    const crash = new Promise((resolve) => {
      job.crash = resolve;
    });
    const detail = (text) => {
      if (text.startsWith("Merged")) world.count("merges after a push");
      if (!text.endsWith("trying again")) return;
      job.attempts++;
      world.count(`races lost by ${kind}`);
    };
    const context = {
      uri: URI,
      settings: { gpg: false },
      memory: this.memory,
      database: new SimulatedDatabase(world, job),
      signal: new AbortController().signal,
      monitor: { detail, warning: (text) => job.warnings.push(text) },
      warnings: new Set(),
    };
    const vault = new Vault(context, { pause: async () => world.turn(job) });
    const work = async () => {
      const snapshot = await vault.read();
      if (snapshot || kind === "push" || kind === "lfsPush") await this[kind](job, vault, snapshot, options);
      job.succeeded = true;
    };
    await Promise.race([crash, work().catch((error) => Object.assign(job, { error }))]);
    job.ended = true;
    return job;
  }

  async push(job, vault, snapshot, { plainly } = {}) {
    const { dice } = this.world;
    const shown = new Map(snapshot?.manifest.refs.map((ref) => [ref.name, ref.id]));
    const names = new Set([dice.pick(BRANCHES.slice(0, plainly ? 4 : 6))]);
    if (dice.chance(0.25)) names.add(dice.pick(BRANCHES));
    job.atomic = dice.chance(0.3);
    job.updates = [...names]
      .map((name) => this.#update(name, shown.get(name) ?? null, plainly))
      .filter((update) => update.newObjectId !== update.oldObjectId);
    await pushToVault(vault, snapshot, this.repo, job.updates, { atomic: job.atomic, lfs: this.#pusher(job) });
  }

  /** Release 0.1.0 has none, and git-lfs's hook does not always run. */
  #pusher(job) {
    const { dice, graph, jobs, lfs, usesLfs } = this.world;
    const duringGc = jobs.some(({ kind, ended }) => kind === "gc" && !ended);
    if (usesLfs && dice.chance(duringGc ? 0.4 : 0.2)) return undefined;
    job.localFiles = new Set(this.files);
    const tips = dice.chance(0.3) ? job.updates.flatMap((update) => update.newObjectId ?? []) : [];
    job.promised = [...graph.filesOf(tips).values()].filter(({ oid }) => this.files.has(oid));
    return { source: lfs.sourceOf(job.localFiles), promised: job.promised, findBypass: async () => null };
  }

  /** `git lfs push`: files without refs. */
  async lfsPush(job, vault, snapshot) {
    const { lfs } = this.world;
    const pointers = [lfs.choose(), lfs.choose()];
    for (const { oid } of pointers) this.files.add(oid);
    job.promised = pointers;
    await storeLfsFiles(vault, snapshot, "sha1", new LfsUpload(vault, lfs.sourceOf(this.files)), pointers);
    assert(
      pointers.every(({ oid }) => job.seenFiles.has(oid)),
      "git lfs push succeeded for a file that was never stored",
    );
    this.world.count("files pushed without refs");
  }

  #commit(parents) {
    const { dice, lfs, usesLfs } = this.world;
    const pointers = Array.from({ length: usesLfs ? dice.below(3) : 0 }, () => lfs.choose());
    for (const { oid } of pointers) if (dice.chance(0.9)) this.files.add(oid);
    return this.repo.commit(parents, pointers);
  }

  #update(remoteName, oldObjectId, plainly) {
    const { dice, graph } = this.world;
    const local = [...this.repo.objects];
    let newObjectId = null;
    if (plainly || !oldObjectId || dice.chance(0.75)) {
      newObjectId = this.repo.objects.has(oldObjectId) && dice.chance(0.7) ? oldObjectId : dice.pick(local);
      const commits = newObjectId && !plainly ? dice.below(4) : 1 + dice.below(2);
      for (let made = 0; made < commits; made++)
        newObjectId = this.#commit([newObjectId, dice.chance(0.1) && dice.pick(local)].filter(Boolean));
    }
    const fastForward = !oldObjectId || (newObjectId !== null && graph.reach([newObjectId]).has(oldObjectId));
    return { remoteName, oldObjectId, newObjectId, force: true, fastForward, status: "NOT_ATTEMPTED" };
  }

  async fetch(job, vault, { manifest }) {
    const refs = job.kind === "clone" ? manifest.refs : manifest.refs.filter(() => this.world.dice.chance(0.7));
    job.want = refs.map((ref) => ref.id);
    job.shownState = manifest.sequence;
    await this.repo.withScratch(async (quarantine) => {
      await downloadHistory(vault, manifest, job.want, quarantine);
      assert(await quarantine.isWhole(job.want), "a fetch is not whole");
      this.repo.objects = this.world.graph.reach([...this.repo.objects, ...job.want]);
    });
    if (job.missedPart) this.world.count("fetches that outlived a deleted part");
  }

  clone(job, vault, snapshot) {
    this.repo = new ModelRepository(this.world.graph);
    return this.fetch(job, vault, snapshot);
  }

  async gc(job, vault, { manifest }) {
    const { dice, graph, lfs } = this.world;
    const skew = dice.pick([0, 0, 50 * DAY, -50 * DAY]);
    const options = { expire: dice.pick(["now", "now", 0, undefined]) };
    job.hasExpired = (time) => makeExpiryTest(options, Date.now() + skew)(time);
    const heads = [...manifest.refs, ...manifest.displaced.filter(({ time }) => !job.hasExpired(time))];
    const reached = graph.filesOf(graph.reach(heads.map(({ id }) => id)));
    const expired = job.hasExpired(Date.now() / 1000) ? [...lfs.held] : [];
    job.unreachedFiles = new Set(expired.filter((oid) => !reached.has(oid)));
    job.revivedFiles = new Map();
    const workspace = { local: this.repo, blank: new ModelRepository(graph) };
    const result = await collectGarbage(vault, workspace, options, () => Date.now() + skew);
    if (result.rewritten) this.world.count("rewrites by gc");
    if (result.racingBundles > 0) this.world.count("gcs that kept racing bundles");
  }

  /** Pushes merge only long runs. This merges any, to make merges common. */
  async merge(_job, vault, { manifest }) {
    const { dice } = this.world;
    const bundles = bundlesOf(manifest);
    const start = dice.below(bundles.length - 1);
    const run = bundles.slice(start, start + 2 + dice.below(6));
    if (run.length < 2) return;
    this.world.count((await mergeRun(vault, manifest, this.repo, run)) ? "merges of any run" : "merges abandoned");
  }

  async protect(_job, vault, snapshot) {
    const name = this.world.dice.pick(BRANCHES);
    await vault.commit(snapshot, async (current) => ({ ...current, protected: [name] }));
  }
}

/** What a job told its user must be true, also after every late write has landed. */
function judge(world, job) {
  const { error } = job;
  assert(job.ended, `${job.name} hangs`);
  const expected = [
    ...(job.faultless ? [] : ["UNREACHABLE", "OUTCOME_UNKNOWN", "REMOTE_BUSY"]),
    ...(job.want?.some((id) => world.droppedAt.get(id) > job.shownState) ? ["REMOTE_REF_NOT_FOUND"] : []),
    // A merge gives up on what gc has deleted; after a push, that goes unreported.
    ...(job.kind === "merge" ? ["PART_MISSING"] : []),
  ];
  if (error && !expected.includes(error.code)) throw new Error(`${job.name} failed: ${error.stack}`);
  for (const warning of job.warnings) assert.doesNotMatch(warning, /cannot be read/, `${job.name} saw damage`);
  if (job.succeeded && job.lacking.length > 0) {
    const named = (oid) => job.warnings.some((text) => text.includes(oid));
    assert(job.lacking.every(named), `${job.name} did not name an LFS file that it lacked`);
    world.count("pushes that lacked a file");
  }
  if (job.atomic) assert([0, job.updates.length].includes(job.landed.size), "half of an atomic push landed");
  if (job.crashed || error?.code === "OUTCOME_UNKNOWN") return;
  for (const update of job.updates) {
    const acknowledged = Boolean(job.succeeded) && update.status === "OK";
    assert.equal(job.landed.has(update), acknowledged, `${job.name} was told ${error?.code ?? update.status}`);
    world.count(acknowledged ? "updates acknowledged" : "updates refused");
    if (update.message?.includes("exists; cannot create")) world.count("clashes of x and x/y");
  }
}

/** Runs the schedule that `seed` stands for, and gives its trace. It throws if a promise was broken. */
export async function simulate(seed, counters = {}) {
  const world = new World(seed, counters);
  const { dice } = world;
  world.usesLfs = dice.chance(0.5);
  const kinds = world.usesLfs ? KINDS_WITH_LFS : KINDS;
  const clients = Array.from({ length: 2 + dice.below(4) }, (_, index) => new Client(world, `clone ${index}`));
  for (let left = dice.pick(world.usesLfs ? [0, 2, 4, 6] : [0, 2, 4, 6, 17]); left > 0; left--) {
    const client = dice.pick(clients);
    if (dice.chance(0.4)) await client.run("fetch");
    await client.run("push", { plainly: true });
    if (world.usesLfs && dice.chance(0.2)) await client.run("lfsPush");
  }

  world.racing = true;
  world.faultRate = dice.pick([0, 0.01, 0.04]);
  for (const client of clients) {
    (async () => {
      for (let left = 2 + dice.below(4); left > 0; left--) await client.run(dice.pick(kinds));
    })();
  }
  await world.scheduler.runToEnd();

  // Whatever happened, the next push and a fresh clone need no manual step.
  Object.assign(world, { racing: false, faultRate: 0 });
  (await clients[0].run("push", { plainly: true })).faultless = true;
  (await new Client(world, "newcomer").run("clone")).faultless = true;
  for (const job of world.jobs) world.check(() => judge(world, job));
  const [cause] = world.violations;
  if (cause) throw new Error(`Seed ${seed}: ${cause.message}\n${world.trace.slice(-60).join("\n")}`, { cause });
  return world.trace;
}
