import { GitConfig } from "../git/config.js";
import type { ObjectFormat } from "../git/names.js";
import type { Ref } from "../git/refs/refs.js";
import type { Repository } from "../git/repository.js";
import { detectLayout } from "../layouts/detect/detect.js";
import { type StoreContext, warn, warnUrgently } from "../layouts/shared/context.js";
import { FILE_KINDS } from "../layouts/vault/files/kinds.js";
import { VaultLayout } from "../layouts/vault/layout.js";
import { unlockedKeysOf } from "../layouts/vault/members/passphrase/unlock.js";
import { findDamage } from "../layouts/vault/upkeep/verify.js";
import type { LfsCount } from "../layouts/vault/upkeep-types.js";
import { Vault } from "../layouts/vault/vault.js";
import { withBlankRepository } from "../layouts/vault/workspace.js";
import { LFS_PUSH, type LfsPushOptions, lfsDownloadsOf } from "../lfs/connection.js";
import { type LfsPointer, listPointers } from "../lfs/pointers.js";
import { findUploadBypass } from "../lfs/settings.js";
import { firstOf, type LfsSource } from "../lfs/source.js";
import { MigrationError } from "../support/errors.js";
import { printable, shellWord } from "../support/text.js";
import type { TransportOptions } from "../transport/options.js";
import type { PushConnection } from "../transport/push/connection.js";
import { isRejected } from "../transport/push/ref-update.js";
import { configOf } from "../transport/remote/context.js";
import { gitUrlOf, HELPER_PREFIX } from "../transport/remote/helper-url.js";
import { resolveSettings } from "../transport/remote/settings.js";
import { URIish } from "../transport/remote/uri.js";
import { Transport } from "../transport/transport.js";
import { forNewVault, initVault, placeTaken, requireEmptyPlace } from "./init.js";
import { openGcryptSource } from "./migrate-gcrypt.js";
import { findGcryptRemote } from "./migrate-gcrypt-remote.js";
import {
  absoluteUriOf,
  type Copy,
  type Download,
  findLocalLfsStores,
  includeLocalConfig,
  inspectSource,
  type MigrationSource,
  openSource,
  type Passphrases,
  planCopy,
} from "./migrate-source.js";
import { registryFor, type UpkeepOptions } from "./open.js";

/** Options of `Upkeep.migrate`. They apply to both remotes. */
export interface MigrateOptions extends UpkeepOptions {
  /** Options for the source alone, such as its own `endpoint` or `keyring`. */
  readonly source?: TransportOptions;
}

/** What `Upkeep.migrate` did. The copy is complete if `changed` and `conflicts` are empty. */
export interface MigrateResult {
  readonly from: string;
  /** The new vault's URL, as git takes it. */
  readonly to: string;
  readonly encrypted: boolean;
  readonly head: string | null;
  /** The ids of the copied refs, by name. */
  readonly refs: Readonly<Record<string, string>>;
  /** The new names of refs that cannot keep their own, such as `refs/stash`. */
  readonly renamed: Readonly<Record<string, string>>;
  /** The Git LFS files that were copied; absent if there were none. */
  readonly lfs?: LfsCount;
  /** Those that neither the source nor the local repository has; absent if there are none. */
  readonly missingLfsFiles?: readonly LfsPointer[];
  /** The refs that changed in the source meanwhile. */
  readonly changed: readonly string[];
  /** Conflicted copies of the source's manifest, whose pushes were not copied. */
  readonly conflicts: readonly string[];
}

export async function migrate(
  local: Repository | null,
  from: string | URIish,
  to: StoreContext,
  options: MigrateOptions,
): Promise<MigrateResult> {
  const target = forNewVault(to);
  await requireEmpty(target);
  const registry = await registryFor(target.config, target.env, options);
  const given = { ...options, registry, ...options.source, signal: target.signal };
  const config = await configOf(local, given);
  const gcrypt = findGcryptRemote(local, config, from);
  if (gcrypt) {
    // Another branch of gcrypt's git repository is apart from it.
    if (gcrypt.folder && ["dir", "sftp"].includes(target.uri.scheme ?? "")) requireApart(gcrypt.folder, target);
    // gcrypt knows no other kind of id.
    return await withBlankRepository(target, "sha1", async (scratch) =>
      copyToVault(await openGcryptSource(local, gcrypt, scratch, target, given), scratch, target),
    );
  }

  await using transport = await openSource(local, from, given);
  const [uri, { objectFormat, vault, conflicts, passphrases }] = [
    absoluteUriOf(transport),
    await inspectSource(transport),
  ];
  const { unlocked } = passphrases;
  // The source is opened a second time, and that must not ask again.
  const access = unlocked && { keyring: unlocked.keyring, trust: [unlocked.roster] };
  const own = { ...given, ...resolveSettings(config, transport.getRemoteConfig().name, given), ...access };
  const vaultBranch = await findVaultBranchIn(uri, target);
  if (vaultBranch === null) requireApart(uri, target);
  else
    warnUrgently(
      target,
      `${uri} keeps its plaintext refs beside the vault. Delete them there once you have checked the copy.`,
    );
  return await withBlankRepository(target, objectFormat, async (scratch) => {
    let reader: Transport | undefined;
    let storedFiles: (LfsSource & AsyncDisposable) | undefined;
    const download = async (): Promise<Download> => {
      await includeLocalConfig(transport, scratch);
      reader = await Transport.open(scratch, uri, own);
      const listing = await reader.openFetch();
      await listing.fetch(listing.getRefs());
      storedFiles = lfsDownloadsOf(listing)?.openReader();
      return {
        refs: listing.getRefs(),
        lfsSources: [storedFiles, ...(await findLocalLfsStores(transport, target.env))],
      };
    };
    const listRefs = async (): Promise<readonly Ref[]> => (await transport.openFetch()).getRefs();
    try {
      const source = { uri, vault, vaultBranch, conflicts, gpgRecipients: own.gpgRecipients, download, listRefs };
      return await copyToVault({ ...source, passphrases }, scratch, target);
    } finally {
      await storedFiles?.[Symbol.asyncDispose]();
      await reader?.close();
    }
  });
}

async function copyToVault(source: MigrationSource, scratch: Repository, target: StoreContext): Promise<MigrateResult> {
  // Those whom the source was for stay its readers.
  const settings = { ...target.settings, gpgRecipients: target.settings.gpgRecipients ?? source.gpgRecipients };
  const { refs, lfsSources } = await source.download();
  if (source.passphrases) await carryPassphrases(source.passphrases, { ...target, settings }, scratch.objectFormat);
  await using connection = await (await detectLayout({ ...target, settings, local: scratch })).openPush();
  const copy = planCopy(refs);
  const missingLfsFiles = await pushCopy(connection, copy, firstOf(...lfsSources));
  for (const kind of FILE_KINDS) await kind.copy?.(source.vault, new Vault(target), scratch);
  const lfs = await requireSame(target, copy);
  source.warnOfDifferences?.();
  if (missingLfsFiles.length > 0)
    warnUrgently(
      target,
      `These Git LFS files were not found, so the copy has only pointers:${listPointers(missingLfsFiles)}`,
    );
  if (lfs) await warnOfCommittedServer(target, scratch, copy);
  return {
    from: String(source.uri),
    to: gitUrlOf(target.uri),
    encrypted: (await VaultLayout.read(target)).isEncrypted,
    head: copy.head,
    refs: Object.fromEntries(copy.refs),
    renamed: copy.renamed,
    ...(lfs && { lfs }),
    ...(missingLfsFiles.length > 0 && { missingLfsFiles }),
    changed: differences(copy.refs, planCopy(await source.listRefs()).refs).filter(
      (name) => name !== source.vaultBranch || copy.refs.has(name),
    ),
    conflicts: source.conflicts,
  };
}

/** A vault that `init` has founded will do, if nothing but its members has changed since. */
async function requireEmpty(context: StoreContext): Promise<void> {
  const manifest = (await new Vault(context).read())?.manifest;
  if (!manifest) await requireEmptyPlace(context);
  else if (manifest.files.length > 0 || manifest.sequence > Math.max(1, manifest.rosters.length))
    throw placeTaken(context);
}

/** A locked key names its vault, so it cannot be copied. The passphrase that opened the source gets a new one. */
async function carryPassphrases(
  { members, unlocked }: Passphrases,
  target: StoreContext,
  objectFormat: ObjectFormat,
): Promise<void> {
  if (members.length === 0 || target.settings.gpg === false) return;
  if (unlocked && !(await new Vault(target).readStored()))
    await initVault(target, { newPassphrase: unlocked.passphrase, objectFormat });
  const isCarried = unlockedKeysOf(target).some(({ passphrase }) => passphrase === unlocked?.passphrase);
  for (const member of members.filter((fingerprint) => !isCarried || fingerprint !== unlocked?.fingerprint)) {
    warnUrgently(
      target,
      `The source's passphrase member ${member} is not copied. To let its passphrase open the new vault, run: ` +
        `git packhorse members add ${shellWord(gitUrlOf(target.uri))} --passphrase`,
    );
  }
}

/** The ref that holds the new vault, if that lies on a git host in the very repository that is copied. */
async function findVaultBranchIn(from: URIish, { uri }: StoreContext): Promise<string | null> {
  if (!uri.scheme?.startsWith(HELPER_PREFIX) || from.scheme?.startsWith(HELPER_PREFIX)) return null;
  const { url, branch } = (await import("../protocols/git-host/location.js")).splitBranch(uri);
  return placeOf(URIish.parse(url)) === placeOf(from) ? `refs/heads/${branch}` : null;
}

function placeOf({ host, path }: URIish): string {
  return `${host ?? ""}/${path}`.replace(/\/+/g, "/").replace(/\/$/, "");
}

function requireApart(from: URIish, context: StoreContext): void {
  const [source, target] = [placeOf(from), placeOf(context.uri)];
  if (`${target}/`.startsWith(`${source}/`)) {
    throw new MigrationError("TARGET_NOT_EMPTY", `${context.uri} lies inside the source. Name a place apart from it.`);
  }
  if (from.scheme === "s3" && target.startsWith(source)) {
    warn(
      context,
      `The Rust git-remote-s3 takes every key that begins as ${from} does for its own, and so will fail there.`,
    );
  }
}

/** Gives the LFS files that it lacked. */
async function pushCopy(connection: PushConnection, { refs, head }: Copy, source: LfsSource): Promise<LfsPointer[]> {
  const requests = Array.from(refs, ([remoteName, newObjectId]) => ({
    remoteName,
    newObjectId,
    // A new vault takes the pusher's HEAD for its own.
    localName: remoteName === head ? "HEAD" : undefined,
  }));
  const lacking: (readonly LfsPointer[])[] = [];
  const options: LfsPushOptions = { atomic: true, [LFS_PUSH]: { source, onLacking: (some) => lacking.push(some) } };
  const refused = (await connection.push(requests, options)).filter(isRejected);
  const cause = refused.find(({ message }) => message !== "atomic push failed");
  if (cause) {
    const reason = printable(`${cause.remoteName} cannot be copied (${cause.message})`);
    throw new MigrationError("COPY_FAILED", `${reason}, so nothing was. Mend that in the source, and run this again.`);
  }
  return lacking.flat();
}

async function warnOfCommittedServer(target: StoreContext, scratch: Repository, { refs, head }: Copy): Promise<void> {
  const remote = { local: scratch, config: new GitConfig(""), name: "origin", isVault: true };
  const setting = await findUploadBypass({ ...remote, head: refs.get(head ?? "") });
  if (setting)
    warnUrgently(target, `The LFS files were copied, but clones will bypass them until ${setting} is removed.`);
}

/** Reads the vault back as a new clone would. */
async function requireSame(context: StoreContext, copy: Copy): Promise<LfsCount | undefined> {
  const { damage, checked } = await findDamage(context);
  await using connection = await (await VaultLayout.read(context)).openFetch();
  const stored = connection.getRefs().filter(({ name }) => name !== "HEAD");
  const wrong = differences(copy.refs, new Map(stored.map(({ name, objectId }) => [name, objectId])));
  if (copy.head !== null && connection.getRef("HEAD")?.target !== copy.head) wrong.push("HEAD");
  const [fault] = [...damage.map(({ message }) => message), ...wrong.map((name) => `${printable(name)} differs`)];
  if (fault === undefined) return checked?.lfs;
  throw new MigrationError(
    "COPY_FAILED",
    `The copy at ${context.uri} did not pass its check (${fault}). Keep the source, and run this again to another place.`,
  );
}

function differences(left: ReadonlyMap<string, string>, right: ReadonlyMap<string, string>): string[] {
  return [...new Set([...left.keys(), ...right.keys()])].filter((name) => left.get(name) !== right.get(name));
}
