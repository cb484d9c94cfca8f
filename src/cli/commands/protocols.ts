import { storageProtocols } from "../../protocols/storage-protocols.js";
import { withPlugins } from "../../transport/plugins/configured.js";
import { configOf } from "../../transport/remote/context.js";
import { HELPER_PREFIX, helperPrefixFor } from "../../transport/remote/helper-url.js";
import type { CommandSpec, Report } from "./command.js";
import { findLocal } from "./remote.js";

function startOfUrl(scheme: string): string {
  return scheme === HELPER_PREFIX ? `${scheme}HOST:` : `${helperPrefixFor(scheme)}${scheme}://`;
}

export const protocols: CommandSpec = {
  name: "protocols",
  operands: "",
  summary: "list the kinds of URL that work",
  description:
    "List the built-in protocols and those of the plug-ins that packhorse.plugin names, in look-up order, each " +
    "with how its URLs start for git.",
  examples: ["protocols"],
  async run(): Promise<Report> {
    const registry = await withPlugins(storageProtocols(), await configOf(await findLocal()), process.env);
    const found = registry.getTransportProtocols().map((protocol) => {
      const schemes = [...protocol.getSchemes()];
      return { name: protocol.getName(), schemes, urls: schemes.map(startOfUrl) };
    });
    const width = Math.max(...found.map(({ name }) => name.length));
    const lines = found.map(({ name, urls }) => `${name.padEnd(width)}  ${urls.join("  ")}`);
    return { data: { protocols: found }, lines };
  },
};
