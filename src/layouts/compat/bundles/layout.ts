// The layout of the two tools called git-remote-s3: one whole bundle for each head of each ref.
import { isFullRefName } from "../../../git/names.js";
import type { Quarantine } from "../../../git/objects/quarantine.js";
import type { Ref } from "../../../git/refs/refs.js";
import { LFS_DOWNLOADS, type LfsDownloads } from "../../../lfs/connection.js";
import type { LfsPointer } from "../../../lfs/pointers.js";
import type { ByteSource } from "../../../support/bytes.js";
import type { FetchConnection } from "../../../transport/fetch/connection.js";
import type { PushConnection } from "../../../transport/push/connection.js";
import type { Layout, Store, StoreContext } from "../../shared/context.js";
import { StoredFetchConnection } from "../../shared/fetch-connection.js";
import { noRepository } from "../../vault/layout.js";
import { admitUnsigned } from "../rules.js";
import { type Catalog, warnOfSeveralHeads } from "./catalog.js";
import { downloadBundles } from "./download.js";
import { BundlesPushConnection } from "./push.js";

/** The ref in awslabs' HEAD file, which holds the bare name. */
export function parseBareHead(text: string | null): string | null {
  const name = text?.trim() ?? "";
  return isFullRefName(name) ? name : null;
}

export class BundlesLayout implements Layout {
  readonly #context: StoreContext;
  readonly #catalog: Catalog;
  readonly #head: string | null;

  /** @param head what awslabs' HEAD file names, if there is one */
  constructor(context: StoreContext, catalog: Catalog, head: string | null) {
    this.#context = context;
    this.#catalog = catalog;
    this.#head = head;
  }

  async openFetch(): Promise<FetchConnection> {
    if (this.#catalog.heads.length === 0 && this.#head === null) throw noRepository(this.#context);
    this.#admit();
    return new BundlesFetchConnection(this.#context, this.#catalog, this.#headRef());
  }

  async openPush(): Promise<PushConnection> {
    this.#admit();
    return new BundlesPushConnection(this.#context, this.#catalog, this.#head);
  }

  #admit(): void {
    admitUnsigned(this.#context, "bundles");
    for (const ref of this.#catalog.refsWithSeveralHeads()) warnOfSeveralHeads(this.#context, this.#catalog, ref);
  }

  #headRef(): Ref[] {
    const catalog = this.#catalog;
    // awslabs' HEAD is whatever was pushed first, which may be a tag or be gone.
    const target = catalog.branches().find((name) => name === this.#head) ?? catalog.guessDefaultBranch();
    const [newest] = catalog.headsOf(target ?? "");
    return newest ? [{ name: "HEAD", objectId: newest.objectId, target: newest.ref }] : [];
  }
}

class BundlesFetchConnection extends StoredFetchConnection {
  readonly [LFS_DOWNLOADS]: LfsDownloads;
  readonly #catalog: Catalog;

  constructor(context: StoreContext, catalog: Catalog, head: readonly Ref[]) {
    super(context, catalog.objectFormat ?? "sha1", [...head, ...catalog.refs()]);
    this[LFS_DOWNLOADS] = plainLfsFiles(context);
    this.#catalog = catalog;
  }

  protected download(want: readonly string[], into: Quarantine, context: StoreContext): Promise<void> {
    return downloadBundles(context, this.#catalog, want, into);
  }
}

/** awslabs' git-lfs-s3 keeps each file as it is, under its id. */
function plainLfsFiles({ database, signal }: Store): LfsDownloads {
  const open = ({ oid }: LfsPointer): Promise<ByteSource | null> => database.open(`../lfs/${oid}`, { signal });
  return { isVault: false, hasFiles: false, openReader: () => ({ open, [Symbol.asyncDispose]: async () => {} }) };
}
