// The model of a vault's Git LFS files, which every commit and deletion is checked against.
import assert from "node:assert/strict";
import { partPath, partPathsOf } from "../../../src/layouts/vault/files/parts.js";
import { bundlesOf } from "../../../src/layouts/vault/manifest/manifest.js";
import { sha256 } from "../../../src/support/bytes.js";

export class LfsModel {
  /** The ids of the files that the listed indexes name. */
  held = new Set();
  /** The parts of the listed packs. */
  parts = new Set();
  #pointers = [];
  #contents = new Map();
  #packs = [];
  #dropped = new Set();
  #world;

  constructor(world) {
    this.#world = world;
  }

  /** Often a file that exists already. In a race, that is mostly one which gc is about to drop, or has dropped. */
  choose() {
    const { dice, graph, refs, racing } = this.#world;
    const reached = racing && dice.chance(0.7) ? graph.filesOf(graph.reach(refs.values())) : new Map();
    const old = this.#pointers.filter(({ oid }) => !reached.has(oid));
    if (old.length > 0 && dice.chance(racing ? 0.6 : 0.2)) return dice.pick(old);
    const content = Buffer.from(`file ${this.#pointers.length}`);
    const pointer = { oid: sha256(content), size: content.length };
    this.#contents.set(pointer.oid, content);
    this.#pointers.push(pointer);
    return pointer;
  }

  /** A clone's own LFS store. */
  sourceOf(oids) {
    return { open: async ({ oid }) => (oids.has(oid) ? this.#contents.get(oid) : null) };
  }

  /** @param commits those in the listed bundles: `stored` now, of which `arrived` were not there before */
  judgeCommit(job, previous, next, commits) {
    const [packsBefore, heldBefore] = [this.#packs, this.held];
    this.#readPacks(job, next);
    const reached = this.#world.graph.filesOf(commits.stored);
    const listed = new Set(this.#packs.map(({ id }) => id));
    for (const pack of packsBefore.filter(({ id }) => !listed.has(id))) this.#judgeRemoval(job, pack, reached);
    for (const oid of this.held) if (this.#dropped.delete(oid)) this.#world.count("dropped files that were sent again");
    if (job.kind === "push") this.#judgePush(job, previous, next, commits.arrived);
    else {
      const lost = [...this.#world.graph.filesOf(commits.arrived).keys()].filter((oid) => this.#dropped.has(oid));
      assert.deepEqual(lost, [], "dropped history came back without its LFS files");
    }
    for (const { oid } of job.promised ?? []) assert(this.held.has(oid), "a promised LFS file is not in the commit");
    for (const oid of heldBefore) if (!this.held.has(oid)) this.#dropped.add(oid);
    this.#countRaces(job, reached, commits.arrived);
  }

  /** What a running job may have seen in the vault is noted as it starts and at every commit. */
  watch(job) {
    job.seenFiles = new Set([...(job.seenFiles ?? []), ...this.held]);
  }

  #readPacks(job, manifest) {
    const read = (file) => {
      const part = this.#world.files.get(partPath(file, 0));
      assert(part, "a deleted LFS part was listed");
      return part.content;
    };
    const indexes = manifest.files.filter(({ kind }) => kind === "git-lfs");
    const known = new Set(this.#packs.map(({ id }) => id));
    const byIndex = indexes.map((index) => `${read(index)}`.trim().split("\n").map(JSON.parse));
    for (const packs of byIndex) {
      const added = packs.filter(({ id }) => !known.has(id));
      for (const pack of added) {
        const expected = Buffer.concat(pack.files.map(([oid]) => this.#contents.get(oid)));
        assert(read(pack).equals(expected), "a pack does not hold what its index says");
      }
      if (job.kind !== "gc" && added.length > 0 && added.length < packs.length) this.#world.count("merges of indexes");
    }
    this.#packs = byIndex.flat();
    this.#packs.forEach(read);
    this.parts = new Set(partPathsOf(this.#packs));
    this.held = new Set(this.#packs.flatMap((pack) => pack.files.map(([oid]) => oid)));
  }

  /** All stored history counts, not only refs and displaced heads: a push looks for no pointers in what the vault holds. */
  #judgeRemoval(job, pack, reached) {
    assert.equal(job.kind, "gc", "a pack was dropped, and not by gc");
    assert(job.hasExpired(pack.time), "gc rewrote a pack that was still in its grace");
    const kept = pack.files.filter(([oid]) => reached.has(oid));
    assert(kept.length < pack.files.length, "gc rewrote a pack that holds no dropped file");
    for (const [oid] of kept) assert(this.held.has(oid), "gc dropped an LFS file that stored history reaches");
    this.#world.count(kept.length > 0 ? "packs rewritten by gc" : "packs dropped by gc");
  }

  #judgePush(job, previous, next, arrived) {
    const { graph } = this.#world;
    const bundle = bundlesOf(next).find(({ id }) => !previous.files.some((file) => file.id === id));
    if (!job.localFiles || !bundle) return;
    const inherited = graph.filesOf(graph.reach(bundle.prerequisites));
    for (const oid of graph.filesOf(arrived).keys()) {
      if (inherited.has(oid)) continue;
      if (!this.held.has(oid)) job.lacking.push(oid);
      assert(this.held.has(oid) || !job.localFiles.has(oid), "a push left out an LFS file that it had");
      if (job.droppedMeanwhile?.has(oid)) this.#world.count("pushes whose skipped file was dropped meanwhile");
    }
  }

  #countRaces(job, reached, arrived) {
    const world = this.#world;
    for (const other of world.jobs.filter(({ ended }) => !ended)) {
      other.droppedMeanwhile = new Set([...other.seenFiles].filter((oid) => !this.held.has(oid)));
      this.watch(other);
      if (!other.unreachedFiles || job.kind !== "push") continue;
      const back = [...world.graph.filesOf(arrived).keys()].filter((oid) => other.unreachedFiles.has(oid));
      for (const oid of back) other.revivedFiles.set(oid, job.localFiles ? "a push" : "a push without LFS");
    }
    for (const [oid, by] of job.revivedFiles ?? [])
      if (reached.has(oid) && this.held.has(oid)) world.count(`files that gc kept for ${by}`);
  }
}
