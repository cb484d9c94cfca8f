import type { Repository } from "../git/repository.js";
import { BaseTransport } from "./base-transport.js";
import { openEach, openFirst } from "./open.js";
import type { OpenOptions } from "./options.js";
import type { TransportProtocol } from "./protocol.js";
import { defaultRegistry } from "./registry.js";
import type { URIish } from "./remote/uri.js";

/** A way to one remote. Its static methods find a URL's protocol in a registry, and open it. */
export abstract class Transport extends BaseTransport {
  /** Puts a protocol first in the default registry. */
  static register(protocol: TransportProtocol): void {
    defaultRegistry.register(protocol);
  }

  /** Drops a protocol from the default registry. */
  static unregister(protocol: TransportProtocol): void {
    defaultRegistry.unregister(protocol);
  }

  /** A snapshot of the default registry, in look-up order. */
  static getTransportProtocols(): readonly TransportProtocol[] {
    return defaultRegistry.getTransportProtocols();
  }

  /** Opens a transport to a URL, or to a remote's first URL with that remote's config. It contacts nobody. */
  static async open(local: Repository | null, remote: string | URIish, options: OpenOptions = {}): Promise<Transport> {
    return openFirst(local, remote, options);
  }

  /** Opens a transport to each URL of a remote, in order. */
  static async openAll(
    local: Repository | null,
    remote: string | URIish,
    options: OpenOptions = {},
  ): Promise<Transport[]> {
    return openEach(local, remote, options);
  }
}
