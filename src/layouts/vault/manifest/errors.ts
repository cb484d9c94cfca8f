import { PackhorseError } from "../../../support/errors.js";

/** What is stored is damaged or forged. Nothing of it has reached git. */
export class IntegrityError extends PackhorseError<
  | "MANIFEST_DAMAGED"
  | "MANIFEST_TOO_LARGE"
  | "MANIFEST_MISSING"
  | "BAD_SIGNATURE"
  | "SIGNER_NOT_MEMBER"
  | "ROSTER_INVALID"
  | "PART_DAMAGED"
  | "PART_MISSING"
> {}

/** The remote is not the one that this clone remembers, or a later state of it. */
export class ContinuityError extends PackhorseError<
  "ROLLED_BACK" | "FORKED" | "DIFFERENT_VAULT" | "VANISHED" | "TURNED_PLAINTEXT" | "MEMORY_DAMAGED"
> {}

export const RESTORE_MANIFEST = "Restore the file from a backup, or run git packhorse repair in an up-to-date clone.";

export function damagedManifest(reason: string, cause?: unknown): IntegrityError {
  return new IntegrityError("MANIFEST_DAMAGED", `The vault's manifest is damaged: ${reason}. ${RESTORE_MANIFEST}`, {
    cause,
  });
}
