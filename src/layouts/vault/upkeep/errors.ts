import { PackhorseError } from "../../../support/errors.js";

/** Upkeep declined to do something that the vault's rules forbid, or that could lose data. Nothing was changed. */
export class UpkeepError extends PackhorseError<"REF_REJECTED" | "REPAIR_REFUSED" | "HISTORY_INCOMPLETE"> {}
