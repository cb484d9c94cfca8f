import { posix } from "node:path";
import { randomId } from "../../support/bytes.js";
import { hasCode } from "../../support/errors.js";
import type { StorageOptions, WalkRemoteObjectDatabase } from "./database.js";
import { readText } from "./files.js";

const ALTERNATES_PATH = "info/alternates";

// An alternate is read through its origin's methods, whose paths cannot leave the repository. This mark lets a whole
// key pass through resolveKey, so that every plug-in has alternates. It is random: no text from a remote can carry it.
const ABSOLUTE_MARK = `${randomId()}:`;

export function pathOfAbsoluteKey(key: string): string {
  return ABSOLUTE_MARK + key;
}

export function absoluteKeyIn(path: string): string | null {
  return path.startsWith(ABSOLUTE_MARK) ? posix.normalize(path.slice(ABSOLUTE_MARK.length)) : null;
}

export async function readAlternateLocations(
  database: WalkRemoteObjectDatabase,
  options?: StorageOptions,
): Promise<string[]> {
  const lines = ((await readText(database, ALTERNATES_PATH, options)) ?? "").split("\n").map((line) => line.trim());
  return lines.filter((line) => line !== "" && !line.startsWith("#"));
}

export async function readAlternates(
  database: WalkRemoteObjectDatabase,
  options?: StorageOptions,
): Promise<WalkRemoteObjectDatabase[]> {
  const alternates: WalkRemoteObjectDatabase[] = [];
  for (const location of await readAlternateLocations(database, options)) {
    try {
      alternates.push(await database.openAlternate(location));
    } catch (error) {
      if (!hasCode(error, "INVALID_ARGUMENT")) throw error;
    }
  }
  return alternates;
}
