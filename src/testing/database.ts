import { UsageError } from "../support/errors.js";
import { type DatabaseFault, type DatabaseTarget, Place } from "./database-target.js";
import { FAILURE_CHECKS, FAULT_NAMES, faultCheck } from "./failure-checks.js";
import { FILE_CHECKS } from "./file-checks.js";
import { OPTION_CHECKS } from "./option-checks.js";
import { OVERLAP_CHECKS } from "./overlap-checks.js";
import { assemble, type ConformanceKit, NEVER_CHECKED } from "./suite.js";
import { SWAP_CHECKS } from "./swap-checks.js";

/** Checks a `WalkRemoteObjectDatabase` against the rules in its description. */
export function databaseConformance(target: DatabaseTarget): ConformanceKit {
  const { lacks = [], faults = {} } = target;
  const known = Object.keys(FAULT_NAMES) as DatabaseFault[];
  const unknown = Object.keys(faults).find((fault) => !Object.hasOwn(FAULT_NAMES, fault));
  if (unknown !== undefined)
    throw new UsageError("INVALID_ARGUMENT", `${unknown} is not a fault. Use one of: ${known.join(", ")}.`);
  const faultChecks = known.filter((fault) => faults[fault]).map(faultCheck);
  const unprovoked = known
    .filter((fault) => !faults[fault])
    .map((fault) => ({ name: FAULT_NAMES[fault], reason: `The target has no faults.${fault} to bring that about.` }));
  const checks = [
    ...FILE_CHECKS,
    ...SWAP_CHECKS,
    ...OVERLAP_CHECKS,
    ...OPTION_CHECKS,
    ...FAILURE_CHECKS,
    ...faultChecks,
  ];
  return assemble(checks, lacks, [...unprovoked, ...NEVER_CHECKED], () => Place.create(target));
}
