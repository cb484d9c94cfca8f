import { mkdir, readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import type { Repository } from "../git/repository.js";
import { sha256 } from "../support/bytes.js";
import { unlessMissing } from "../support/errors.js";
import { replaceFile } from "../support/files.js";

/** Small notes that a clone keeps about one remote, until `git packhorse forget`. Names are plain file names. */
export interface RemoteMemory {
  read(name: string): Promise<Buffer | null>;
  write(name: string, content: Uint8Array | string): Promise<void>;
  /** Drops every note, and tells whether there were any. */
  clear(): Promise<boolean>;
}

/** Notes in the common git directory, so that all work trees share them. Only the user can read them: they hold keys. */
export function cloneMemory(local: Repository, location: string): RemoteMemory {
  const folder = join(local.commonDir, "packhorse", sha256(location).slice(0, 32));
  return {
    read: (name: string): Promise<Buffer | null> => unlessMissing(readFile(join(folder, name))),
    async write(name: string, content: Uint8Array | string): Promise<void> {
      await mkdir(folder, { recursive: true });
      await replaceFile(join(folder, name), typeof content === "string" ? Buffer.from(content) : content, {
        mode: 0o600,
      });
    },
    async clear(): Promise<boolean> {
      const names = await unlessMissing(readdir(folder));
      await rm(folder, { recursive: true, force: true });
      return Boolean(names?.length);
    },
  };
}

/** Notes that last as long as the object, for work outside a repository. */
export function transientMemory(): RemoteMemory {
  const notes = new Map<string, Buffer>();
  return {
    read: async (name: string): Promise<Buffer | null> => notes.get(name) ?? null,
    async write(name: string, content: Uint8Array | string): Promise<void> {
      notes.set(name, Buffer.from(content));
    },
    async clear(): Promise<boolean> {
      const any = notes.size > 0;
      notes.clear();
      return any;
    },
  };
}
