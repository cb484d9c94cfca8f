// What a vault's connections offer for Git LFS.
import type { Repository } from "../../../../git/repository.js";
import { LFS_PUSH, type LfsDownloads, type LfsPushOptions, type LfsUploads } from "../../../../lfs/connection.js";
import { LocalLfsStore } from "../../../../lfs/local-store.js";
import type { LfsPointer } from "../../../../lfs/pointers.js";
import { usesLfs } from "../../../../lfs/settings.js";
import { once } from "../../../../support/async.js";
import type { Environment } from "../../../../support/process.js";
import type { ProgressMonitor } from "../../../../support/progress.js";
import { during, type StoreContext } from "../../../shared/context.js";
import { Vault, type VaultState } from "../../vault.js";
import type { Catalog } from "./catalog.js";
import { findBypass } from "./clone.js";
import { IndexCopies } from "./index-copies.js";
import { indexesOf } from "./index-file.js";
import type { LfsPusher } from "./push.js";
import { LfsReader } from "./reader.js";
import { LfsUpload, storeLfsFiles } from "./upload.js";

export function vaultDownloads(context: StoreContext, state: VaultState): LfsDownloads {
  return {
    isVault: true,
    hasFiles: indexesOf(state.manifest.files).length > 0,
    openReader: (cacheParent?: string): LfsReader =>
      new LfsReader(new Vault(context, { known: state }), state.manifest, cacheParent),
  };
}

export class VaultUploads implements LfsUploads {
  readonly #context: StoreContext;
  readonly #local: Repository;
  readonly #store: LocalLfsStore;
  readonly #copies: IndexCopies;
  readonly #findBypass: () => Promise<string | null>;
  #state: VaultState | null;
  #catalog: Promise<Catalog> | undefined;

  constructor(context: StoreContext, local: Repository, state: VaultState | null) {
    this.#context = context;
    this.#local = local;
    this.#store = new LocalLfsStore(local, context.config);
    this.#copies = new IndexCopies(context);
    this.#findBypass = once(() => findBypass(context));
    this.#state = state;
  }

  pusherFor({ [LFS_PUSH]: { promised = [], source, onLacking } = {} }: LfsPushOptions): LfsPusher {
    return {
      promised,
      onLacking,
      source: source ?? this.#store,
      findBypass: source ? async () => null : this.#findBypass,
    };
  }

  /** A program's push carries the files, so git-lfs's hook has nothing to do, and needs no set-up. */
  async findHookEnvironment(): Promise<Environment> {
    const isOwn = usesLfs(this.#local, this.#context.config) && (await this.#findBypass());
    return isOwn ? {} : { GIT_LFS_SKIP_PUSH: "1" };
  }

  async has(oid: string): Promise<boolean> {
    this.#catalog ??= this.#copies.readCatalog(this.#state?.manifest.files ?? []);
    return (await this.#catalog).has(oid);
  }

  async store(pointers: readonly LfsPointer[], monitor: ProgressMonitor): Promise<void> {
    const vault = new Vault(during(this.#context, { monitor }), { known: this.#state ?? undefined });
    const upload = new LfsUpload(vault, this.#store, this.#copies);
    await storeLfsFiles(vault, this.#state, this.#local.objectFormat, upload, pointers);
    this.#state = await vault.read();
    this.#catalog = undefined;
  }
}
