import { addLooseObject, loosePathOf } from "../../../git/objects/loose-objects.js";
import { LOCAL_ONLY } from "../../../git/objects/objects.js";
import { PackIndex } from "../../../git/objects/pack-index.js";
import type { Quarantine } from "../../../git/objects/quarantine.js";
import type { Repository } from "../../../git/repository.js";
import { mapAhead, toArray } from "../../../support/async.js";
import { collect, MIB } from "../../../support/bytes.js";
import { hasCode, messageOf } from "../../../support/errors.js";
import { type Meter, metered } from "../../../support/progress.js";
import { joinLines, splitLines } from "../../../support/text.js";
import type { WalkRemoteObjectDatabase } from "../../../transport/storage/database.js";
import { damagedFile, isErrorPage, showKey } from "../../../transport/storage/files.js";
import { peek } from "../streams.js";

const READ_AHEAD = 16;
const MAX_INDEX_BYTES = 2047 * MIB;

/** One fetch from the walk layout: where objects go, and what has happened so far. */
export interface WalkState {
  readonly into: Quarantine;
  readonly signal: AbortSignal;
  readonly meter: Meter;
  /** What was wrong with the files that were set aside, by key. It matters only if an object is nowhere else. */
  readonly problems: Map<string, string>;
  packCount: number;
  looseCount: number;
}

/** One remote object folder, the repository's own or an alternate. Each of its files is read at most once. */
export class ObjectFolder {
  readonly database: WalkRemoteObjectDatabase;
  readonly #state: WalkState;
  readonly #listed = new Set<string>();
  /** Packs whose index is not read yet, newest first. */
  #unread: string[] | undefined;
  /** Packs not downloaded yet, by name. */
  readonly #indexes = new Map<string, PackIndex>();
  #indexesAtOnce = 1;

  constructor(database: WalkRemoteObjectDatabase, state: WalkState) {
    this.database = database;
    this.#state = state;
  }

  /** Downloads what it holds of `ids`, and returns the rest. */
  async obtain(ids: readonly string[]): Promise<string[]> {
    const wanted = await this.#fromKnownPacks(ids);
    // The newest objects of a repository that git keeps are loose, and finding them so spares a huge index.
    const [first, ...others] = wanted;
    if (first === undefined) return [];
    if (await this.#takeLoose(first, this.#state.signal)) return this.#fromMorePacks(await this.#fromLoose(others));
    const left = await this.#fromMorePacks(wanted);
    return [...left.filter((id) => id === first), ...(await this.#fromLoose(left.filter((id) => id !== first)))];
  }

  /** Looks for packs that have appeared, as when git has repacked the folder meanwhile. Tells whether there are any. */
  async listAgain(): Promise<boolean> {
    const names = await this.database.getPackNames({ signal: this.#state.signal });
    const fresh = names.filter((name) => !this.#listed.has(name));
    for (const name of fresh) this.#listed.add(name);
    this.#unread = [...fresh, ...(this.#unread ?? [])];
    return fresh.length > 0;
  }

  async #fromKnownPacks(ids: readonly string[]): Promise<string[]> {
    let missing = [...ids];
    for (const [name, index] of this.#indexes) {
      if (!missing.some((id) => index.has(id))) continue;
      this.#indexes.delete(name);
      await this.#takePack(name);
      missing = await findAbsent(this.#state.into.repository, missing);
    }
    return missing;
  }

  async #fromMorePacks(ids: string[]): Promise<string[]> {
    let missing = ids;
    if (missing.length > 0 && !this.#unread) await this.listAgain();
    while (missing.length > 0 && this.#unread?.length) {
      // An update needs the newest index and a clone needs all, so the appetite grows.
      const names = this.#unread.splice(0, this.#indexesAtOnce);
      this.#indexesAtOnce = Math.min(2 * this.#indexesAtOnce, READ_AHEAD);
      const indexes = await this.#mapAll(names, (name, signal) => this.#readIndex(name, signal));
      for (const [at, index] of indexes.entries()) if (index) this.#indexes.set(names[at] ?? "", index);
      missing = await this.#fromKnownPacks(missing);
    }
    return missing;
  }

  async #fromLoose(ids: readonly string[]): Promise<string[]> {
    const taken = await this.#mapAll(ids, (id, signal) => this.#takeLoose(id, signal));
    return ids.filter((_, at) => !taken[at]);
  }

  #mapAll<R>(items: readonly string[], work: (item: string, signal: AbortSignal) => Promise<R>): Promise<R[]> {
    return toArray(mapAhead(items, { width: READ_AHEAD, signal: this.#state.signal }, work));
  }

  async #takeLoose(id: string, signal: AbortSignal): Promise<boolean> {
    const path = loosePathOf(id);
    const taken = await this.#read(path, signal, async (content) => {
      if (await addLooseObject(this.#state.into.repository, id, content)) return ++this.#state.looseCount;
      throw damagedFile(this.database, path, "it is not the object that it is named after");
    });
    return taken !== null;
  }

  #readIndex(pack: string, signal: AbortSignal): Promise<PackIndex | null> {
    const path = `pack/${pack.replace(/\.pack$/, ".idx")}`;
    const damaged = (): Error => damagedFile(this.database, path, "it is not an intact pack index");
    return this.#readListed(path, signal, async (content) => {
      const bytes = await collect(content, { maxBytes: MAX_INDEX_BYTES, tooLarge: damaged });
      const index = PackIndex.parse(bytes, this.#state.into.repository.objectFormat);
      if (!index) throw damaged();
      return index;
    });
  }

  async #takePack(name: string): Promise<void> {
    const path = `pack/${name}`;
    await this.#readListed(path, this.#state.signal, async (content) => {
      await this.#state.into.addPack(content).catch((cause: unknown) => {
        if (!hasCode(cause, "GIT_FAILED")) throw cause;
        throw damagedFile(this.database, path, `git cannot unpack it (${messageOf(cause)})`, { cause });
      });
      return ++this.#state.packCount;
    });
  }

  async #readListed<T>(path: string, signal: AbortSignal, use: Reader<T>): Promise<T | null> {
    const key = showKey(this.database, path);
    const result = await this.#read(path, signal, use);
    const { problems } = this.#state;
    if (result === null && !problems.has(key)) problems.set(key, `${key} is listed, but cannot be read.`);
    return result;
  }

  /** Null if the file is missing, or had to be set aside. */
  async #read<T>(path: string, signal: AbortSignal, use: Reader<T>): Promise<T | null> {
    try {
      const stream = await this.database.open(path, { signal });
      if (!stream) return null;
      await using file = await peek(stream, 64);
      return isErrorPage(file.start) ? null : await use(counted(file.content, this.#state.meter));
    } catch (error) {
      if (!hasCode(error, "DAMAGED_FILE", "CANNOT_DECRYPT")) throw error;
      this.#state.problems.set(showKey(this.database, path), messageOf(error));
      return null;
    }
  }
}

type Reader<T> = (content: AsyncIterable<Buffer>) => Promise<T>;

/** Unlike `inspectObjects`, this counts a tag as present before what it points to has come. */
async function findAbsent(repository: Repository, ids: readonly string[]): Promise<string[]> {
  const { stdout } = await repository.run(["cat-file", "--buffer", "--batch-check"], {
    input: joinLines(ids),
    env: LOCAL_ONLY,
  });
  return splitLines(stdout).flatMap((line) => /^(\w+) missing$/.exec(line)?.[1] ?? []);
}

/** The meter spans many files, so the end of one does not finish it. */
function counted(content: AsyncIterable<Buffer>, { add }: Meter): AsyncIterable<Buffer> {
  return metered(content, { add, finish: (): void => {} });
}
