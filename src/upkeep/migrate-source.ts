// The FROM of migrate: any remote that the SDK opens, read into a scratch repository.
import { symlink } from "node:fs/promises";
import { join, resolve } from "node:path";
import { formatOfId, isBranchName, type ObjectFormat } from "../git/names.js";
import type { Ref } from "../git/refs/refs.js";
import type { Repository } from "../git/repository.js";
import { isUnresolved } from "../layouts/vault/conflicts/copies.js";
import { scanConflicts } from "../layouts/vault/conflicts/report.js";
import { Vault } from "../layouts/vault/vault.js";
import { isStorageTransport } from "../protocols/storage.js";
import { TransportError } from "../support/errors.js";
import type { TransportOptions } from "../transport/options.js";
import { remoteNameOf } from "../transport/remote/config.js";
import { baseFolderOf, configOf } from "../transport/remote/context.js";
import { resolveSettings } from "../transport/remote/settings.js";
import type { URIish } from "../transport/remote/uri.js";
import { Transport } from "../transport/transport.js";

export class MigrationSource implements AsyncDisposable {
  readonly uri: URIish;
  objectFormat: ObjectFormat = "sha1";
  /** Null unless the source is a store that could hold a vault. */
  vault: Vault | null = null;
  /** Conflicted copies of a vault's manifest, whose pushes its refs may lack. */
  conflicts: readonly string[] = [];
  /** The source's settings, over the caller's options. */
  readonly settings: TransportOptions;
  readonly #transport: Transport;

  private constructor(transport: Transport, settings: TransportOptions) {
    const { uri, local } = transport;
    const isRelative = uri.scheme === null && !uri.isRemote() && !/^[/~]/.test(uri.path);
    this.uri = isRelative ? uri.with({ path: resolve(baseFolderOf(local), uri.path) }) : uri;
    this.settings = settings;
    this.#transport = transport;
  }

  /** Lists the remote as `local` sees it, so that its record of the remote holds. */
  static async open(
    local: Repository | null,
    remote: string | URIish,
    options: TransportOptions,
  ): Promise<MigrationSource> {
    const config = await configOf(local, options);
    const name = typeof remote === "string" ? remoteNameOf(config, remote) : undefined;
    const isPath = typeof remote === "string" && name === undefined && /^[^/:~][^:]*$/.test(remote);
    const settings = { ...options, ...resolveSettings(config, name, options) };
    // Its warnings come when it is opened again, for the fetch.
    const transport = await Transport.open(local, isPath ? resolve(remote) : remote, {
      ...options,
      monitor: undefined,
    });
    const source = new MigrationSource(transport, settings);
    try {
      await source.#inspect();
      return source;
    } catch (error) {
      await transport.close();
      throw error;
    }
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#transport.close();
  }

  async #inspect(): Promise<void> {
    const transport = this.#transport;
    await using connection = await transport.openFetch();
    const [ref] = connection.getRefs();
    if (!ref) throw new TransportError("NO_REMOTE_REPOSITORY", `${transport.uri} has no refs to copy. Check the URL.`);
    this.objectFormat = formatOfId(ref.objectId);
    if (!isStorageTransport(transport) || transport.uri.scheme === "amazon-s3") return;
    this.vault = new Vault(await transport.openSite());
    const { current, manifests } = await scanConflicts(this.vault.context);
    if (current) this.conflicts = manifests.filter((copy) => isUnresolved(copy, current)).map(({ file }) => file);
  }

  /** Fetches every ref's objects, and gives the refs. */
  async fetchInto(scratch: Repository): Promise<Ref[]> {
    await this.#lendSettings(scratch);
    await using transport = await Transport.open(scratch, this.uri, this.settings);
    const connection = await transport.openFetch();
    await connection.fetch(connection.getRefs());
    return connection.getRefs();
  }

  /** The refs as they are now. */
  async list(scratch: Repository): Promise<Ref[]> {
    await using transport = await Transport.open(scratch, this.uri, { ...this.settings, monitor: undefined });
    return (await transport.openFetch()).getRefs();
  }

  /** Credentials may be set in the current repository alone: in its config, or for JGit in a file beside that. */
  async #lendSettings(scratch: Repository): Promise<void> {
    const { local } = this.#transport;
    if (!local) return;
    await scratch.run(["config", "--", "include.path", join(local.commonDir, "config")]);
    const { scheme, user } = this.uri;
    if (scheme !== "amazon-s3" || !user) return;
    await symlink(join(local.commonDir, user), join(scratch.gitDir, user)).catch(() => {});
  }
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
