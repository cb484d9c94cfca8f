// A clone keeps one record for each spelling of a remote. This joins the records of all spellings of one place.
import type { Repository } from "../../git/repository.js";
import { once } from "../../support/async.js";
import type { RemoteContext } from "./context.js";
import { type CloneRecord, cloneRecord, listRecords, type RemoteMemory, recordKey, type Spelling } from "./records.js";
import { looksLikeToken } from "./uri.js";

/** Where a remote's files are. */
export interface Place {
  /** The same for every spelling. */
  readonly name: string;
  /** Its likely spellings. They find the records that release 0.1.0 wrote, which do not name their place. */
  findSpellings(): Promise<Spelling[]>;
}

/** A note in the record of another spelling. */
export interface OtherNote {
  readonly content: Buffer;
  /** Null if the record does not say. */
  readonly place: string | null;
  isOfThisPlace(): Promise<boolean>;
}

/**
 * A remote's own record, with a view of the others. A URL keeps its record when the environment or a link sends it to
 * another place, since a forgotten variable or an unplugged disk must not look like a fresh start.
 */
export interface PlaceRecord extends RemoteMemory {
  /** Set if the same spelling last led to another place. */
  readonly move?: { readonly from: string; readonly to: string };
  readOthers?(name: string): Promise<OtherNote[]>;
  /** Notes that the record is true of this place. It never fails. */
  confirmPlace?(): Promise<void>;
}

const PLACE_NOTE = "place";

/** The memory of a place. Clearing it clears the record of each of its spellings. */
export async function openPlaceRecord(context: RemoteContext, place: Place): Promise<PlaceRecord> {
  const { local, uri, settings, memory } = context;
  if (!local) return memory;
  const own = cloneRecord(local, recordKey({ uri, endpoint: settings.endpoint }));
  const likelyKeys = once(async () => (await place.findSpellings()).map(recordKey));
  const [lastPlace, others] = await Promise.all([readPlace(own), findOthers(local, own)]);
  const isOfThisPlace = async (other: OtherRecord): Promise<boolean> =>
    other.place === null ? (await likelyKeys()).includes(other.record.key) : other.place === place.name;
  return {
    read: own.read,
    write: own.write,
    move:
      lastPlace === null || lastPlace === place.name ? undefined : { from: shown(lastPlace), to: shown(place.name) },
    async readOthers(name: string): Promise<OtherNote[]> {
      const notes: OtherNote[] = [];
      for (const other of others) {
        const content = await readIfAble(other.record, name);
        if (content)
          notes.push({ content, place: other.place && shown(other.place), isOfThisPlace: () => isOfThisPlace(other) });
      }
      return notes;
    },
    confirmPlace: once(() =>
      (lastPlace === place.name ? own.share() : own.write(PLACE_NOTE, place.name)).catch(() => {}),
    ),
    async clear(): Promise<boolean> {
      let any = await own.clear();
      for (const other of others) if (await isOfThisPlace(other)) any = (await other.record.clear()) || any;
      return any;
    },
  };
}

interface OtherRecord {
  readonly record: CloneRecord;
  readonly place: string | null;
}

async function findOthers(local: Repository, own: CloneRecord): Promise<OtherRecord[]> {
  const records = (await listRecords(local).catch(() => [])).filter(({ key }) => key !== own.key);
  return Promise.all(records.map(async (record) => ({ record, place: await readPlace(record) })));
}

async function readPlace(record: CloneRecord): Promise<string | null> {
  return (await readIfAble(record, PLACE_NOTE))?.toString() || null;
}

/** A plug-in's place is named by its URL, whose user may be a token. */
function shown(place: string): string {
  return place.replace(/(?<=:\/\/)([^/\s]*)@/g, (login, user: string) => (looksLikeToken(user) ? "" : login));
}

/** Trouble with one remote's record must not stop work with another. */
function readIfAble(record: CloneRecord, name: string): Promise<Buffer | null> {
  return record.read(name).catch(() => null);
}
