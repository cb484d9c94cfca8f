// A cloned repository must never get to run code, so nothing here is looked up from the current folder.
import { delimiter, dirname, isAbsolute, join } from "node:path";
import type { GitConfig } from "../../git/config.js";
import { PluginError, UsageError } from "../../support/errors.js";
import { expandHome } from "../../support/paths.js";
import type { Environment } from "../../support/process.js";
import { printable } from "../../support/text.js";
import type { TransportProtocol } from "../protocol.js";
import { ProtocolRegistry } from "../registry.js";

/** A package's name, or a file inside it. No part may start with a dot. */
const PACKAGE_PATH = /^@?\w[\w.-]*(?:\/\w[\w.-]*)*$/;

/** A registry of `protocols`, and before them those of each plug-in that `packhorse.plugin` names. The last one named wins. */
export async function withPlugins(
  protocols: Iterable<TransportProtocol>,
  config: GitConfig,
  env: Environment,
): Promise<ProtocolRegistry> {
  const registry = new ProtocolRegistry(protocols);
  const values = config.getAll("packhorse.plugin").map((value) => value.trim());
  // As with git's own lists, an empty value drops those before it.
  for (const name of values.slice(values.lastIndexOf("") + 1)) {
    const { registerOnce } = await import("./discovery.js");
    registerOnce(registry, await loadPlugin(name, env));
  }
  return registry;
}

async function loadPlugin(name: string, env: Environment): Promise<TransportProtocol[]> {
  const { loadProtocols, moduleFolders } = await import("./discovery.js");
  const path = expandHome(name, env.HOME);
  if (!isAbsolute(path) && !PACKAGE_PATH.test(name)) {
    throw new UsageError(
      "INVALID_SETTING",
      `git config packhorse.plugin must be a package's name or an absolute path, not ${printable(name)}.`,
    );
  }
  const folders = [...moduleFolders(), ...globalFolders(env)];
  for (const candidate of isAbsolute(path) ? [path] : folders.map((folder) => join(folder, name))) {
    const protocols = await loadProtocols(candidate);
    if (protocols) return protocols;
  }
  throw new PluginError(
    "PLUGIN_NOT_FOUND",
    `The plug-in ${printable(name)} was not found. Install it beside git-packhorse or with npm install --global, ` +
      "or correct git config packhorse.plugin.",
  );
}

function globalFolders(env: Environment): string[] {
  const prefixes = [env.npm_config_prefix, env.NPM_CONFIG_PREFIX, dirname(dirname(process.execPath)), "/usr/local"];
  const ofPrefixes = prefixes.flatMap((prefix) => (prefix ? [join(prefix, "lib", "node_modules")] : []));
  return [...ofPrefixes, ...(env.NODE_PATH?.split(delimiter) ?? [])].filter((folder) => isAbsolute(folder));
}
