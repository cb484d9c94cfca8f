// From a remote's name or URL to its store, the way that git and the remote helpers would get there.
import { existsSync } from "node:fs";
import type { GitConfig } from "../git/config.js";
import type { Repository } from "../git/repository.js";
import { type StoreContext, warn } from "../layouts/shared/context.js";
import { isStorageTransport, type StorageTransport } from "../protocols/storage.js";
import { NotSupportedError, throwIfAborted, UsageError } from "../support/errors.js";
import type { Environment } from "../support/process.js";
import { printable } from "../support/text.js";
import type { TransportOptions } from "../transport/options.js";
import { withPlugins } from "../transport/plugins/configured.js";
import { defaultRegistry, type ProtocolRegistry } from "../transport/registry.js";
import { remoteNameOf, resolveUrls } from "../transport/remote/config.js";
import { baseFolderOf, configOf, environmentOf } from "../transport/remote/context.js";
import { gitUrlOf, HELPER_PREFIX, isHelperUrl, unwrapHelperUrl } from "../transport/remote/helper-url.js";
import { URIish } from "../transport/remote/uri.js";

/** Options of `Upkeep.open`, `Upkeep.migrate` and `Upkeep.doctor`. */
export interface UpkeepOptions extends TransportOptions {
  /** Also loads the plug-ins that git config names in `packhorse.plugin`, as the commands do. This runs their code. */
  readonly plugins?: boolean;
}

const GIT_SCHEME = /^(?:ssh|git\+ssh|ssh\+git|git|https?|ftps?|file)$/i;

export async function registryFor(
  config: GitConfig,
  env: Environment,
  options: UpkeepOptions,
): Promise<ProtocolRegistry> {
  const { registry = defaultRegistry, plugins } = options;
  return plugins ? withPlugins(registry.getTransportProtocols(), config, env) : registry;
}

/** It contacts nobody. Unlike `Transport.open`, it takes a plain path for a vault's folder. The caller closes it. */
export async function openStorage(
  local: Repository | null,
  remote: string | URIish,
  options: UpkeepOptions,
): Promise<{ transport: StorageTransport; name: string | undefined }> {
  throwIfAborted(options.signal);
  const [config, env] = [await configOf(local, options), environmentOf(local, options)];
  const { url, name } = typeof remote === "string" ? lookUp(local, config, remote) : { url: remote.toPrivateString() };
  if (!url.startsWith(HELPER_PREFIX)) {
    const plain = URIish.parse(url);
    const isFolder = plain.scheme === null && plain.host === null;
    if (isFolder ? name !== undefined : GIT_SCHEME.test(plain.scheme ?? "ssh")) throw notStorage(plain);
  }
  const uri = unwrapHelperUrl(url, baseFolderOf(name === undefined ? null : local), env.HOME);
  const registry = await registryFor(config, env, options);
  const transport = await registry.find(uri, local, name).open(uri, local, name, { ...options, registry });
  if (isStorageTransport(transport)) return { transport, name };
  await transport.close();
  throw notStorage(uri);
}

function lookUp(local: Repository | null, config: GitConfig, remote: string): { url: string; name?: string } {
  const [name, [url]] = [remoteNameOf(config, remote), resolveUrls(config, remote).FETCH];
  if (url !== undefined && (name !== undefined || /[/:]/.test(remote) || existsSync(remote))) return { url, name };
  throw new UsageError(
    "INVALID_ARGUMENT",
    `There is no remote named "${printable(remote)}"${local ? "" : ", and this is not a git repository"}. ` +
      "Give a name that git remote lists, or a URL.",
  );
}

/** Each is a vault with members and history of its own: one who is removed here would go on reading there. */
export function warnOfOtherPushUrls(context: StoreContext): void {
  const { config, env, local, remoteName, uri } = context;
  if (remoteName === undefined) return;
  const placeOf = (url: URIish): string => `${url.with({ user: null })}`.replace(/\/+$/, "");
  for (const url of resolveUrls(config, remoteName).PUSH.filter(isHelperUrl)) {
    const other = unwrapHelperUrl(url, baseFolderOf(local), env.HOME);
    if (placeOf(other) === placeOf(uri)) continue;
    warn(
      context,
      `${remoteName} also pushes to ${gitUrlOf(other)}, which this command leaves alone. Run it with that URL too.`,
    );
  }
}

function notStorage(uri: URIish): NotSupportedError {
  return new NotSupportedError(
    "NOT_SUPPORTED",
    `${URIish.forDisplay(uri)} is an ordinary git remote, not a vault. Name one that starts with s3:// or ${HELPER_PREFIX}`,
  );
}
