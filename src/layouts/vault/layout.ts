import { inBackground } from "../../support/async.js";
import { IntegrityError, TransportError } from "../../support/errors.js";
import { count, printable } from "../../support/text.js";
import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { PushConnection } from "../../transport/push/connection.js";
import type { FileInfo } from "../../transport/storage/files.js";
import type { Layout, Store, StoreContext } from "../shared/context.js";
import { isProbe } from "../shared/probe.js";
import { VaultFetchConnection } from "./fetch-connection.js";
import { sequenceOfPart } from "./files/parts.js";
import { bundlesOf, isEncrypted, RESTORE_MANIFEST } from "./manifest/manifest.js";
import { isLockedKey } from "./members/passphrase/path.js";
import { Vault, type VaultOptions, type VaultState } from "./vault.js";

/** A fetch needs none of that code, and a push loads it while the manifest travels. */
const loadPushConnection = (): Promise<typeof import("./push-connection.js")> => import("./push-connection.js");

/** A vault, or the empty place where a push would create one. */
export class VaultLayout implements Layout {
  readonly #context: StoreContext;
  readonly #state: VaultState | null;

  private constructor(context: StoreContext, state: VaultState | null) {
    this.#context = context;
    this.#state = state;
  }

  static async read(context: StoreContext, options?: VaultOptions): Promise<VaultLayout> {
    if (options?.forPush) inBackground(loadPushConnection());
    const state = await new Vault(context, options).read();
    if (state) {
      const { sequence, refs } = state.manifest;
      context.monitor?.detail?.(
        `Vault at ${context.uri}: state ${sequence}, ${count(refs.length, "ref")}, ${count(bundlesOf(state.manifest).length, "bundle")}`,
      );
    }
    return new VaultLayout(context, state);
  }

  /**
   * For a place without a manifest: its files, less those that an unfinished first push or `init` leaves.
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
    const isOwn = ({ path }: FileInfo): boolean => isProbe(path) || path === "manifest" || isLockedKey(path);
    return files.filter((file) => sequenceOf(file) === null && !isOwn(file));
  }

  get exists(): boolean {
    return this.#state !== null;
  }

  get isEncrypted(): boolean {
    return this.#state !== null && isEncrypted(this.#state.manifest);
  }

  async openFetch(): Promise<FetchConnection> {
    if (!this.#state) throw noRepository(this.#context);
    return new VaultFetchConnection(this.#context, this.#state);
  }

  async openPush(): Promise<PushConnection> {
    const { VaultPushConnection } = await loadPushConnection();
    return new VaultPushConnection(this.#context, this.#state);
  }
}

export function noRepository(store: Store): TransportError {
  return new TransportError(
    "NO_REMOTE_REPOSITORY",
    `There is no repository at ${store.uri}. Check the URL; only a push or git packhorse init creates one.`,
  );
}
