import { open } from "node:fs/promises";
import { BundleFetchConnection } from "../bundle/connection.js";
import { cannotPush } from "../bundle/transport.js";
import type { Repository } from "../git/repository.js";
import { messageOf, TransportError } from "../support/errors.js";
import type { TransportOptions } from "../transport/options.js";
import { TransportProtocol } from "../transport/protocol.js";
import { createRemoteContext, type RemoteContext } from "../transport/remote/context.js";
import type { URIish } from "../transport/remote/uri.js";
import { Transport } from "../transport/transport.js";
import { localPathOf } from "./local-path.js";

/** `bundle:///path`: always a bundle, whatever lies there. */
export class BundleFileProtocol extends TransportProtocol {
  getName(): string {
    return "Git bundle file";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["bundle"]);
  }

  async open(
    uri: URIish,
    local?: Repository | null,
    remoteName?: string,
    options: TransportOptions = {},
  ): Promise<Transport> {
    const context = await createRemoteContext(uri, local ?? null, remoteName, options);
    return new BundleFileTransport(context, localPathOf(context));
  }
}

export class BundleFileTransport extends Transport {
  readonly #settings: RemoteContext["settings"];
  readonly #path: string;

  constructor(context: RemoteContext, path: string) {
    super(context.local, context.uri, context.options);
    this.#settings = context.settings;
    this.#path = path;
  }

  async openFetch(): Promise<BundleFetchConnection> {
    const missing = (reason: string, cause?: unknown): TransportError =>
      new TransportError("NO_REMOTE_REPOSITORY", `No bundle can be read at ${this.uri} (${reason}). Check the path.`, {
        cause,
      });
    const file = await open(this.#path).catch((cause: unknown) => Promise.reject(missing(messageOf(cause), cause)));
    if ((await file.stat()).isDirectory()) {
      await file.close();
      throw missing("it is a folder");
    }
    return BundleFetchConnection.open(this.local, file.createReadStream(), { ...this.#settings, ...this.options });
  }

  async openPush(): Promise<never> {
    throw cannotPush(this.uri);
  }
}
