// The FROM of migrate: any remote that the SDK opens, read into a scratch repository.
import { symlink } from "node:fs/promises";
import { join, resolve } from "node:path";
import type { UnlockedKey } from "../crypto/passphrase/locked-key.js";
import { formatOfId, isBranchName, type ObjectFormat } from "../git/names.js";
import type { Ref } from "../git/refs/refs.js";
import { Repository } from "../git/repository.js";
import { runGit } from "../git/run.js";
import { isUnresolved } from "../layouts/vault/conflicts/copies.js";
import { scanConflicts } from "../layouts/vault/conflicts/report.js";
import { openManifest } from "../layouts/vault/manifest/envelope.js";
import { passphraseMembers } from "../layouts/vault/members/roster.js";
import { Vault } from "../layouts/vault/vault.js";
import { LocalLfsStore } from "../lfs/local-store.js";
import type { LfsSource } from "../lfs/source.js";
import { NativeTransport } from "../protocols/native/transport.js";
import { isStorageTransport } from "../protocols/storage.js";
import { TransportError } from "../support/errors.js";
import type { Environment } from "../support/process.js";
import type { TransportOptions } from "../transport/options.js";
import { remoteNameOf } from "../transport/remote/config.js";
import { baseFolderOf, configOf } from "../transport/remote/context.js";
import type { URIish } from "../transport/remote/uri.js";
import { Transport } from "../transport/transport.js";

export interface MigrationSource {
  /** For showing. */
  readonly uri: URIish;
  /** Null unless the source is a store that could hold a vault. */
  readonly vault: Vault | null;
  /** Conflicted copies of a vault's manifest, whose pushes its refs may lack. */
  readonly conflicts: readonly string[];
  /** The ref that the new vault may add to this very source. Its arrival is no change, but one that was there is copied. */
  readonly vaultBranch?: string | null;
  /** Those whom it was for. */
  readonly gpgRecipients: readonly string[] | undefined;
  readonly passphrases?: Passphrases;
  /** Brings every ref's history into the scratch repository. */
  download(): Promise<Download>;
  /** The refs as they are now. */
  listRefs(): Promise<readonly Ref[]>;
  /** Once the vault exists: tells the user what could not be carried over as it was. */
  warnOfDifferences?(): void;
}

export interface Download {
  readonly refs: readonly Ref[];
  readonly lfsSources: readonly (LfsSource | undefined)[];
}

/** The passphrase members of a source that is a vault. */
export interface Passphrases {
  readonly members: readonly string[];
  /** The one that the user has opened it with. */
  readonly unlocked?: UnlockedKey;
}

type Inspection = Required<Pick<MigrationSource, "vault" | "conflicts" | "passphrases">> & {
  readonly objectFormat: ObjectFormat;
};

/** Opens the remote as `local` sees it, so that its record of the remote holds. A path starts from the current folder. */
export async function openSource(
  local: Repository | null,
  remote: string | URIish,
  options: TransportOptions,
): Promise<Transport> {
  const isPath =
    typeof remote === "string" && /^[^/:~][^:]*$/.test(remote) && !remoteNameOf(await configOf(local, options), remote);
  // Its warnings come when it is opened again, for the fetch.
  return Transport.open(local, isPath ? resolve(remote) : remote, { ...options, monitor: undefined });
}

export async function inspectSource(transport: Transport): Promise<Inspection> {
  await using connection = await transport.openFetch();
  const [ref] = connection.getRefs();
  if (!ref) throw new TransportError("NO_REMOTE_REPOSITORY", `${transport.uri} has no refs to copy. Check the URL.`);
  const objectFormat = formatOfId(ref.objectId);
  if (!isStorageTransport(transport) || transport.uri.scheme === "amazon-s3")
    return { objectFormat, vault: null, conflicts: [], passphrases: { members: [] } };
  const vault = new Vault(await transport.openSite());
  const { current, manifests } = await scanConflicts(vault.context);
  const copies = manifests.filter((copy) => current && isUnresolved(copy, current));
  return { objectFormat, vault, conflicts: copies.map(({ file }) => file), passphrases: await findPassphrases(vault) };
}

async function findPassphrases(vault: Vault): Promise<Passphrases> {
  const manifest = (await vault.read())?.manifest;
  const members = manifest ? passphraseMembers(manifest) : [];
  const stored = members.length > 0 && (await vault.readStored());
  // A clone takes a manifest that it has seen on trust, and so has not needed the passphrase yet.
  return {
    members,
    ...(stored && { unlocked: (await openManifest(vault.context, stored.bytes, manifest ?? null)).unlocked }),
  };
}

/** The source's URL, fit for use from another repository. */
export function absoluteUriOf({ uri, local }: Transport): URIish {
  const isRelative = uri.scheme === null && !uri.isRemote() && !/^[/~]/.test(uri.path);
  return isRelative ? uri.with({ path: resolve(baseFolderOf(local), uri.path) }) : uri;
}

/** Credentials may be set in the current repository alone: in its config, or for JGit in a file beside that. */
export async function includeLocalConfig({ local, uri }: Transport, scratch: Repository): Promise<void> {
  if (!local) return;
  await scratch.run(["config", "--", "include.path", join(local.commonDir, "config")]);
  if (uri.scheme !== "amazon-s3" || !uri.user) return;
  await symlink(join(local.commonDir, uri.user), join(scratch.gitDir, uri.user)).catch(() => {});
}

/** Where a source that is a repository on this machine keeps its LFS files, and where the current repository does. */
export async function findLocalLfsStores(transport: Transport, env: Environment): Promise<LocalLfsStore[]> {
  const path = transport instanceof NativeTransport ? transport.localPath : null;
  // In a linked work tree or a submodule, .git is a file that names the directory.
  const gitDir = path && (await runGit({ env }, ["rev-parse", "--resolve-git-dir", path])).stdout.slice(0, -1);
  const repositories = [gitDir ? await Repository.openBare(gitDir, { env }) : null, transport.local];
  return Promise.all(
    repositories.filter((one) => one !== null).map(async (one) => new LocalLfsStore(one, await one.getConfig())),
  );
}

/** What a vault gets of a source's refs. */
export interface Copy {
  /** Ids by name. */
  readonly refs: ReadonlyMap<string, string>;
  readonly head: string | null;
  /** The new names of refs that cannot keep their own, such as `refs/stash`. */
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
