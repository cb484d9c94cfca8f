import type { GitConfig } from "../git/config.js";
import { storageProtocols } from "../protocols/storage-protocols.js";
import { loadPlugins } from "../transport/plugins/configured.js";
import { ProtocolRegistry } from "../transport/registry.js";

/** The protocols that the commands reach storage through: the built-in ones, and the plug-ins that git config names. */
export async function commandRegistry(config: GitConfig): Promise<ProtocolRegistry> {
  const registry = new ProtocolRegistry(storageProtocols());
  await loadPlugins(config, registry, process.env);
  return registry;
}
