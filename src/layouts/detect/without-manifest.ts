import type { FetchConnection } from "../../transport/fetch/connection.js";
import type { PushConnection } from "../../transport/push/connection.js";
import { settingName } from "../../transport/remote/settings.js";
import type { FileInfo } from "../../transport/storage/files.js";
import { Catalog } from "../compat/bundles/catalog.js";
import { BundlesLayout, parseBareHead } from "../compat/bundles/layout.js";
import { turnedPlain, wasEncrypted } from "../compat/rules.js";
import { type Protection, WalkLayout } from "../compat/walk/layout.js";
import { type Layout, type Site, warn } from "../shared/context.js";
import { VaultLayout } from "../vault/layout.js";
import { identifyLayout, unrecognized } from "./identify.js";
import { warnOfDoubtfulFolder } from "./new-folder.js";

/** Finds out what lies at a site that has no manifest. */
export async function detectWithoutManifest(site: Site, vault: VaultLayout): Promise<Layout> {
  warnOfDoubtfulFolder(site);
  const { layout, files, isComplete, head } = await identifyLayout(site);
  const others = await VaultLayout.withoutLeftovers(site, files);
  if (layout === "walk") return new WalkLayout(site);
  if (layout === "bundles") {
    return new BundlesLayout(site, isComplete ? new Catalog(files) : await Catalog.read(site), parseBareHead(head));
  }
  const fresh = await newLayout(site, vault);
  return others.length === 0 ? fresh : new OccupiedPlace(site, others, fresh);
}

export async function detectOnlyWalk(site: Site, protection: Protection): Promise<Layout> {
  const { layout, files } = await identifyLayout(site);
  if (layout === "bundles" || files.some(({ path }) => path === "manifest")) {
    throw unrecognized(site, files, "A vault, or the bundles of git-remote-s3, opens with an s3:// URL.");
  }
  const walk = new WalkLayout(site, protection);
  return layout === "walk" || files.length === 0 ? walk : new OccupiedPlace(site, files, walk);
}

async function newLayout(site: Site, vault: VaultLayout): Promise<Layout> {
  const { layout, gpg } = site.settings;
  if (layout === "bundles") return new BundlesLayout(site, new Catalog([]), null);
  if (layout === "walk") return new WalkLayout(site);
  if (gpg === false && (await wasEncrypted(site)))
    throw turnedPlain(site, "it has gone, and a new vault with gpg=false");
  return vault;
}

/** Files that are no repository. A mistyped URL must neither clone as empty nor scatter a push among them. */
class OccupiedPlace implements Layout {
  readonly #site: Site;
  readonly #files: readonly FileInfo[];
  readonly #fresh: Layout;

  constructor(site: Site, files: readonly FileInfo[], fresh: Layout) {
    this.#site = site;
    this.#files = files;
    this.#fresh = fresh;
  }

  async openFetch(): Promise<FetchConnection> {
    throw unrecognized(this.#site, this.#files);
  }

  async openPush(): Promise<PushConnection> {
    const { uri, settings, remoteName } = this.#site;
    if (settings.layout !== undefined) return this.#fresh.openPush();
    // The root of a bucket commonly holds other things.
    if (uri.isRemote() && /^\/*$/.test(uri.path)) {
      warn(this.#site, `${uri} holds other files, and the repository goes among them. A prefix would keep it apart.`);
      return this.#fresh.openPush();
    }
    const choice = `${settingName(remoteName, "layout")} ${this.#fresh instanceof WalkLayout ? "walk" : "vault"}`;
    throw unrecognized(this.#site, this.#files, `To create one among them, run: git config ${choice}`);
  }
}
