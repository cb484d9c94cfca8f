import { requireLocal } from "../../git/repository.js";
import { LFS_UPLOADS } from "../../lfs/connection.js";
import type { Environment } from "../../support/process.js";
import type { PushObjectsOptions } from "../../transport/push/connection.js";
import type { RemoteRefUpdate } from "../../transport/push/ref-update.js";
import { HOOK_ENVIRONMENT } from "../../transport/symbols.js";
import type { StoreContext } from "../shared/context.js";
import { StoredPushConnection } from "../shared/push-connection.js";
import { VaultUploads } from "./files/lfs/connection.js";
import { gitHistory } from "./git-history.js";
import { advertisedRefs } from "./manifest/manifest.js";
import { pushToVault } from "./push.js";
import { Vault, type VaultState } from "./vault.js";

export class VaultPushConnection extends StoredPushConnection {
  readonly [LFS_UPLOADS]: VaultUploads;
  readonly #state: VaultState | null;

  constructor(context: StoreContext, state: VaultState | null) {
    super(context, state ? advertisedRefs(state.manifest) : []);
    this[LFS_UPLOADS] = new VaultUploads(context, this.local, state);
    this.#state = state;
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
    await pushToVault(new Vault(context, { known: this.#state ?? undefined }), this.#state, history, updates, {
      ...options,
      lfs: this[LFS_UPLOADS].pusherFor(options),
    });
  }
}
