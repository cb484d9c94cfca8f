// What all who use a folder agree on, whether it is local or on an SFTP server. lock.ts has the rest.
import { MIB } from "../../support/bytes.js";
import type { Sharing } from "../../support/permissions.js";

/** An unfinished file lies in the root, under a temporary name that starts with this. */
export const TEMPORARY_NAME = "incoming";
/** An unfinished file that is this old may be removed. */
export const ABANDONED_MS: number = 24 * 60 * 60 * 1000;
/** A file's version is its hash up to this size. A reader that will refuse it for its size should not wait for that. */
export const HASHED_BYTES: number = 256 * MIB;

/** Set-group-id, and all rights for the group. */
const GROUP_FOLDER = 0o2070;

/** A bare repository keeps `core.sharedRepository` for all who push to it. Here, the mode of `objects` does that. */
export function sharingShownBy(objectsMode: number): Sharing | null {
  return (objectsMode & GROUP_FOLDER) === GROUP_FOLDER ? { bits: 0o660, isExact: false } : null;
}
