import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { allFinished, toArray } from "../support/async.js";
import { type ByteSource, collect, sha256 } from "../support/bytes.js";
import {
  type ConditionalDatabase,
  type WalkRemoteObjectDatabase as Database,
  isConditional,
} from "../transport/storage/database.js";
import type { Definition } from "./suite.js";

/** What a database may declare that it lacks. */
export type DatabaseCapability = "compareAndSwap";

/**
 * A failure that only the target can bring about: the store refuses the calls, cannot be reached, breaks off its
 * replies, or never answers.
 */
export type DatabaseFault = "denied" | "unreachable" | "cutShort" | "stalled";

/** The database under test. */
export interface DatabaseTarget {
  /**
   * Opens a database at a place, which is empty until a check writes there. The same name must give the same place,
   * through a separate connection. The suite closes it.
   * @param place lower-case letters and digits, to use as a prefix or folder
   */
  openDatabase(place: string): Promise<Database>;
  readonly lacks?: readonly DatabaseCapability[];
  /**
   * Each opens a place as `openDatabase` does, but through a connection whose calls then meet that fault. Other
   * connections must go on working. A fault that is left out is reported as unchecked.
   */
  readonly faults?: { readonly [Fault in DatabaseFault]?: (place: string) => Promise<Database> };
}

export type DatabaseCheck = Definition<Place, DatabaseCapability>;

export const MANIFEST = "../manifest";

/** One check's place in the store, and its connections. */
export class Place implements AsyncDisposable {
  database!: Database;
  readonly #target: DatabaseTarget;
  readonly #name = `check${randomBytes(6).toString("hex")}`;
  readonly #opened: Database[] = [];

  private constructor(target: DatabaseTarget) {
    this.#target = target;
  }

  static async create(target: DatabaseTarget): Promise<Place> {
    const place = new Place(target);
    place.database = await place.open();
    return place;
  }

  /** Another connection to this place, or to one whose name goes on with `suffix`. */
  async open({ suffix = "", fault }: { suffix?: string; fault?: DatabaseFault } = {}): Promise<Database> {
    const name = this.#name + suffix;
    const database = await ((fault && this.#target.faults?.[fault]?.(name)) ?? this.#target.openDatabase(name));
    this.#opened.push(database);
    return database;
  }

  canSwap(database: Database): database is ConditionalDatabase {
    return isConditional(database) && !this.#target.lacks?.includes("compareAndSwap");
  }

  /** Requires that each way of reading, through each connection, finds this content at once. */
  async expect(connections: readonly Database[], path: string, content: Uint8Array | null): Promise<void> {
    const cut = path.lastIndexOf("/") + 1;
    const same = (way: string, found: unknown, expected: unknown = content && show(content)): void =>
      assert.equal(found, expected, `For ${path}, ${way} gave ${found}, and not ${expected}.`);
    const looks = connections.flatMap((database) => [
      read(database, path).then((found) => same("open", found)),
      this.canSwap(database) && readVersioned(database, path).then((file) => same("readVersioned", file.content)),
      toArray(database.list(path.slice(0, cut) || "./")).then((files) =>
        same(
          "the listed size",
          files.find((file) => file.path === path.slice(cut))?.size ?? null,
          content?.length ?? null,
        ),
      ),
    ]);
    await allFinished(looks);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await allFinished(this.#opened.map((database) => database.close()));
  }
}

export const bytes = (text: string): Buffer => Buffer.from(text);

/** Content in a form that is short enough to compare and to print. */
export function show(content: Uint8Array): string {
  const text = content.length < 40 && Buffer.from(content).toString("latin1");
  return text === false ? `${content.length} bytes (${sha256(content).slice(0, 16)})` : JSON.stringify(text);
}

export async function showSource(source: ByteSource | null | undefined): Promise<string | null> {
  return source ? show(await collect(source)) : null;
}

export async function read(database: Database, path: string): Promise<string | null> {
  const stream = await database.open(path);
  assert.notEqual(stream, undefined, "open must answer null for a missing file.");
  return showSource(stream);
}

export async function readVersioned(
  database: Database,
  path: string,
): Promise<{ content: string | null; version: string | null }> {
  const file = await conditional(database).readVersioned(path);
  assert.ok(file === null || typeof file?.version === "string", "readVersioned must answer null, or give a version.");
  return { content: await showSource(file?.content), version: file?.version ?? null };
}

export async function paths(database: Database, folder: string): Promise<string[]> {
  return (await toArray(database.list(folder))).map((file) => file.path).sort();
}

export function conditional(database: Database): ConditionalDatabase {
  assert.ok(isConditional(database), 'Write readVersioned and compareAndSwap, or declare lacks: ["compareAndSwap"].');
  return database;
}

export function requireAmong(found: Iterable<string | null>, allowed: readonly (Uint8Array | null)[]): void {
  const shown = allowed.map((content) => content && show(content));
  for (const one of found)
    assert.ok(shown.includes(one), `A reader found ${one}, and not ${shown.map(String).join(" or ")}.`);
}
