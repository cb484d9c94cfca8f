import { existsSync } from "node:fs";
import { mkdir, readdir, readFile, stat } from "node:fs/promises";
import { join, resolve } from "node:path";
import type { GitConfig } from "../git/config.js";
import type { Repository } from "../git/repository.js";
import { readSharedRepository } from "../git/shared-repository.js";
import { once } from "../support/async.js";
import { type ByteSource, MIB } from "../support/bytes.js";
import { unlessMissing } from "../support/errors.js";
import { readLazily } from "../support/files.js";
import { share } from "../support/permissions.js";
import type { LfsPointer } from "./pointers.js";
import type { LfsSource } from "./source.js";

/** The files that git-lfs keeps for a repository, usually in `.git/lfs`. */
export class LocalLfsStore implements LfsSource {
  readonly folder: string;
  readonly #config: GitConfig;
  readonly #objectFolders: () => Promise<string[]>;

  constructor({ commonDir }: Repository, config: GitConfig) {
    this.folder = resolve(commonDir, config.get("lfs.storage") || "lfs");
    this.#config = config;
    // Like git-lfs, it borrows the files of the repositories whose objects git borrows.
    this.#objectFolders = once(async () => {
      const objects = join(commonDir, "objects");
      const alternates = (await unlessMissing(readFile(join(objects, "info", "alternates"), "utf8"))) ?? "";
      const lenders = (alternates.match(/^[^#\r\n].*/gm) ?? []).map((line) => resolve(objects, line, "..", "lfs"));
      return [this.folder, ...lenders].map((folder) => join(folder, "objects"));
    });
  }

  /** git-lfs makes the folder when it first runs in a repository. */
  exists(): boolean {
    return existsSync(this.folder);
  }

  async hasFiles(): Promise<boolean> {
    for (const folder of await this.#objectFolders()) if ((await unlessMissing(readdir(folder)))?.length) return true;
    return false;
  }

  /** Gives a new file or folder the mode that `core.sharedRepository` asks for. */
  share(path: string): Promise<void> {
    return share(path, readSharedRepository(this.#config));
  }

  /** Where git-lfs can rename files from. It clears away what has lain there for an hour. */
  async makeTemporaryFolder(): Promise<string> {
    const folder = join(this.folder, "tmp");
    if (await mkdir(folder, { recursive: true })) for (const path of [this.folder, folder]) await this.share(path);
    return folder;
  }

  async find(oid: string): Promise<{ file: string; size: number } | null> {
    for (const folder of await this.#objectFolders()) {
      const file = join(folder, oid.slice(0, 2), oid.slice(2, 4), oid);
      const info = await unlessMissing(stat(file));
      if (info?.isFile()) return { file, size: info.size };
    }
    return null;
  }

  async open({ oid, size }: LfsPointer): Promise<ByteSource | null> {
    const found = await this.find(oid);
    if (found?.size !== size) return null;
    return size <= MIB ? unlessMissing(readFile(found.file)) : readLazily(found.file, MIB);
  }
}
