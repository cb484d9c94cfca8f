import { lstat, readdir, rm, stat } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { ByteSource } from "../../support/bytes.js";
import { StorageError, unlessMissing } from "../../support/errors.js";
import { isTemporaryPath, temporaryPathFor, withRetries, writeNewFile } from "../../support/files.js";
import { type Sharing, share } from "../../support/permissions.js";
import type { FileInfo, StorageOptions } from "../../transport/storage/files.js";
import type { Folder, FolderPlan } from "../../transport/storage/folder.js";
import { ABANDONED_MS, sharingShownBy, TEMPORARY_NAME } from "./conventions.js";
import { explaining } from "./errors.js";
import { findMissing, makeFolderDurably, removeFile } from "./file-system.js";
import { listFiles } from "./listing.js";

const USUAL_MOUNTS = /^\/(?:mnt|media|Volumes)\//;

/** The folder that a URL names. It is made by the first write, and never again: one that has gone was unplugged. */
export class Root implements Folder {
  readonly path: string;
  onCreated?: (plan: FolderPlan) => void;
  lacksFlush = false;
  /** How to share what is made here. The first write settles it. */
  sharing: Sharing | null = null;
  readonly #setting: Sharing | null | undefined;
  #device: number | undefined;
  #opened: Promise<void> | undefined;
  #hasPruned = false;

  /** @param setting `core.sharedRepository`; undefined if it is not set */
  constructor(path: string, setting: Sharing | null | undefined) {
    this.path = path;
    this.#setting = setting;
  }

  async plan(): Promise<FolderPlan | null> {
    const missing = await explaining(`read ${this.path}`, () => findMissing(this.path));
    if (missing[0] === undefined) return null;
    const [nearest, system] = await Promise.all([dirname(missing[0]), "/"].map((at) => stat(at).catch(() => null)));
    return {
      missingParents: missing.slice(0, -1),
      isUnmounted: USUAL_MOUNTS.test(this.path) && nearest?.dev === system?.dev,
    };
  }

  async isVacant(): Promise<boolean> {
    const names = await explaining(`list ${this.path}`, () => unlessMissing(withRetries(() => readdir(this.path))));
    return !names?.length;
  }

  listMatching(pattern: RegExp, options?: StorageOptions): AsyncIterable<FileInfo> {
    return listFiles(this.path, this.path, { ...options, only: pattern });
  }

  /** Notes which disk the folder is on, once something has been found in it. */
  async recordDevice(): Promise<void> {
    this.#device ??= (await stat(this.path).catch(() => null))?.dev;
  }

  /** Comes before each write. */
  async #prepare(): Promise<void> {
    this.#opened ??= this.#open().catch((error: unknown) => {
      this.#opened = undefined;
      throw error;
    });
    await this.#opened;
    const device = (await unlessMissing(withRetries(() => stat(this.path))))?.dev;
    this.#device ??= device;
    if (device !== undefined && device === this.#device) return;
    throw new StorageError(
      "STORE_NOT_FOUND",
      `The folder ${this.path} is gone, or no longer on the same disk. If its disk is not mounted, mount it and try again.`,
    );
  }

  async #open(): Promise<void> {
    this.sharing = this.#setting === undefined ? await this.#sharingInUse() : this.#setting;
    const plan = this.#device === undefined ? await this.plan() : null;
    if (!plan) {
      // As git init --shared does for a folder that was made beforehand.
      if (this.#setting && (await findMissing(join(this.path, "objects"))).length === 1)
        await share(this.path, this.#setting);
      return;
    }
    for (const parent of plan.missingParents) await makeFolderDurably(parent, null);
    await makeFolderDurably(this.path, this.sharing);
    this.onCreated?.(plan);
  }

  async #sharingInUse(): Promise<Sharing | null> {
    return sharingShownBy((await stat(join(this.path, "objects")).catch(() => null))?.mode ?? 0);
  }

  /** Makes the folders between the root and a file. */
  async makeFoldersFor(file: string): Promise<void> {
    for (const folder of await findMissing(dirname(file))) {
      if (folder.length > this.path.length) await makeFolderDurably(folder, this.sharing);
    }
  }

  /** Runs `use` with a finished file under a temporary name. Unless that has renamed it, it is removed afterwards. */
  async withTemporaryFile<T>(
    content: ByteSource,
    options: StorageOptions,
    use: (temporary: string) => Promise<T>,
  ): Promise<T> {
    await this.#prepare();
    const temporary = temporaryPathFor(join(this.path, TEMPORARY_NAME));
    try {
      const { isFlushed } = await writeNewFile(temporary, content, { signal: options.signal, sharing: this.sharing });
      this.lacksFlush ||= !isFlushed;
      await this.#pruneTemporaryFiles(temporary).catch(() => {});
      return await use(temporary);
    } finally {
      await removeFile(temporary).catch(() => {});
    }
  }

  /**
   * Clears, once, what killed writers left. Should one be alive after all, its write fails; nothing is lost.
   * @param fresh a file that was just written, and so shows the time by the file server's clock
   */
  async #pruneTemporaryFiles(fresh: string): Promise<void> {
    if (this.#hasPruned) return;
    this.#hasPruned = true;
    const now = (await lstat(fresh)).mtimeMs;
    const removals = (await readdir(this.path)).filter(isTemporaryPath).map(async (name) => {
      const path = join(this.path, name);
      if (now - (await lstat(path)).mtimeMs > ABANDONED_MS) await rm(path, { recursive: true, force: true });
    });
    await Promise.allSettled(removals);
  }
}
