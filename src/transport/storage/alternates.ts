import { posix } from "node:path";
import { randomId } from "../../support/bytes.js";
import { UsageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import { type FileReader, readText, type StorageOptions } from "./files.js";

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

export async function readAlternateLocations(database: FileReader, options?: StorageOptions): Promise<string[]> {
  const lines = ((await readText(database, ALTERNATES_PATH, options)) ?? "").split("\n").map((line) => line.trim());
  return lines.filter((line) => line !== "" && !line.startsWith("#"));
}

/**
 * The key of an alternate's folder. It throws if that lies out of bounds.
 * @param origin the repository's own database
 * @param from the database whose list of alternates names `location`
 */
export function locateAlternate(origin: FileReader, from: FileReader, location: string): string {
  const uri = origin.getURI();
  const folder = posix.join(from.resolveKey("./"), location).replace(/\/$/, "");
  // Without a host the keys are files of this machine, and the remote must not choose among those.
  const bound = uri.isRemote() ? "" : origin.resolveKey("../");
  const isAbsolute = /^\/|^[^/]*:|[\0\\]/.test(location);
  if (!isAbsolute && !/^\.\.?(?:\/|$)/.test(folder) && folder.startsWith(bound)) return folder;
  const limit = uri.isRemote() && origin.resolveKey("../") !== "" ? uri.host : `the repository at ${uri}`;
  throw new UsageError(
    "INVALID_ARGUMENT",
    `The alternate ${printable(location)} is not a relative path that stays inside ${limit}.`,
  );
}
