import type { Repository } from "../git/repository.js";
import { throwIfAborted, UsageError } from "../support/errors.js";
import { BaseTransport } from "./base-transport.js";
import type { OpenOptions } from "./options.js";
import type { TransportProtocol } from "./protocol.js";
import { defaultRegistry } from "./registry.js";
import { NO_REMOTE_CONFIG, type RemoteConfig, resolveRemote } from "./remote/config.js";
import { baseFolderOf, configOf, environmentOf } from "./remote/context.js";
import { HELPER_PREFIX, unwrapHelperUrl } from "./remote/helper-url.js";
import { URIish, withUserShown } from "./remote/uri.js";
import { PUSH_THROUGH } from "./symbols.js";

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
    const addresses = await findAddresses(local, remote, options);
    const { config } = addresses;
    const [url] = addresses[options.operation ?? "FETCH"];
    const [pushUrl] = options.operation ? [] : addresses.PUSH;
    if (url === undefined) {
      throw new UsageError(
        "INVALID_SETTING",
        `The remote ${config.name} has only a pushurl. Set remote.${config.name}.url, or pass operation: "PUSH".`,
      );
    }
    const transport = await openOne(local, url, config, options);
    if (pushUrl !== undefined && pushUrl !== url)
      transport[PUSH_THROUGH](() => openOne(local, pushUrl, config, options));
    return transport;
  }

  /** Opens a transport to each URL of a remote, in order. */
  static async openAll(
    local: Repository | null,
    remote: string | URIish,
    options: OpenOptions = {},
  ): Promise<Transport[]> {
    const addresses = await findAddresses(local, remote, options);
    const transports: Transport[] = [];
    try {
      for (const url of addresses[options.operation ?? "FETCH"]) {
        transports.push(await openOne(local, url, addresses.config, options));
      }
    } catch (error) {
      await Promise.allSettled(transports.map((transport) => transport.close()));
      throw error;
    }
    return transports;
  }
}

interface Addresses {
  readonly config: RemoteConfig;
  readonly FETCH: readonly (string | URIish)[];
  readonly PUSH: readonly (string | URIish)[];
}

async function findAddresses(
  local: Repository | null,
  remote: string | URIish,
  options: OpenOptions,
): Promise<Addresses> {
  throwIfAborted(options.signal);
  checkOpenArguments("Transport.open", local, remote);
  if (typeof remote !== "string") return { config: NO_REMOTE_CONFIG, FETCH: [remote], PUSH: [remote] };
  return resolveRemote(await configOf(local, options), remote);
}

async function openOne(
  local: Repository | null,
  url: string | URIish,
  config: RemoteConfig,
  options: OpenOptions,
): Promise<Transport> {
  const text = typeof url === "string" ? url : url.toPrivateString();
  const uri = text.startsWith(HELPER_PREFIX)
    ? unwrapHelperUrl(text, baseFolderOf(local), environmentOf(local, options).HOME)
    : typeof url === "string"
      ? URIish.parse(url)
      : withUserShown(url);
  const protocol = (options.registry ?? defaultRegistry).find(uri, local, config.name);
  const transport = await protocol.open(uri, local, config.name, options);
  transport.applyConfig(config);
  return transport;
}

export function checkOpenArguments(method: string, local: unknown, remote: unknown): void {
  // By shape, since a plug-in may bring its own copy of this package.
  const isAddress = typeof remote === "string" ? remote !== "" : "toPrivateString" in Object(remote);
  if (isAddress && local !== undefined && typeof local !== "string") return;
  throw new UsageError(
    "INVALID_ARGUMENT",
    `${method} takes a Repository or null, then a name, a URL as text or a URIish.`,
  );
}
