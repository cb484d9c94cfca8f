import type { Repository } from "../git/repository.js";
import { NotSupportedError, UsageError } from "../support/errors.js";
import { findFieldProblem, type TransportProtocol } from "./protocol.js";
import { URIish } from "./remote/uri.js";

// Declared here, since a registry holds protocols and those take the options.
declare module "./options.js" {
  interface TransportOptions {
    /** Where to look for the protocol, in place of the default registry. */
    readonly registry?: ProtocolRegistry;
  }
}

/** An ordered list of protocols. The newest that takes a URL wins. */
export class ProtocolRegistry {
  #protocols: readonly TransportProtocol[];

  /** @param protocols in look-up order, for instance `Transport.getTransportProtocols()` */
  constructor(protocols: Iterable<TransportProtocol> = []) {
    this.#protocols = [...protocols];
  }

  /** Puts a protocol first, and keeps it until it is unregistered. */
  register(protocol: TransportProtocol): void {
    this.#protocols = [protocol, ...this.#protocols];
  }

  /** Drops every entry of this protocol; an unknown one is no error. */
  unregister(protocol: TransportProtocol): void {
    this.#protocols = this.#protocols.filter((entry) => entry !== protocol);
  }

  /** A snapshot, in look-up order. */
  getTransportProtocols(): readonly TransportProtocol[] {
    return Object.freeze([...this.#protocols]);
  }

  /** The first protocol that takes `uri`. Throws `INVALID_URI` if only its scheme is known, else `UNSUPPORTED_PROTOCOL`. */
  find(uri: URIish, local?: Repository | null, remoteName?: string): TransportProtocol {
    const taker = this.#protocols.find((protocol) => protocol.canHandle(uri, local, remoteName));
    if (taker) return taker;
    const shown = URIish.forDisplay(uri);
    const near = this.#protocols.find((protocol) => protocol.getSchemes().has(uri.scheme ?? ""));
    if (near) {
      const cause = findFieldProblem(near, uri);
      const message = `${shown} is not a valid URL for ${near.getName()}${cause ? `: ${cause}` : ""}. Write ${near.getUrlForm()}`;
      throw new UsageError("INVALID_URI", message);
    }
    // git's prompt for a passphrase shows this form.
    const advice =
      uri.scheme === "packhorse"
        ? "Write packhorse:: with two colons, and then a path or a git host's URL."
        : "Check the URL, or add a plug-in: git config packhorse.plugin, or Transport.register.";
    throw new NotSupportedError("UNSUPPORTED_PROTOCOL", `No protocol handles ${shown}. ${advice}`);
  }
}

/** The registry that `Transport`'s static methods use. */
export const defaultRegistry: ProtocolRegistry = new ProtocolRegistry();
