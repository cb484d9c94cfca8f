import { UsageError } from "../support/errors.js";

/** One check of a suite. Give `run` to any test runner: it throws if the check fails. */
export interface Check {
  readonly name: string;
  readonly run: () => Promise<void>;
}

/** A check that was left out, because the target declares that it lacks a capability. */
export interface UnsupportedCheck {
  readonly name: string;
  readonly capability: string;
}

/** A part of the contract that the suite cannot put to the test. It is yours to make sure of. */
export interface UncheckedRule {
  readonly name: string;
  /** Why, and what would have it checked, if anything. */
  readonly reason: string;
}

/** The outcome of {@link ConformanceSuite.run}. */
export interface ConformanceReport {
  readonly passed: readonly string[];
  readonly failed: readonly { readonly name: string; readonly error: unknown }[];
  readonly unsupported: readonly UnsupportedCheck[];
  /** The suites of this package always give it. */
  readonly unchecked?: readonly UncheckedRule[];
}

/** Checks that need no particular test runner. */
export interface ConformanceSuite {
  /** Those that apply. Each makes its own remote, so they may run in any order. */
  readonly checks: readonly Check[];
  /** Those that do not apply. They are never counted as passed. */
  readonly unsupported: readonly UnsupportedCheck[];
  /** Runs all checks in turn, for use without a test runner. A failure is reported, not thrown. */
  run(): Promise<ConformanceReport>;
}

/** A suite that also says what it cannot check. */
export interface ConformanceKit extends ConformanceSuite {
  /** Never counted as passed. Show it wherever you show the results. */
  readonly unchecked: readonly UncheckedRule[];
  run(): Promise<Required<ConformanceReport>>;
}

/** What no suite can do from inside one process. */
export const NEVER_CHECKED: readonly UncheckedRule[] = [
  {
    name: "a write that has been confirmed survives a crash or a power cut",
    reason: "The suite cannot crash the store.",
  },
  {
    name: "writers in other processes, and on other machines, are seen and kept apart",
    reason: "All connections of the suite are in one process, where a lock or a cache in memory would pass.",
  },
];

export interface Definition<Subject, Capability> {
  readonly name: string;
  readonly needs?: readonly Capability[];
  readonly check: (subject: Subject) => Promise<void>;
}

export function assemble<Subject extends AsyncDisposable, Capability extends string>(
  definitions: readonly Definition<Subject, Capability>[],
  lacks: readonly Capability[],
  unchecked: readonly UncheckedRule[],
  prepare: () => Promise<Subject>,
): ConformanceKit {
  const known = new Set(definitions.flatMap(({ needs = [] }) => needs));
  const unknown = lacks.find((capability) => !known.has(capability));
  if (unknown !== undefined) {
    throw new UsageError("INVALID_ARGUMENT", `${unknown} is not a capability. Use one of: ${[...known].join(", ")}.`);
  }
  const checks: Check[] = [];
  const unsupported: UnsupportedCheck[] = [];
  for (const { name, needs = [], check } of definitions) {
    const run = async (): Promise<void> => {
      await using subject = await prepare();
      await check(subject);
    };
    const capability = needs.find((needed) => lacks.includes(needed));
    if (capability === undefined) checks.push({ name, run });
    else unsupported.push({ name, capability });
  }
  return { checks, unsupported, unchecked, run: async () => ({ ...(await runAll(checks)), unsupported, unchecked }) };
}

async function runAll(checks: readonly Check[]): Promise<Pick<ConformanceReport, "passed" | "failed">> {
  const passed: string[] = [];
  const failed: { name: string; error: unknown }[] = [];
  for (const { name, run } of checks) {
    await run().then(
      () => passed.push(name),
      (error: unknown) => failed.push({ name, error }),
    );
  }
  return { passed, failed };
}
