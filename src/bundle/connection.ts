import { messageFormOf } from "../crypto/armor.js";
import { fsckOptions } from "../git/objects/fsck-settings.js";
import { withObjectFormat } from "../git/objects/objects.js";
import { isFetched } from "../git/objects/partial-clone.js";
import { Quarantine } from "../git/objects/quarantine.js";
import { type Repository, requireLocal } from "../git/repository.js";
import type { ByteSource } from "../support/bytes.js";
import { BundleError, hasCode, messageOf, NotSupportedError } from "../support/errors.js";
import { meterBytes, metered, relayGitProgress } from "../support/progress.js";
import { FetchConnection, type FetchObjectsOptions, isDeepening } from "../transport/fetch/connection.js";
import type { TransportOptions } from "../transport/options.js";
import { INHERIT, PERFORM } from "../transport/symbols.js";
import { type BundleHeader, malformed, readHeader } from "./header.js";
import { SourceReader } from "./source.js";

/** Fetches from one bundle, plain or encrypted. Whatever is wanted, the whole pack is stored. */
export class BundleFetchConnection extends FetchConnection {
  readonly #local: Repository | null;
  readonly #header: BundleHeader;
  readonly #source: SourceReader;

  private constructor(local: Repository | null, header: BundleHeader, source: SourceReader) {
    super(Array.from(header.refs, ([name, objectId]) => ({ name, objectId })));
    this.#local = local;
    this.#header = header;
    this.#source = source;
  }

  /**
   * Reads the bundle's header; an encrypted bundle is first decrypted and checked whole. The connection owns `source`
   * from here on.
   */
  static async open(
    local: Repository | null,
    source: ByteSource,
    options: TransportOptions = {},
  ): Promise<BundleFetchConnection> {
    const { signal, monitor } = options;
    let reader = new SourceReader(source, options.timeout);
    try {
      const form = messageFormOf(await peekOpening(reader, signal));
      if (form !== null) {
        const { decryptBundle } = await import("./encryption.js");
        const message = metered(reader.rest(signal), meterBytes(monitor, "Decrypting bundle"));
        const plain = await decryptBundle(local, message, { ...options, armored: form === "armored" });
        await reader.close();
        reader = new SourceReader(plain);
      }
      const connection = new BundleFetchConnection(local, await readHeader(reader, signal), reader);
      connection[INHERIT]({ signal, monitor });
      return connection;
    } catch (error) {
      await reader.close();
      throw error;
    }
  }

  /** The commits that the repository must have already. */
  getPrerequisites(): string[] {
    return [...this.#header.prerequisites];
  }

  /** @internal For layouts, which put several bundles into one quarantine and see to prerequisites themselves. */
  unpackInto(quarantine: Quarantine, index?: Buffer): Promise<void> {
    return this[PERFORM]({}, () => quarantine.addPack(this.#source.rest(), index));
  }

  override async close(): Promise<void> {
    await super.close();
    await this.#source.close();
  }

  protected async fetchObjects(
    _want: readonly string[],
    _have: readonly string[],
    options: FetchObjectsOptions,
  ): Promise<void> {
    const { signal, monitor } = options;
    if (isDeepening(options)) {
      throw new NotSupportedError("NOT_SUPPORTED", "A bundle's history cannot be cut. Fetch it without a depth.");
    }
    const local = (await withObjectFormat(requireLocal(this.#local), this.#header.objectFormat)).with({ signal });
    const checks = await fsckOptions(local, await local.getConfig(), (text) => monitor?.warning?.(text));
    await using quarantine = await Quarantine.create(local, { ...checks, onProgress: relayGitProgress(monitor) });
    await this.#requirePrerequisites(quarantine);
    await quarantine
      .addPack(metered(this.#source.rest(signal), meterBytes(monitor, "Receiving bundle")))
      .catch((cause: unknown) => {
        throw hasCode(cause, "GIT_FAILED") ? malformed(`its pack was refused (${messageOf(cause)})`, cause) : cause;
      });
    this.addPackLocks(await quarantine.promote(this.getPackLockMessage()));
  }

  async #requirePrerequisites(quarantine: Quarantine): Promise<void> {
    const needed = this.getPrerequisites();
    const present = await quarantine.findPresent(needed);
    const missing = needed.filter((id) => !present.has(id));
    if (missing.length === 0 && (await isFetched(quarantine.repository, needed))) return;
    const [what, ids] = missing.length > 0 ? ["commits", missing] : ["the history of commits", needed];
    throw new BundleError(
      "MISSING_PREREQUISITES",
      `The bundle builds on ${what} that this repository lacks: ${ids.join(", ")}. Fetch them first.`,
    );
  }
}

/** Only armor takes more bytes to recognize than a bundle does, so other garbage is not waited for. */
async function peekOpening(reader: SourceReader, signal: AbortSignal | undefined): Promise<Buffer> {
  const start = await reader.peek(16, signal);
  return /^\s*(?:-|$)/.test(start.toString("utf8", 0, 16)) ? reader.peek(64, signal) : start;
}
