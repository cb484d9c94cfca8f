import type { Quarantine } from "../../git/objects/quarantine.js";
import type { Ref } from "../../git/refs/refs.js";
import { requireLocal } from "../../git/repository.js";
import { LFS_DOWNLOADS, LFS_UPLOADS, type LfsDownloads } from "../../lfs/connection.js";
import { IntegrityError, TransportError } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import { printable } from "../../support/text.js";
import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { PushConnection, PushObjectsOptions } from "../../transport/push/connection.js";
import type { RemoteRefUpdate } from "../../transport/push/ref-update.js";
import type { FileInfo } from "../../transport/storage/files.js";
import { HOOK_ENVIRONMENT } from "../../transport/symbols.js";
import type { Layout, Store, StoreContext } from "../shared/context.js";
import { StoredFetchConnection } from "../shared/fetch-connection.js";
import { isProbe } from "../shared/probe.js";
import { StoredPushConnection } from "../shared/push-connection.js";
import { downloadHistory } from "./files/bundle/download.js";
import { VaultUploads, vaultDownloads } from "./files/lfs/connection.js";
import { sequenceOfPart } from "./files/parts.js";
import { bundleSink, gitHistory } from "./git-history.js";
import { advertisedRefs, bundlesOf, isEncrypted, type Manifest, RESTORE_MANIFEST } from "./manifest/manifest.js";
import { pushToVault } from "./push.js";
import { type Snapshot, Vault, type VaultOptions } from "./vault.js";

/** A vault, or the empty place where a push would create one. */
export class VaultLayout implements Layout {
  readonly #context: StoreContext;
  readonly #snapshot: Snapshot | null;

  private constructor(context: StoreContext, snapshot: Snapshot | null) {
    this.#context = context;
    this.#snapshot = snapshot;
  }

  static async read(context: StoreContext, options?: VaultOptions): Promise<VaultLayout> {
    const snapshot = await new Vault(context, options).read();
    if (snapshot) {
      const { sequence, refs } = snapshot.manifest;
      context.monitor?.detail?.(
        `Vault at ${context.uri}: state ${sequence}, ${refs.length} refs, ${bundlesOf(snapshot.manifest).length} bundles`,
      );
    }
    return new VaultLayout(context, snapshot);
  }

  /**
   * For a place without a manifest: its files, less those that an unfinished first push leaves.
   * Later parts mean that a manifest was there, and a new vault must not bury them.
   */
  static async withoutLeftovers(context: StoreContext, files: readonly FileInfo[]): Promise<FileInfo[]> {
    const sequenceOf = ({ path }: FileInfo): number | null =>
      path.startsWith("objects/") ? sequenceOfPart(path.slice(8)) : null;
    const copy = files.find(({ path }) => /^\.?manifest[^/]+$/.test(path) && !/\.(?:json|xml|ya?ml|txt)$/.test(path));
    const hasParts = files.some((file) => (copy ? sequenceOf(file) !== null : sequenceOf(file)));
    // Racing pushes may have made the manifest just now. A listing is no snapshot, and can show only their later parts.
    if (hasParts && !(await new Vault(context).readStored())) {
      const advice = copy
        ? `"${printable(copy.path)}" seems to be a conflicted copy of it: git packhorse verify tells more.`
        : RESTORE_MANIFEST;
      throw new IntegrityError(
        "MANIFEST_MISSING",
        `${context.uri} holds the parts of a vault, but its manifest is gone. ${advice}`,
      );
    }
    return files.filter((file) => sequenceOf(file) === null && !isProbe(file.path) && file.path !== "manifest");
  }

  get exists(): boolean {
    return this.#snapshot !== null;
  }

  get isEncrypted(): boolean {
    return this.#snapshot !== null && isEncrypted(this.#snapshot.manifest);
  }

  async openFetch(): Promise<FetchConnection> {
    if (!this.#snapshot) throw noRepository(this.#context);
    return new VaultFetchConnection(this.#context, this.#snapshot);
  }

  async openPush(): Promise<PushConnection> {
    return new VaultPushConnection(this.#context, this.#snapshot);
  }
}

export function noRepository(store: Store): TransportError {
  return new TransportError(
    "NO_REMOTE_REPOSITORY",
    `There is no repository at ${store.uri}. Check the URL; only a push creates one.`,
  );
}

class VaultFetchConnection extends StoredFetchConnection {
  protected override readonly addsPacksInOrder = true;
  readonly [LFS_DOWNLOADS]: LfsDownloads;
  readonly #snapshot: Snapshot;

  constructor(context: StoreContext, snapshot: Snapshot) {
    super(context, snapshot.manifest.objectFormat, withHead(snapshot.manifest));
    this[LFS_DOWNLOADS] = vaultDownloads(context, snapshot);
    this.#snapshot = snapshot;
  }

  protected download(want: readonly string[], into: Quarantine, context: StoreContext): Promise<void> {
    return downloadHistory(
      new Vault(context, { known: this.#snapshot }),
      this.#snapshot.manifest,
      want,
      bundleSink(into),
    );
  }
}

class VaultPushConnection extends StoredPushConnection {
  readonly [LFS_UPLOADS]: VaultUploads;
  readonly #snapshot: Snapshot | null;

  constructor(context: StoreContext, snapshot: Snapshot | null) {
    super(context, snapshot ? advertisedRefs(snapshot.manifest) : []);
    this[LFS_UPLOADS] = new VaultUploads(context, this.local, snapshot);
    this.#snapshot = snapshot;
  }

  override [HOOK_ENVIRONMENT](): Promise<Environment> {
    return this[LFS_UPLOADS].findHookEnvironment();
  }

  protected async store(
    updates: readonly RemoteRefUpdate[],
    options: PushObjectsOptions,
    context: StoreContext,
  ): Promise<void> {
    const history = await gitHistory(requireLocal(context.local), context.monitor);
    await pushToVault(new Vault(context, { known: this.#snapshot ?? undefined }), this.#snapshot, history, updates, {
      ...options,
      lfs: this[LFS_UPLOADS].pusherFor(options),
    });
  }
}

function withHead(manifest: Manifest): Ref[] {
  const refs = advertisedRefs(manifest);
  const branch = refs.find((ref) => ref.name === manifest.head);
  return branch ? [{ name: "HEAD", objectId: branch.objectId, target: branch.name }, ...refs] : refs;
}
