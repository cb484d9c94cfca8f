import { IntegrityError } from "../../../support/errors.js";

export const RESTORE_MANIFEST = "Restore the file from a backup, or run git packhorse repair in an up-to-date clone.";

export function damagedManifest(reason: string, cause?: unknown): IntegrityError {
  return new IntegrityError("MANIFEST_DAMAGED", `The vault's manifest is damaged: ${reason}. ${RESTORE_MANIFEST}`, {
    cause,
  });
}
