// The FROM of migrate: any remote that the SDK opens, read into a scratch repository.
import { symlink } from "node:fs/promises";
import { join, resolve } from "node:path";
import { formatOfId, isBranchName, type ObjectFormat } from "../../git/names.js";
import type { Ref } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";
import { readUserConfig } from "../../git/run.js";
import { Transport } from "../../index.js";
import type { Site } from "../../layouts/shared/context.js";
import { isUnresolved } from "../../layouts/vault/conflicts/copies.js";
import { scanConflicts } from "../../layouts/vault/conflicts/report.js";
import type { StorageTransport } from "../../protocols/storage.js";
import { TransportError } from "../../support/errors.js";
import type { TransportOptions } from "../../transport/options.js";
import { loadPlugins } from "../../transport/plugins/configured.js";
import { ProtocolRegistry } from "../../transport/registry.js";
import { baseFolderOf } from "../../transport/remote/context.js";
import { resolveSettings, type Settings } from "../../transport/remote/settings.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { CommandScope } from "../run-command.js";
import { findLocal } from "./remote.js";

export class MigrationSource {
  readonly uri: URIish;
  /** Absent if it was given by its URL. */
  readonly remoteName: string | undefined;
  readonly settings: Settings;
  readonly objectFormat: ObjectFormat;
  /** Conflicted copies of a vault's manifest, whose pushes its refs may lack. */
  readonly conflicts: readonly string[];
  readonly #local: Repository | null;
  readonly #options: TransportOptions;

  private constructor(
    transport: Transport,
    settings: Settings,
    format: ObjectFormat,
    options: TransportOptions,
    conflicts: readonly string[],
  ) {
    const { uri, local } = transport;
    const isRelative = uri.scheme === null && !uri.isRemote() && !/^[/~]/.test(uri.path);
    this.uri = isRelative ? uri.with({ path: resolve(baseFolderOf(local), uri.path) }) : uri;
    this.remoteName = transport.getRemoteConfig().name;
    this.settings = settings;
    this.objectFormat = format;
    this.conflicts = conflicts;
    this.#local = local;
    this.#options = { ...options, ...settings };
  }

  /** Lists the remote as the current repository sees it, so that what that remembers of it holds. */
  static async open(remote: string, { signal, monitor }: CommandScope): Promise<MigrationSource> {
    const local = await findLocal();
    const config = await (local ? local.getConfig() : readUserConfig(process.env));
    const registry = new ProtocolRegistry(Transport.getTransportProtocols());
    await loadPlugins(config, registry, process.env);
    const isNamed = config.get(`remote.${remote}.url`) !== undefined;
    const typed = isNamed || !/^[^/:~][^:]*$/.test(remote) ? remote : resolve(remote);
    await using transport = await Transport.open(local, typed, { signal, registry });
    const [ref] = (await transport.openFetch()).getRefs();
    if (!ref) throw new TransportError("NO_REMOTE_REPOSITORY", `${transport.uri} has no refs to copy. Check the URL.`);
    const settings = resolveSettings(config, isNamed ? remote : undefined, {});
    const conflicts =
      "openSite" in transport ? await findConflicts(await (transport as StorageTransport).openSite()) : [];
    return new MigrationSource(transport, settings, formatOfId(ref.objectId), { signal, monitor, registry }, conflicts);
  }

  /** Fetches every ref's objects, and gives the refs. */
  async fetchInto(scratch: Repository): Promise<Ref[]> {
    await this.#lendSettings(scratch);
    await using transport = await Transport.open(scratch, this.uri, this.#options);
    const connection = await transport.openFetch();
    await connection.fetch(connection.getRefs());
    return connection.getRefs();
  }

  /** The refs as they are now. */
  async list(scratch: Repository): Promise<Ref[]> {
    await using transport = await Transport.open(scratch, this.uri, { ...this.#options, monitor: undefined });
    return (await transport.openFetch()).getRefs();
  }

  /** Credentials may be set in the current repository alone: in its config, or for JGit in a file beside that. */
  async #lendSettings(scratch: Repository): Promise<void> {
    if (!this.#local) return;
    await scratch.run(["config", "--", "include.path", join(this.#local.commonDir, "config")]);
    const { scheme, user } = this.uri;
    if (scheme !== "amazon-s3" || !user) return;
    await symlink(join(this.#local.commonDir, user), join(scratch.gitDir, user)).catch(() => {});
  }
}

async function findConflicts(site: Site): Promise<string[]> {
  if (site.uri.scheme === "amazon-s3") return [];
  const { current, manifests } = await scanConflicts(site);
  return current ? manifests.filter((copy) => isUnresolved(copy, current)).map(({ file }) => file) : [];
}

/** What a vault gets of a source's refs. */
export interface Copy {
  /** Ids by name. */
  readonly refs: ReadonlyMap<string, string>;
  readonly head: string | null;
  /** The new names of what no git remote can hold under its own. */
  readonly renamed: Readonly<Record<string, string>>;
}

export function planCopy(source: readonly Ref[]): Copy {
  const refs = new Map<string, string>();
  const renamed: Record<string, string> = {};
  const keep = (name: string, newName: string, objectId: string): string => {
    refs.set(newName, objectId);
    if (newName !== name) renamed[name] = newName;
    return newName;
  };
  for (const { name, objectId } of source.filter((ref) => ref.name !== "HEAD")) {
    keep(name, name.split("/").length > 2 ? name : `refs/migrated/${name.replace(/^refs\//, "")}`, objectId);
  }
  const head = source.find((ref) => ref.name === "HEAD");
  if (!head) return { refs, renamed, head: null };
  // A bundle's HEAD, like a detached one, is only an id.
  const candidates = [head.target ?? "", "refs/heads/master", "refs/heads/main", ...refs.keys()];
  const branch = candidates.find((name) => isBranchName(name) && refs.get(name) === head.objectId);
  return {
    refs,
    renamed,
    head: branch ?? keep("HEAD", `refs/heads/HEAD__${head.objectId.slice(0, 7)}`, head.objectId),
  };
}
