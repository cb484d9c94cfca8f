import { PassThrough } from "node:stream";
import { GitError } from "../../support/errors.js";
import { joinLines } from "../../support/text.js";
import type { Repository } from "../repository.js";
import type { ObjectType } from "./object-info.js";
import { LOCAL_ONLY } from "./objects.js";

/** Where an object leads, trees and blobs aside. */
export interface Links {
  readonly type: ObjectType;
  /** A commit's parents, or a tag's object. */
  readonly targets: readonly string[];
}

/** Reads commits and tags through one git process, which also finds objects that arrive meanwhile. */
export class LinkReader implements AsyncDisposable {
  readonly #input = new PassThrough();
  readonly #output: AsyncIterator<Buffer>;
  #buffered: Buffer = Buffer.alloc(0);

  constructor(repository: Repository) {
    const output = repository.stream(["cat-file", "--batch"], { input: this.#input, env: LOCAL_ONLY });
    this.#output = output[Symbol.asyncIterator]();
  }

  /** Missing objects are left out of the answer. */
  async read(ids: readonly string[]): Promise<Map<string, Links>> {
    this.#input.write(joinLines(ids));
    const found = new Map<string, Links>();
    for (const id of ids) {
      const [, type, size] = (await this.#readLine()).split(" ");
      if (size === undefined) continue;
      const isLinked = type === "commit" || type === "tag";
      const body = await this.#readBytes(Number(size) + 1, isLinked);
      const [headers = ""] = body.toString("latin1").split("\n\n", 1);
      const targets = Array.from(
        headers.matchAll(/^(?:parent|object) ([0-9a-f]{40,64})$/gm),
        (match) => match[1] ?? "",
      );
      found.set(id, { type: type as ObjectType, targets });
    }
    return found;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#input.end();
    await this.#output.return?.();
  }

  async #readLine(): Promise<string> {
    while (!this.#buffered.includes("\n")) this.#buffered = Buffer.concat([this.#buffered, await this.#next()]);
    return (await this.#readBytes(this.#buffered.indexOf("\n") + 1, true)).toString().trimEnd();
  }

  /** Without `keep` the bytes are only passed over: a tag may name a huge blob. */
  async #readBytes(length: number, keep: boolean): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for (let left = length; left > 0; ) {
      if (this.#buffered.length === 0) this.#buffered = await this.#next();
      const piece = this.#buffered.subarray(0, left);
      this.#buffered = this.#buffered.subarray(piece.length);
      left -= piece.length;
      if (keep) pieces.push(piece);
    }
    return Buffer.concat(pieces);
  }

  async #next(): Promise<Buffer> {
    const next = await this.#output.next();
    if (next.done) throw new GitError("GIT_FAILED", "git cat-file ended before it had answered.");
    return next.value;
  }
}
