import type { Quarantine } from "../../git/objects/quarantine.js";
import type { Ref } from "../../git/refs/refs.js";
import { requireLocal } from "../../git/repository.js";
import { IntegrityError, TransportError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { PushConnection, PushObjectsOptions } from "../../transport/push/connection.js";
import type { RemoteRefUpdate } from "../../transport/push/ref-update.js";
import type { FileInfo } from "../../transport/storage/files.js";
import type { Layout, Site } from "../shared/context.js";
import { StoredFetchConnection } from "../shared/fetch-connection.js";
import { isProbe } from "../shared/probe.js";
import { StoredPushConnection } from "../shared/push-connection.js";
import { downloadHistory } from "./files/bundle/download.js";
import { sequenceOfPart } from "./files/parts.js";
import { bundleSink, gitHistory } from "./git-history.js";
import { RESTORE_MANIFEST } from "./manifest/errors.js";
import { advertisedRefs, isEncrypted, type Manifest } from "./manifest/manifest.js";
import { pushToVault } from "./push.js";
import { type Snapshot, Vault } from "./vault.js";

/** A vault, or the empty place where a push would create one. */
export class VaultLayout implements Layout {
  readonly #site: Site;
  readonly #snapshot: Snapshot | null;

  private constructor(site: Site, snapshot: Snapshot | null) {
    this.#site = site;
    this.#snapshot = snapshot;
  }

  static async read(site: Site): Promise<VaultLayout> {
    const snapshot = await new Vault(site).read();
    if (snapshot) {
      const { sequence, refs, files } = snapshot.manifest;
      site.monitor?.detail?.(`Vault at ${site.uri}: state ${sequence}, ${refs.length} refs, ${files.length} bundles`);
    }
    return new VaultLayout(site, snapshot);
  }

  /**
   * For a place without a manifest: its files, less those that an unfinished first push leaves.
   * Later parts mean that a manifest was there, and a new vault must not bury them.
   */
  static async withoutLeftovers(site: Site, files: readonly FileInfo[]): Promise<FileInfo[]> {
    const sequenceOf = ({ path }: FileInfo): number | null =>
      path.startsWith("objects/") ? sequenceOfPart(path.slice(8)) : null;
    const copy = files.find(({ path }) => /^\.?manifest[^/]+$/.test(path) && !/\.(?:json|xml|ya?ml|txt)$/.test(path));
    const hasParts = files.some((file) => (copy ? sequenceOf(file) !== null : sequenceOf(file)));
    // Racing pushes may have made the manifest just now. A listing is no snapshot, and can show only their later parts.
    if (hasParts && !(await new Vault(site).readStored())) {
      const advice = copy
        ? `"${printable(copy.path)}" seems to be a conflicted copy of it: git packhorse verify tells more.`
        : RESTORE_MANIFEST;
      throw new IntegrityError(
        "MANIFEST_MISSING",
        `${site.uri} holds the parts of a vault, but its manifest is gone. ${advice}`,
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
    if (!this.#snapshot) throw noRepository(this.#site);
    return new VaultFetchConnection(this.#site, this.#snapshot);
  }

  async openPush(): Promise<PushConnection> {
    return new VaultPushConnection(this.#site, this.#snapshot);
  }
}

export function noRepository(site: Site): TransportError {
  return new TransportError(
    "NO_REMOTE_REPOSITORY",
    `There is no repository at ${site.uri}. Check the URL; only a push creates one.`,
  );
}

class VaultFetchConnection extends StoredFetchConnection {
  protected override readonly addsPacksInOrder = true;
  readonly #snapshot: Snapshot;

  constructor(site: Site, snapshot: Snapshot) {
    super(site, snapshot.manifest.objectFormat, withHead(snapshot.manifest));
    this.#snapshot = snapshot;
  }

  protected download(want: readonly string[], into: Quarantine, site: Site): Promise<void> {
    return downloadHistory(new Vault(site, { known: this.#snapshot }), this.#snapshot.manifest, want, bundleSink(into));
  }
}

class VaultPushConnection extends StoredPushConnection {
  readonly #snapshot: Snapshot | null;

  constructor(site: Site, snapshot: Snapshot | null) {
    super(site, snapshot ? advertisedRefs(snapshot.manifest) : []);
    this.#snapshot = snapshot;
  }

  protected async store(updates: readonly RemoteRefUpdate[], options: PushObjectsOptions, site: Site): Promise<void> {
    const history = await gitHistory(requireLocal(site.local), site.monitor);
    await pushToVault(
      new Vault(site, { known: this.#snapshot ?? undefined }),
      this.#snapshot,
      history,
      updates,
      options,
    );
  }
}

function withHead(manifest: Manifest): Ref[] {
  const refs = advertisedRefs(manifest);
  const branch = refs.find((ref) => ref.name === manifest.head);
  return branch ? [{ name: "HEAD", objectId: branch.objectId, target: branch.name }, ...refs] : refs;
}
