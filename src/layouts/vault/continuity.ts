// What a clone remembers of a vault, and the checks that a later reading must pass against it.
import { hasCode, messageOf } from "../../support/errors.js";
import { remoteLabel, type Site, warn } from "../site.js";
import { ContinuityError } from "./errors.js";
import { commitIdAt, type Manifest } from "./manifest.js";
import { decodeManifest } from "./manifest-codec.js";

const NOTE = "manifest";

/** A manifest that has passed every check. */
export interface KnownManifest {
  readonly manifest: Manifest;
  /** The SHA-256 of the stored file. Seeing it again spares a decryption. */
  readonly digest: string;
}

export async function recall(site: Site): Promise<KnownManifest | null> {
  try {
    const note = await site.memory.read(NOTE);
    if (!note) return null;
    return {
      digest: note.toString("latin1", 0, 64),
      manifest: decodeManifest(note.subarray(note.indexOf("\n") + 1)).manifest,
    };
  } catch (cause) {
    if (hasCode(cause, "FORMAT_TOO_NEW")) throw cause;
    const reason = hasCode(cause, "EACCES") ? "belongs to another user" : "is damaged";
    const message = `This clone's record of ${site.uri} ${reason}. To start afresh, run: git packhorse forget ${remoteLabel(site)}`;
    throw new ContinuityError("MEMORY_DAMAGED", message, { cause });
  }
}

/** Never fails: a push that has landed must not be reported as failed because a note could not be written. */
export async function remember(site: Site, { manifest, digest }: KnownManifest, signed: Buffer): Promise<void> {
  try {
    // Another process in this clone may have got further meanwhile.
    const [, sequence, vault] = (await site.memory.read(NOTE))?.toString("latin1", 0, 128).split(/[ \n]/) ?? [];
    if (vault === manifest.vault && Number(sequence) > manifest.sequence) return;
    await site.memory.write(
      NOTE,
      Buffer.concat([Buffer.from(`${digest} ${manifest.sequence} ${manifest.vault}\n`), signed]),
    );
  } catch (error) {
    warn(
      site,
      `This clone could not record the state of ${site.uri}, so it may miss a rollback (${messageOf(error)}).`,
    );
  }
}

export function discontinuity(site: Site, code: ContinuityError["code"], finding: string): ContinuityError {
  return new ContinuityError(
    code,
    `The vault at ${site.uri} ${finding}. Find out why before you go on: git packhorse repair can put back what this ` +
      `clone knows. To accept the remote as it is now, run: git packhorse forget ${remoteLabel(site)}`,
  );
}

/** Refuses a manifest that is not `known` or a successor of it. */
export function requireSuccessor(site: Site, known: Manifest, next: Manifest): void {
  if (next.vault !== known.vault || next.rosters.length > 0 !== known.rosters.length > 0) {
    throw discontinuity(site, "DIFFERENT_VAULT", "is not the one that this clone has seen there");
  }
  if (next.sequence < known.sequence) {
    throw discontinuity(
      site,
      "ROLLED_BACK",
      `has gone back from state ${known.sequence}, which this clone has seen, to ${next.sequence}`,
    );
  }
  const recorded = commitIdAt(next, known.sequence);
  const sameRosters = known.rosters.every(
    ({ text, signature }, index) => next.rosters[index]?.text === text && next.rosters[index].signature === signature,
  );
  if (!sameRosters || (recorded !== undefined && recorded !== known.commits.at(-1))) {
    throw discontinuity(
      site,
      "FORKED",
      `has forked: it does not build on state ${known.sequence}, which this clone has seen`,
    );
  }
}
