import { open } from "node:fs/promises";
import { resolve } from "node:path";
import { BundleFetchConnection } from "../bundle/connection.js";
import { cannotPush } from "../bundle/transport.js";
import { messageOf, TransportError, UsageError } from "../support/errors.js";
import { expandHome } from "../support/paths.js";
import { TransportProtocol } from "../transport/protocol.js";
import { baseFolderOf, createRemoteContext, type RemoteContext } from "../transport/remote/context.js";
import { Transport } from "../transport/transport.js";

/** `bundle:///path`: always a bundle, whatever lies there. */
export class BundleFileProtocol extends TransportProtocol {
  getName(): string {
    return "Git bundle file";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["bundle"]);
  }

  async open(...args: Parameters<TransportProtocol["open"]>): Promise<Transport> {
    const context = await createRemoteContext(...args);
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

/** The absolute path that a URL names, so that it can never be read as an option. */
export function localPathOf({ uri, local, env }: RemoteContext): string {
  if (uri.path.includes("\0")) throw new UsageError("INVALID_URI", "The URL is not valid: its path holds a NUL.");
  return resolve(baseFolderOf(local), expandHome(uri.path, env.HOME));
}
