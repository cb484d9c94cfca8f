import type { Repository } from "../git/repository.js";
import type { ByteSource } from "../support/bytes.js";
import { NotSupportedError, UsageError } from "../support/errors.js";
import type { TransportOptions } from "../transport/options.js";
import type { URIish } from "../transport/remote/uri.js";
import { Transport } from "../transport/transport.js";
import { BundleFetchConnection } from "./connection.js";
import { adopt, SourceReader } from "./source.js";

/** Fetches from a bundle that arrives as bytes or as a stream, once. It owns the stream. */
export class TransportBundleStream extends Transport {
  #source: ByteSource | undefined;

  /** @param uri names the bundle in messages and in `FETCH_HEAD` */
  constructor(local: Repository | null, uri: URIish, source: ByteSource, options?: TransportOptions) {
    super(local, uri, options);
    this.#source = adopt(source);
  }

  async openFetch(): Promise<BundleFetchConnection> {
    const source = this.#source;
    if (!source) throw new UsageError("INVALID_STATE", "A bundle's stream can be read only once. Open it again.");
    this.#source = undefined;
    return BundleFetchConnection.open(this.local, source, this.options);
  }

  async openPush(): Promise<never> {
    throw cannotPush(this.uri);
  }

  override async close(): Promise<void> {
    await super.close();
    const unused = this.#source;
    this.#source = undefined;
    if (unused) await new SourceReader(unused).close();
  }
}

export function cannotPush(uri: URIish): NotSupportedError {
  return new NotSupportedError(
    "NOT_SUPPORTED",
    `${uri} is a bundle, which takes no push. Write one with BundleWriter.`,
  );
}
