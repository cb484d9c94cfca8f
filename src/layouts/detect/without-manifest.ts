import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { PushConnection } from "../../transport/push/connection.js";
import { settingName } from "../../transport/remote/settings.js";
import type { FileInfo } from "../../transport/storage/files.js";
import { Catalog } from "../compat/bundles/catalog.js";
import { BundlesLayout, parseBareHead } from "../compat/bundles/layout.js";
import { turnedPlain, wasEncrypted } from "../compat/rules.js";
import { type Protection, WalkLayout } from "../compat/walk/layout.js";
import { type Layout, type StoreContext, warn } from "../shared/context.js";
import { VaultLayout } from "../vault/layout.js";
import { identifyLayout, unrecognized } from "./identify.js";
import { warnOnNewFolder } from "./new-folder.js";

/** Finds out what lies in a store that has no manifest. */
export async function detectWithoutManifest(context: StoreContext, vault: VaultLayout): Promise<Layout> {
  warnOnNewFolder(context);
  const { layout, files, isComplete, head } = await identifyLayout(context);
  const others = await VaultLayout.withoutLeftovers(context, files);
  if (layout === "walk") return new WalkLayout(context);
  if (layout === "bundles") {
    return new BundlesLayout(
      context,
      isComplete ? new Catalog(files) : await Catalog.read(context),
      parseBareHead(head),
    );
  }
  const fresh = await newLayout(context, vault);
  return others.length === 0 ? fresh : new OccupiedPlace(context, others, fresh);
}

/** False if another tool's repository lies there. It refuses a place with other files, as a first push would. */
export async function hasRoomForVault(context: StoreContext, vault: VaultLayout): Promise<boolean> {
  const layout = await detectWithoutManifest(context, vault);
  if (layout instanceof OccupiedPlace) layout.requireRoom();
  return layout === vault || layout instanceof OccupiedPlace;
}

/** For a protocol that has only the walk layout. */
export async function detectWalkLayout(context: StoreContext, protection: Protection): Promise<Layout> {
  const { layout, files } = await identifyLayout(context);
  if (layout === "bundles" || files.some(({ path }) => path === "manifest")) {
    throw unrecognized(context, files, "A vault, or the bundles of git-remote-s3, opens with an s3:// URL.");
  }
  const walk = new WalkLayout(context, protection);
  return layout === "walk" || files.length === 0 ? walk : new OccupiedPlace(context, files, walk);
}

async function newLayout(context: StoreContext, vault: VaultLayout): Promise<Layout> {
  const { layout, gpg } = context.settings;
  if (layout === "bundles") return new BundlesLayout(context, new Catalog([]), null);
  if (layout === "walk") return new WalkLayout(context);
  if (gpg === false && (await wasEncrypted(context)))
    throw turnedPlain(context, "it has gone, and a new vault with gpg=false");
  return vault;
}

/** Files that are no repository. A mistyped URL must neither clone as empty nor scatter a push among them. */
class OccupiedPlace implements Layout {
  readonly #context: StoreContext;
  readonly #files: readonly FileInfo[];
  readonly #fresh: Layout;

  constructor(context: StoreContext, files: readonly FileInfo[], fresh: Layout) {
    this.#context = context;
    this.#files = files;
    this.#fresh = fresh;
  }

  async openFetch(): Promise<FetchConnection> {
    throw unrecognized(this.#context, this.#files);
  }

  async openPush(): Promise<PushConnection> {
    this.requireRoom();
    return this.#fresh.openPush();
  }

  requireRoom(): void {
    const { uri, settings, remoteName } = this.#context;
    if (settings.layout !== undefined) return;
    // The root of a bucket commonly holds other things.
    if (uri.isRemote() && /^\/*$/.test(uri.path)) {
      warn(
        this.#context,
        `${uri} holds other files, and the repository goes among them. A prefix would keep it apart.`,
      );
      return;
    }
    const choice = `${settingName(remoteName, "layout")} ${this.#fresh instanceof WalkLayout ? "walk" : "vault"}`;
    throw unrecognized(this.#context, this.#files, `To create one among them, run: git config ${choice}`);
  }
}
