import { type LfsPointer, listPointers } from "../../../../lfs/pointers.js";
import { describeBypass } from "../../../../lfs/settings.js";
import { type LfsSource, unusableFiles } from "../../../../lfs/source.js";
import { inBackground } from "../../../../support/async.js";
import { warnUrgently } from "../../../shared/context.js";
import type { BundlePlan, History } from "../../history.js";
import type { Manifest, StoredFile } from "../../manifest/manifest.js";
import { OUTDATED, type Vault } from "../../vault.js";
import { adviceOnLacking } from "./clone.js";
import { LfsUpload } from "./upload.js";

/** This side of a push, as far as Git LFS goes. */
export interface LfsPusher {
  readonly source: LfsSource;
  /** Files that git-lfs was promised would be stored. */
  readonly promised: readonly LfsPointer[];
  /** Hears, in place of a warning, which files were left out. */
  readonly onLacking?: (pointers: readonly LfsPointer[]) => void;
  /** The user's setting that sends the files elsewhere, if there is one. */
  findBypass(): Promise<string | null>;
}

/** Carries the files that a push's new commits point to, in the same commit as its refs. */
export class LfsPush implements AsyncDisposable {
  readonly #vault: Vault;
  readonly #history: History;
  readonly #pusher: LfsPusher;
  readonly #upload: LfsUpload;
  #scan: { plan: BundlePlan; found: Promise<LfsPointer[]> } | undefined;
  #hasFiles = false;

  constructor(vault: Vault, history: History, pusher: LfsPusher) {
    this.#vault = vault;
    this.#history = history;
    this.#pusher = pusher;
    this.#upload = new LfsUpload(vault, pusher.source);
  }

  /** Starts to look for pointers beside the packing of the bundle, so that a push without any waits for nothing. */
  scan(plan: BundlePlan): void {
    if (this.#scan?.plan !== plan) this.#scan = { plan, found: inBackground(this.#findPointers(plan)) };
  }

  /** Call it once the bundle of the scanned plan is made. */
  async filesFor(manifest: Manifest, hasNewBundle: boolean): Promise<readonly StoredFile[] | typeof OUTDATED> {
    const { promised } = this.#pusher;
    const pointers = [...promised, ...(await this.#awaitScan())];
    this.#hasFiles = pointers.length > 0;
    const files = await this.#upload.filesFor(manifest, pointers, { hasNewBundle });
    const lacking = new Map(this.#upload.lacking.map((pointer) => [pointer.oid, pointer]));
    const broken = promised.flatMap(({ oid }) => lacking.get(oid) ?? []);
    if (files !== OUTDATED && broken.length > 0) throw unusableFiles(broken);
    return files;
  }

  /** Call it once the push has landed. */
  async finish(committed: Manifest): Promise<void> {
    const { context } = this.#vault;
    const { lacking } = this.#upload;
    if (this.#hasFiles) await this.#upload.finish(committed);
    if (lacking.length === 0) return;
    if (this.#pusher.onLacking) return this.#pusher.onLacking(lacking);
    warnUrgently(
      context,
      "The vault got only pointers for these Git LFS files, which are missing or corrupt in this repository:" +
        `${listPointers(lacking)}\n${adviceOnLacking(context)}`,
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#scan?.found.catch(() => {});
  }

  async #findPointers({ tips, prerequisites }: BundlePlan): Promise<LfsPointer[]> {
    return tips.size > 0 ? this.#history.findLfsPointers(tips.values(), prerequisites) : [];
  }

  async #awaitScan(): Promise<LfsPointer[]> {
    if (!this.#scan) return [];
    const { plan, found } = this.#scan;
    // In a partial clone, some blobs have arrived only with the packing.
    const pointers = await found.catch(() => this.#findPointers(plan));
    const bypass = pointers.length > 0 && (await this.#pusher.findBypass());
    if (bypass) warnUrgently(this.#vault.context, describeBypass(bypass));
    return bypass ? [] : pointers;
  }
}
