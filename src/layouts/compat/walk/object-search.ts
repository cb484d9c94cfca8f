import { loosePathOf } from "../../../git/objects/loose-objects.js";
import { messageOf, StoredFileError } from "../../../support/errors.js";
import { readAlternateLocations } from "../../../transport/storage/alternates.js";
import type { WalkRemoteObjectDatabase } from "../../../transport/storage/database.js";
import { damagedFile } from "../../../transport/storage/files.js";
import { ObjectFolder, type WalkState } from "./object-folder.js";

const MAX_FOLDERS = 32;
const PROBLEMS_SHOWN = 3;

/** Finds objects in a repository and then in its alternates, which are opened only when something is missing. */
export class ObjectSearch {
  readonly #state: WalkState;
  readonly #own: WalkRemoteObjectDatabase;
  /** By key, which ends a cycle of alternates. */
  readonly #folders = new Map<string, ObjectFolder>();
  readonly #asked = new Set<string>();
  readonly #followed = new Set<ObjectFolder>();

  constructor(database: WalkRemoteObjectDatabase, state: WalkState) {
    this.#state = state;
    this.#own = database;
    this.#add(database);
  }

  /** Downloads these objects, or throws. */
  async obtain(ids: readonly string[]): Promise<void> {
    // What has come once and is missed again is nothing that git can read; fetching it anew would never end.
    const unreadable = ids.find((id) => this.#asked.has(id));
    if (unreadable) throw damagedFile(this.#own, loosePathOf(unreadable), "git cannot read it");
    for (const id of ids) this.#asked.add(id);
    let missing = await this.#search(ids);
    if (missing.length === 0) return;
    let hasChanged = false;
    for (const folder of this.#folders.values()) if (await folder.listAgain()) hasChanged = true;
    if (hasChanged) missing = await this.#search(missing);
    if (missing.length === 0) return;
    // By name, since the order of the store's answers differs from run to run.
    const damage = [...this.#state.problems].sort(([one], [other]) => (one < other ? -1 : 1)).map(([, text]) => text);
    const problems = [...damage, ...(await this.#explainRefusedAlternates())].slice(0, PROBLEMS_SHOWN);
    throw new StoredFileError(
      damage.length > 0 ? "DAMAGED_FILE" : "MISSING_OBJECT",
      `The object ${missing[0]} cannot be had from ${this.#own.getURI()}. ` +
        (problems.join(" ") || "Check the id, and that the whole repository was copied there."),
    );
  }

  async #search(ids: readonly string[]): Promise<readonly string[]> {
    let missing = ids;
    for (const folder of this.#folders.values()) {
      missing = await folder.obtain(missing);
      if (missing.length === 0) break;
      if (!this.#followed.has(folder)) await this.#followAlternates(folder);
    }
    return missing;
  }

  async #followAlternates(folder: ObjectFolder): Promise<void> {
    this.#followed.add(folder);
    for (const alternate of await folder.database.getAlternates({ signal: this.#state.signal })) this.#add(alternate);
  }

  async #explainRefusedAlternates(): Promise<string[]> {
    const reasons: string[] = [];
    for (const { database } of this.#folders.values()) {
      for (const location of await readAlternateLocations(database, { signal: this.#state.signal })) {
        await database.openAlternate(location).catch((error: unknown) => reasons.push(messageOf(error)));
      }
    }
    return reasons;
  }

  #add(database: WalkRemoteObjectDatabase): void {
    const key = database.resolveKey("./");
    if (this.#folders.size < MAX_FOLDERS && !this.#folders.has(key)) {
      this.#folders.set(key, new ObjectFolder(database, this.#state));
    }
  }
}
