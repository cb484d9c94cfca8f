import { readdirSync, readFileSync } from "node:fs";
import { mkdir, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import type { Repository } from "../../git/repository.js";
import { sha256 } from "../../support/bytes.js";
import { unlessMissing } from "../../support/errors.js";
import { replaceFile } from "../../support/files.js";
import { shareWithWriters } from "../../support/ownership.js";
import { type URIish, withUserShown } from "./uri.js";

/** Small notes that a clone keeps about one remote, until `git packhorse forget`. Names are plain file names. */
export interface RemoteMemory {
  read(name: string): Promise<Buffer | null>;
  write(name: string, content: Uint8Array | string): Promise<void>;
  /** Drops every note, and tells whether there were any. */
  clear(): Promise<boolean>;
}

/** One way to write down a remote. */
export interface Spelling {
  readonly uri: URIish;
  /** The `endpoint` setting. */
  readonly endpoint: string | undefined;
}

/** A clone's folder of notes for one spelling. It lies in the common git directory, so all work trees share it. */
export interface CloneRecord extends RemoteMemory {
  readonly key: string;
  /** The names of its notes. */
  list(): Promise<string[]>;
  /** Opens the record to those who may write to the clone, and to nobody else: it holds keys. */
  share(): Promise<void>;
}

const RECORDS = "packhorse";

/** The name of a spelling's record. It is stored data, and so cannot change. */
export function recordKey({ uri, endpoint }: Spelling): string {
  return sha256(`${withTidyPath(uri)}\n${endpoint ?? ""}`).slice(0, 32);
}

/** A doubled or closing slash makes no difference. */
export function withTidyPath(uri: URIish): URIish {
  return withUserShown(uri).with({ path: uri.path.replace(/\/+/g, "/").replace(/\/$/, "") });
}

export async function listRecords(local: Repository): Promise<CloneRecord[]> {
  const names = await namesIn(join(local.commonDir, RECORDS));
  return names.filter((name) => /^[0-9a-f]{32}$/.test(name)).map((key) => cloneRecord(local, key));
}

export function cloneRecord({ commonDir }: Repository, key: string): CloneRecord {
  const folder = join(commonDir, RECORDS, key);
  const share = async (): Promise<void> => {
    const notes = (await namesIn(folder)).map((name) => join(folder, name));
    await shareWithWriters(commonDir, [dirname(folder), folder, ...notes]);
  };
  return {
    key,
    share,
    list: (): Promise<string[]> => namesIn(folder),
    read: (name: string): Promise<Buffer | null> => readNow(() => readFileSync(join(folder, name))),
    async write(name: string, content: Uint8Array | string): Promise<void> {
      await mkdir(folder, { recursive: true });
      await replaceFile(join(folder, name), typeof content === "string" ? Buffer.from(content) : content, {
        mode: 0o600,
      });
      await share();
    },
    async clear(): Promise<boolean> {
      const notes = await namesIn(folder);
      await rm(folder, { recursive: true, force: true });
      return notes.length > 0;
    },
  };
}

async function namesIn(folder: string): Promise<string[]> {
  return (await readNow(() => readdirSync(folder))) ?? [];
}

/** Every request waits for these small, local reads, which take far less time than their trips to Node's threads. */
function readNow<T>(read: () => T): Promise<T | null> {
  return unlessMissing(Promise.resolve().then(read));
}

/** Notes that last as long as the object, for work outside a repository. */
export function transientRecord(): RemoteMemory {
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
