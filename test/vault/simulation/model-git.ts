// git, reduced to commits, their parents and their LFS pointers. A repository is a set of ids, and a bundle is JSON.
import assert from "node:assert/strict";
import { collect } from "../../../src/support/bytes.js";

export class CommitGraph {
  parents = new Map();
  #pointers = new Map();

  add(parents, pointers) {
    const id = String(this.parents.size + 1).padStart(40, "0");
    this.parents.set(id, parents);
    this.#pointers.set(id, pointers);
    return id;
  }

  /** The pointers in just these commits, by their files' ids. */
  filesOf(commits) {
    const files = new Map();
    for (const id of commits) for (const pointer of this.#pointers.get(id)) files.set(pointer.oid, pointer);
    return files;
  }

  /** `ids` and all their ancestors. */
  reach(ids) {
    const reached = new Set(ids);
    for (const id of reached) for (const parent of this.parents.get(id)) reached.add(parent);
    return reached;
  }

  isWhole(ids, objects) {
    return [...this.reach(ids)].every((id) => objects.has(id));
  }
}

/** Implements the vault's History and Scratch, and is as strict as git about what is missing. */
export class ModelRepository {
  objectFormat = "sha1";

  constructor(graph, objects = []) {
    this.graph = graph;
    this.objects = new Set(objects);
  }

  commit(parents, pointers) {
    const id = this.graph.add(parents, pointers);
    this.objects.add(id);
    return id;
  }

  async currentBranch() {
    return "refs/heads/main";
  }

  /** Far too little for snapshots. */
  async measureObjects() {
    return this.objects.size;
  }

  async findDescendants(commits, tips) {
    const here = tips.filter((tip) => this.objects.has(tip));
    return new Map(commits.map((id) => [id, new Set(here.filter((tip) => this.graph.reach([tip]).has(id)))]));
  }

  withScratch(work) {
    return work(new ModelRepository(this.graph, this.objects));
  }

  async plan(asked, held) {
    const fresh = [...asked].filter(([, id]) => !held.has(id));
    const direct = [...asked.values()].filter((id) => held.has(id));
    const excluded = fresh.length > 0 ? [...held].filter((id) => this.objects.has(id)) : [];
    const commits = this.#between(new Map(fresh).values(), excluded);
    const boundary = [...commits].flatMap((id) => this.graph.parents.get(id)).filter((id) => !commits.has(id));
    return {
      tips: new Map(fresh.filter(([, id]) => commits.has(id))),
      prerequisites: [...new Set(boundary)],
      basis: [...direct, ...excluded],
      holes: [],
      cutTips: [],
    };
  }

  /** git may give more. This gives the least that the vault may count on. */
  async findLfsPointers(include, exclude) {
    const excluded = this.graph.reach(exclude);
    const known = this.graph.filesOf(excluded);
    return [...this.graph.filesOf(this.#between(include, excluded)).values()].filter(({ oid }) => !known.has(oid));
  }

  async *pack({ tips, prerequisites }) {
    yield Buffer.from(JSON.stringify({ prerequisites, commits: [...this.#between(tips.values(), prerequisites)] }));
  }

  async unpack(bundle) {
    this.addBundle(await collect(bundle));
  }

  addBundle(bytes) {
    const { prerequisites, commits } = JSON.parse(bytes);
    assert(
      prerequisites.every((id) => this.objects.has(id)),
      "a bundle's prerequisite is missing",
    );
    for (const id of commits) this.objects.add(id);
  }

  async findPresent(ids) {
    return new Set([...ids].filter((id) => this.objects.has(id)));
  }

  async isWhole(ids) {
    return this.graph.isWhole(ids, this.objects);
  }

  async filterReachable(commits, from) {
    const reached = this.#between(from, []);
    return [...commits].filter((id) => reached.has(id));
  }

  #between(tips, excluded) {
    const known = this.graph.reach(excluded);
    const commits = [...this.graph.reach(tips)].filter((id) => !known.has(id));
    assert(
      commits.every((id) => this.objects.has(id)),
      "git was asked for a commit that it lacks",
    );
    return new Set(commits);
  }
}
