import { mkdir, readdir, readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { ObjectFormat } from "../../git/names.js";
import { loosePathOf } from "../../git/objects/loose-objects.js";
import { type GitOptions, NO_USER_CONFIG, runGit, streamGit, withoutRepository } from "../../git/run.js";
import { writeGitDirectory } from "../../git/temporary/git-dir-files.js";
import { type ByteSource, chunksOf, collect } from "../../support/bytes.js";
import { UsageError } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import { joinLines, splitLines } from "../../support/text.js";

export const TIP_REF = "refs/tip";

/** The host learns nothing from a commit but its tree. */
const SIGNATURE = "packhorse <packhorse@vault.invalid> 946684800 +0000";
const MESSAGE = "Update the vault";

/** These overrule the user's and the system's. */
const PRIVATE_SETTINGS: readonly string[] = [
  // Parts are encrypted or compressed already.
  "[core]\ncompression = 0\nlooseCompression = 0\nbigFileThreshold = 512m\nfsmonitor = false",
  // Nothing here is needed after a crash.
  "[core]\nfsync = none",
  "[pack]\ncompression = 0\nuseSparse = false",
  "[fetch]\nunpackLimit = 1\nfsckObjects = false\nwriteCommitGraph = false\nnegotiationAlgorithm = default",
  "[push]\nnegotiate = false\npushOption =",
  "[transfer]\nadvertiseSID = false",
  "[gc]\nauto = 0",
  "[maintenance]\nauto = false",
];

interface TreeEntry {
  readonly mode: string;
  readonly id: string;
}

/** By path. */
export type Tree = ReadonlyMap<string, TreeEntry>;

export interface Blob {
  readonly repository: PrivateRepository;
  readonly id: string;
  readonly size: number;
}

/**
 * A temporary bare repository for the host's branch. It has one commit with its trees, and only some blobs. Just the
 * commands that fetch are told that it is a partial clone, so no other goes to the host for a blob that is missing.
 */
export class PrivateRepository {
  readonly path: string;
  readonly objectFormat: ObjectFormat;
  readonly #env: Environment;
  readonly #copies = new Map<string, Blob>();
  #blobs: Promise<Map<string, number>> | undefined;

  private constructor(path: string, objectFormat: ObjectFormat, env: Environment) {
    this.path = path;
    this.objectFormat = objectFormat;
    this.#env = { ...withoutRepository(env), ...NO_USER_CONFIG, GIT_DIR: path };
  }

  static async create(parent: string, objectFormat: ObjectFormat, env: Environment): Promise<PrivateRepository> {
    const path = join(parent, objectFormat);
    await rm(path, { recursive: true, force: true });
    await writeGitDirectory(path, { objectFormat, settings: PRIVATE_SETTINGS });
    // The search for deltas among parts finds none, and would take longer than the upload.
    await mkdir(join(path, "info"));
    await writeFile(join(path, "info", "attributes"), "objects/*/* -delta\n");
    return new PrivateRepository(path, objectFormat, env);
  }

  /** The sizes of the blobs that are here, by id. */
  listBlobs(): Promise<ReadonlyMap<string, number>> {
    const list = async (): Promise<Map<string, number>> => {
      const lines = splitLines(await this.#git(["cat-file", "--batch-all-objects", "--unordered", "--batch-check"]));
      const blobs = lines.map((line) => line.split(" ")).filter(([, type]) => type === "blob");
      return new Map(blobs.map(([id = "", , size]) => [id, Number(size)]));
    };
    this.#blobs ??= list();
    return this.#blobs;
  }

  /** Runs something that may add packs. */
  async changing<T>(work: () => Promise<T>): Promise<T> {
    const before = await this.listPackFiles();
    try {
      return await work();
    } finally {
      const after = await this.listPackFiles().catch(() => []);
      if (after.join() !== before.join()) this.#blobs = undefined;
    }
  }

  readBlob(id: string, signal?: AbortSignal): AsyncIterable<Buffer> {
    return this.#stream(["cat-file", "blob", id], { signal });
  }

  async writeBlob(content: ByteSource, signal?: AbortSignal): Promise<Blob> {
    let size = 0;
    async function* counted(): AsyncGenerator<Buffer> {
      for await (const chunk of chunksOf(content)) {
        size += chunk.length;
        yield chunk;
      }
    }
    const id = await this.#git(["hash-object", "-w", "--no-filters", "--stdin"], { input: counted(), signal });
    (await this.#blobs)?.set(id, size);
    return { repository: this, id, size };
  }

  /** Takes over a blob that was written before the host's hash function was known. */
  async copyBlob(blob: Blob, signal?: AbortSignal): Promise<Blob> {
    if (blob.repository === this) return blob;
    const copy = this.#copies.get(blob.id) ?? (await this.writeBlob(blob.repository.readBlob(blob.id), signal));
    this.#copies.set(blob.id, copy);
    return copy;
  }

  async readTree(commit: string): Promise<Tree> {
    const lines = (await this.#git(["ls-tree", "-r", "-z", commit])).split("\0").slice(0, -1);
    return new Map(
      lines.map((line) => {
        const [, mode = "", id = "", path = ""] = /^(\d+) \w+ (\w+)\t(.*)$/s.exec(line) ?? [];
        return [path, { mode, id }];
      }),
    );
  }

  /** The tree's blobs need not be here. */
  async writeCommit(tree: Tree, parent: string | null): Promise<string> {
    await rm(join(this.path, "index"), { force: true });
    const entries = Array.from(tree, ([path, { mode, id }]) => `${mode} ${id}\t${path}\0`);
    await this.#git(["update-index", "-z", "--index-info"], { input: entries.join("") });
    const treeId = await this.#git(["write-tree", "--missing-ok"]);
    // git passes over a name that it forbids, and lets a file push out a folder of its name.
    if ((await this.readTree(treeId)).size !== tree.size)
      throw new UsageError("INVALID_ARGUMENT", "A git branch cannot hold a file named .git, or named as a folder is.");
    const headers = [`tree ${treeId}`, ...(parent ? [`parent ${parent}`] : []), `author ${SIGNATURE}`];
    const input = joinLines([...headers, `committer ${SIGNATURE}`, "", MESSAGE]);
    return this.#git(["hash-object", "-w", "-t", "commit", "--stdin"], { input });
  }

  /** Says which commit a fetch or a push may take for granted, with all its files. */
  async setTip(commit: string | null): Promise<void> {
    for (const file of [TIP_REF, "shallow"].map((name) => join(this.path, name)))
      await (commit ? writeFile(file, `${commit}\n`) : rm(file, { force: true }));
  }

  async readTip(): Promise<string> {
    return (await readFile(join(this.path, TIP_REF), "latin1")).trim();
  }

  /** A pack of one commit, its trees and these blobs. */
  async exportPack(commit: string, blobs: readonly string[]): Promise<Buffer> {
    await this.setTip(commit);
    const skeleton = await this.#git(["rev-list", "--objects", "--no-object-names", "--filter=blob:none", commit]);
    const input = joinLines([skeleton, ...blobs]);
    return collect(this.#stream(["pack-objects", "--stdout", "--quiet", "--window=0"], { input }));
  }

  /** As a promisor pack, so that a fetch does not miss the blobs that its trees name. */
  async importPack(pack: Buffer): Promise<void> {
    await this.changing(() => this.#git(["index-pack", "--stdin", "--promisor"], { input: pack }));
  }

  /** The names of the files in `objects/pack`. */
  listPackFiles(): Promise<string[]> {
    return readdir(join(this.path, "objects", "pack"));
  }

  removePackFiles(names: readonly string[]): Promise<void> {
    return this.#remove(names.map((name) => join("pack", name)));
  }

  /** For blobs from {@link writeBlob}. */
  removeLooseBlobs(ids: readonly string[]): Promise<void> {
    return this.#remove(ids.map(loosePathOf));
  }

  async #remove(paths: readonly string[]): Promise<void> {
    try {
      for (const path of paths) await rm(join(this.path, "objects", path), { force: true });
    } finally {
      this.#blobs = undefined;
    }
  }

  async #git(args: readonly string[], options?: GitOptions): Promise<string> {
    return (await runGit({ cwd: this.path, env: this.#env }, args, options)).stdout.replace(/\n$/, "");
  }

  #stream(args: readonly string[], options?: GitOptions): AsyncIterable<Buffer> {
    return streamGit({ cwd: this.path, env: this.#env }, args, options);
  }
}
