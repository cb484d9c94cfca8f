import assert from "node:assert/strict";
import { join } from "node:path";
import { listRefs } from "../git/refs/refs.js";
import { createTemporaryFolder, type TemporaryFolder } from "../git/temporary/folder.js";
import { Repository, Transport, type TransportOptions, type URIish } from "../index.js";
import { allFinished } from "../support/async.js";
import { randomId } from "../support/bytes.js";

/**
 * What a transport may declare that it lacks: pushing at all, deleting refs, atomic pushes, keeping racing pushes
 * apart, advertising HEAD, and fetching to a depth.
 */
export type TransportCapability = "push" | "delete" | "atomic" | "raceSafety" | "head" | "shallow";

/** The transport under test. */
export interface TransportTarget {
  /**
   * Gives the URL of a new remote. It is empty, and the suite pushes to it; but a target that lacks `push` must fill it
   * with the refs of `source`, whose HEAD names `refs/heads/main`.
   */
  createRemote(source: Repository): Promise<string | URIish>;
  /** Gives a well-formed URL at which there is no repository. */
  missingRemote(): Promise<string | URIish>;
  /** For every `Transport.open`: a `registry`, a `keyring` or `gpg: false`, and so on. `env` is git's too. */
  readonly options?: TransportOptions;
  readonly lacks?: readonly TransportCapability[];
}

export const ALL_REFS = "+refs/*:refs/*";
const SIGNATURE = "Check <check@example.com> 1700000000 +0000";

/** One check's world: a source repository with `main`, `topic` and the annotated tag `v1`, and a remote with the same. */
export class Bench implements AsyncDisposable {
  readonly target: TransportTarget;
  source!: Repository;
  url!: string | URIish;
  readonly #folder: TemporaryFolder;
  readonly #transports: Transport[] = [];
  #count = 0;

  private constructor(target: TransportTarget, folder: TemporaryFolder) {
    this.target = target;
    this.#folder = folder;
  }

  static async create(target: TransportTarget): Promise<Bench> {
    const bench = new Bench(target, await createTemporaryFolder(target.options?.env ?? process.env));
    try {
      await bench.#fill();
      return bench;
    } catch (error) {
      await bench[Symbol.asyncDispose]();
      throw error;
    }
  }

  newRepository(): Promise<Repository> {
    const options = { bare: true, initialBranch: "main", objectFormat: "sha1", env: this.target.options?.env } as const;
    return Repository.init(join(this.#folder.path, `${this.#count++}.git`), options);
  }

  async open(local: Repository | null, url: string | URIish = this.url): Promise<Transport> {
    const transport = await Transport.open(local, url, this.target.options);
    this.#transports.push(transport);
    return transport;
  }

  async clone(): Promise<Repository> {
    const repository = await this.newRepository();
    await (await this.open(repository)).fetch([ALL_REFS]);
    return repository;
  }

  /** The remote's ids by name, without HEAD. */
  async remoteRefs(): Promise<Record<string, string>> {
    await using connection = await (await this.open(await this.newRepository())).openFetch();
    return Object.fromEntries(
      connection.getRefs().flatMap((ref) => (ref.name === "HEAD" ? [] : [[ref.name, ref.objectId]])),
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await allFinished(this.#transports.map((transport) => transport.close())).finally(
      this.#folder[Symbol.asyncDispose],
    );
  }

  async #fill(): Promise<void> {
    const source = await this.newRepository();
    const tag = `tag v1\nfrom :1\ntagger ${SIGNATURE}\ndata 0\n`;
    const history = [commitText("main", 1), commitText("main", 2, ":1"), commitText("topic", 3, ":1"), tag];
    await git(source, ["fast-import", "--quiet"], history.join(""));
    this.source = source;
    this.url = await this.target.createRemote(source);
    if (this.target.lacks?.includes("push")) return;
    const { ok, updates } = await (await this.open(source)).push([ALL_REFS]);
    assert.ok(ok, `The first push was rejected: ${JSON.stringify(updates)}`);
  }
}

export async function git(repository: Repository, args: readonly string[], input?: string): Promise<string> {
  return (await repository.run(args, { input })).stdout.trim();
}

/** Points a branch at a new commit with one new file. */
export function commit(repository: Repository, branch: string, parent?: string): Promise<string> {
  const input = `${commitText(branch, 1, parent && `${parent}^0`)}get-mark :1\n`;
  return git(repository, ["fast-import", "--quiet", "--force"], input);
}

function commitText(branch: string, mark: number, parent?: string): string {
  const head = `commit refs/heads/${branch}\nmark :${mark}\ncommitter ${SIGNATURE}\ndata 0\n`;
  return `${head}${parent ? `from ${parent}\n` : ""}M 100644 inline file\ndata 32\n${randomId()}\n\n`;
}

export async function refsOf(repository: Repository): Promise<Record<string, string>> {
  return Object.fromEntries((await listRefs(repository)).map((ref) => [ref.name, ref.objectId]));
}
