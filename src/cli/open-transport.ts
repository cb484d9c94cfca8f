import type { GitConfig } from "../git/config.js";
import type { Repository } from "../git/repository.js";
import { storageProtocols } from "../protocols/storage-protocols.js";
import type { OperationOptions } from "../transport/options.js";
import { withPlugins } from "../transport/plugins/configured.js";
import { remoteNameOf } from "../transport/remote/config.js";
import type { URIish } from "../transport/remote/uri.js";
import type { Transport } from "../transport/transport.js";

/** The repository that a command runs in, if any, and git's settings there. */
export interface Surroundings {
  readonly local: Repository | null;
  readonly config: GitConfig;
}

/** Opens one URL of a remote, with the plug-ins that git config names. */
export async function openTransport(
  { local, config }: Surroundings,
  remote: string,
  uri: URIish,
  { signal, monitor }: OperationOptions,
): Promise<Transport> {
  const remoteName = remoteNameOf(config, remote);
  const registry = await withPlugins(storageProtocols(), config, process.env);
  return registry.find(uri, local, remoteName).open(uri, local, remoteName, { signal, monitor, registry });
}
