// The store, and the model that every change to it is checked against.
import assert from "node:assert/strict";
import { vi } from "vitest";
import { partPath, sequenceOfPart } from "../../../src/layouts/vault/files/parts.js";
import { decodeManifest } from "../../../src/layouts/vault/manifest/codec.js";
import { bundlesOf, emptyManifest } from "../../../src/layouts/vault/manifest/manifest.js";
import { LfsModel } from "./lfs.js";
import { CommitGraph, ModelRepository } from "./model-git.js";
import { Dice, Scheduler } from "./scheduler.js";

export const DAY = 86_400_000;
const refsOf = (manifest) => new Map(manifest.refs.map(({ name, id }) => [name, id]));

export class World {
  files = new Map();
  graph = new CommitGraph();
  lfs = new LfsModel(this);
  manifest = emptyManifest("sha1");
  /** The refs as the pushes that landed have left them. */
  refs = new Map();
  /** The commits in the listed bundles, and the state at which each was last dropped from them. */
  stored = new Set();
  droppedAt = new Map();
  jobs = [];
  trace = [];
  violations = [];
  faultRate = 0;
  usesLfs = false;
  /** Until then, steps run at once: it makes a past quickly. */
  racing = false;
  #writes = 0;

  constructor(seed, counters) {
    this.dice = new Dice(seed);
    this.scheduler = new Scheduler(this.dice);
    this.counters = counters;
    vi.setSystemTime(1000 * DAY);
  }

  count(event) {
    this.counters[event] = (this.counters[event] ?? 0) + 1;
  }

  turn(job) {
    // Now and then a process sleeps through much of what the others do.
    return this.racing && this.scheduler.turn(this.dice.chance(0.06) ? 0.02 : job.speed);
  }

  later(effect) {
    this.scheduler.turn(this.dice.pick([1, 0.2, 0.02])).then(effect);
  }

  noteUpload(job, path) {
    if (
      job.kind === "push" &&
      job.uploadedAt < this.manifest.floor &&
      job.attempts === job.uploads + 1 &&
      !job.landed.size
    )
      this.count("uploads repeated below the floor");
    job.uploadedAt = sequenceOfPart(path);
    job.uploads++;
  }

  put(job, path, content) {
    vi.setSystemTime(Date.now() + (this.dice.chance(0.02) ? 20 * DAY : 1000));
    this.files.set(path, { content, version: String(++this.#writes), modified: new Date() });
    if (path === "../manifest") this.check(() => this.#judgeCommit(job, decodeManifest(content).manifest));
  }

  delete(path) {
    this.files.delete(path);
    const isListed = this.lfs.parts.has(path) || this.manifest.files.some((file) => partPath(file, 0) === path);
    this.check(() => assert(!isListed, "a listed part was deleted"));
  }

  /** Keeps a failure out of reach of the code under test, which might catch it. */
  check(assertions) {
    try {
      assertions();
    } catch (error) {
      this.violations.push(error);
    }
  }

  #judgeCommit(job, next) {
    const previous = this.manifest;
    this.manifest = next;
    this.trace.push(`${job.name} commits state ${next.sequence}`);
    assert.equal(next.sequence, previous.sequence + 1);
    assert(next.floor >= previous.floor, "the floor fell");
    this.#applyUpdates(job, previous, next);
    assert.deepEqual(refsOf(next), this.refs, "the refs are not what the pushes made them");
    for (const name of this.refs.keys())
      assert(![...this.refs.keys()].some((other) => other.startsWith(`${name}/`)), `${name} is also a folder`);

    const stored = this.#readAllBundles();
    const promised = [...next.refs, ...next.displaced].map((ref) => ref.id);
    assert(this.graph.isWhole(promised, stored), "the remote is not whole");
    if (job.kind !== "gc") {
      assert(this.graph.isWhole(this.stored, stored), "history was dropped, and not by gc");
      assert.deepEqual(next.displaced.slice(0, previous.displaced.length), previous.displaced);
    }
    for (const id of this.stored) if (!stored.has(id)) this.droppedAt.set(id, next.sequence);
    const arrived = [...stored].filter((id) => !this.stored.has(id));
    this.stored = stored;
    this.lfs.judgeCommit(job, previous, next, { stored, arrived });
  }

  #applyUpdates(job, previous, next) {
    const after = refsOf(next);
    for (const update of job.updates) {
      const { remoteName: name, oldObjectId, newObjectId, fastForward } = update;
      const before = this.refs.get(name) ?? null;
      if ((after.get(name) ?? null) === before || (after.get(name) ?? null) !== newObjectId) continue;
      assert.equal(before, oldObjectId, `${name} was overwritten unseen`);
      assert(!job.landed.has(update), "an update was made twice");
      job.landed.add(update);
      if (!fastForward) {
        assert(!previous.protected.includes(name), `${name} is protected`);
        assert(
          next.displaced.some((head) => head.id === before),
          "a displaced head was not recorded",
        );
      }
      if (newObjectId) this.refs.set(name, newObjectId);
      else this.refs.delete(name);
    }
  }

  /** As recovery does it: every listed bundle, in order. */
  #readAllBundles() {
    const reader = new ModelRepository(this.graph);
    for (const bundle of bundlesOf(this.manifest)) {
      const part = this.files.get(partPath(bundle, 0));
      assert(part, "a deleted part was listed");
      reader.addBundle(part.content);
      assert(this.graph.isWhole(bundle.tips, reader.objects), "a bundle's tip is not whole");
      if (!bundle.inner) continue;
      this.count("bundles with inner ids");
      assert(this.graph.isWhole(bundle.inner, this.graph.reach(bundle.tips)), "an inner id is not below a tip");
    }
    return reader.objects;
  }
}
