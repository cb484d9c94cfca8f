import { withObjectFormat } from "../git/objects.js";
import { fsckFlags } from "../git/packs.js";
import { Quarantine } from "../git/quarantine.js";
import type { Repository } from "../git/repository.js";
import { type ByteSource, chunksOf } from "../support/bytes.js";
import { FetchConnection, type FetchObjectsOptions } from "../transport/fetch-connection.js";
import { relayGitProgress } from "../transport/progress.js";
import { requireLocal } from "../transport/transport.js";
import { BundleError, type BundleHeader, readHeader } from "./header.js";

/** Fetches from one bundle. Whatever is wanted, the whole pack is stored. */
export class BundleFetchConnection extends FetchConnection {
  readonly #local: Repository | null;
  readonly #header: BundleHeader;
  readonly #chunks: AsyncGenerator<Buffer>;
  readonly #rest: Buffer;

  private constructor(local: Repository | null, header: BundleHeader, rest: Buffer, chunks: AsyncGenerator<Buffer>) {
    super(Array.from(header.refs, ([name, objectId]) => ({ name, objectId })));
    this.#local = local;
    this.#header = header;
    this.#rest = rest;
    this.#chunks = chunks;
  }

  /** Reads the bundle's header. The connection owns `source` from here on. */
  static async open(local: Repository | null, source: ByteSource): Promise<BundleFetchConnection> {
    const chunks = chunksOf(source);
    try {
      const { header, rest } = await readHeader(chunks);
      return new BundleFetchConnection(local, header, rest, chunks);
    } catch (error) {
      await chunks.return(undefined);
      throw error;
    }
  }

  /** The commits that the repository must have already. */
  getPrerequisites(): string[] {
    return [...this.#header.prerequisites];
  }

  /** @internal For layouts, which put several bundles into one quarantine and see to prerequisites themselves. */
  async unpackInto(quarantine: Quarantine): Promise<void> {
    this.markUsed();
    await quarantine.addPack(this.#pack());
  }

  override async close(): Promise<void> {
    await super.close();
    await this.#chunks.return(undefined);
  }

  protected async fetchObjects(
    _want: readonly string[],
    _have: readonly string[],
    options: FetchObjectsOptions,
  ): Promise<void> {
    const local = (await withObjectFormat(requireLocal(this.#local), this.#header.objectFormat)).with({
      signal: options.signal,
    });
    const flags = fsckFlags(await local.getConfig());
    await using quarantine = await Quarantine.create(local, { flags, onProgress: relayGitProgress(options.monitor) });
    const needed = this.getPrerequisites();
    const present = await quarantine.findPresent(needed);
    const missing = needed.filter((id) => !present.has(id));
    if (missing.length > 0 || !(await quarantine.isWhole(needed))) {
      const ids = (missing.length > 0 ? missing : needed).join(", ");
      throw new BundleError(
        "MISSING_PREREQUISITES",
        `The bundle builds on commits that this repository lacks: ${ids}. Fetch them first.`,
      );
    }
    await quarantine.addPack(this.#pack());
    this.addPackLocks(await quarantine.promote(this.getPackLockMessage()));
  }

  async *#pack(): AsyncGenerator<Buffer> {
    yield this.#rest;
    yield* this.#chunks;
  }
}
