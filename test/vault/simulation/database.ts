import assert from "node:assert/strict";
import { Readable } from "node:stream";
import { StorageError } from "../../../src/support/errors.js";
import { URIish } from "../../../src/transport/remote/uri.js";
import { WalkRemoteObjectDatabase } from "../../../src/transport/storage/database.js";

export const URI = URIish.parse("dir:///simulated");
const FAULTS = ["crash", "crash after sending", "dropped", "lost reply", "late", "late"];
const NEVER = new Promise(() => {});

/** One process's way to the simulated store. Each request and each reply waits for its turn, and may go wrong. */
export class SimulatedDatabase extends WalkRemoteObjectDatabase {
  #world;
  #job;

  constructor(world, job) {
    super(URI);
    this.#world = world;
    this.#job = job;
  }

  async open(path) {
    const file = await this.readVersioned(path);
    if (!file && path.startsWith("bundle/")) this.#job.missedPart = true;
    return file && Readable.from([file.content]);
  }

  readVersioned(path) {
    return this.#call("read", path, () => this.#world.files.get(path) ?? null);
  }

  writeFile(path, content) {
    if (path.startsWith("bundle/")) this.#world.noteUpload(this.#job, path);
    return this.#call("write", path, () => this.#world.put(this.#job, path, content));
  }

  compareAndSwap(path, expected, content) {
    return this.#call("swap", path, () => {
      if ((this.#world.files.get(path)?.version ?? null) !== expected) return false;
      this.#world.put(this.#job, path, content);
      return true;
    });
  }

  deleteFile(path) {
    assert.equal(this.#job.kind, "gc", "only gc deletes");
    return this.#call("delete", path, () => this.#world.delete(path));
  }

  async *list(folder) {
    const inFolder = () => [...this.#world.files].filter(([path]) => path.startsWith(folder));
    for (const [path, { content, modified }] of await this.#call("list", folder, inFolder))
      yield { path: path.slice(folder.length), size: content.length, modified };
  }

  async #call(verb, path, effect) {
    const [world, job] = [this.#world, this.#job];
    const { dice } = world;
    await world.turn(job);
    if (job.crashed) return NEVER;
    const isCommit = verb === "swap" && path === "../manifest";
    const fault = dice.chance(world.faultRate * (isCommit ? 8 : 1)) ? dice.pick(FAULTS) : "";
    world.trace.push(`${job.name} ${verb} ${path.replace(/-[0-9a-f]{32}/, "")} ${fault}`);

    let answer = null;
    if (fault === "late" || fault === "crash after sending") {
      world.later(() => effect() && isCommit && world.count("commits that landed late"));
    } else if (fault === "" || fault === "lost reply") answer = effect();
    if (fault === "lost reply" && isCommit && answer) world.count("commits whose reply was lost");
    if (fault.startsWith("crash")) {
      world.count("crashes");
      job.crashed = true;
      job.crash();
    }
    await world.turn(job);
    if (job.crashed) return NEVER;
    if (fault === "") return answer;
    // A client that retries meets its own write as a failed condition.
    if (verb === "swap" && fault === "lost reply" && dice.chance(0.5)) return false;
    throw new StorageError("UNREACHABLE", "The simulated network failed.");
  }
}
