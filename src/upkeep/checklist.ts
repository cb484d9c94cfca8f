import { access, constants } from "node:fs/promises";
import { delimiter, join } from "node:path";
import { hasCode, isPackhorseError, messageOf } from "../support/errors.js";
import type { Environment } from "../support/process.js";

/** One check of `Upkeep.doctor`. */
export interface DoctorCheck {
  /** For instance `git`, `key` or `write`. */
  readonly name: string;
  readonly status: "ok" | "warning" | "failed" | "skipped";
  /** Of a warning or a failure, it ends with the remedy. */
  readonly message: string;
  /** The error code of a failure, if it has one. */
  readonly code?: string;
}

export type Finding = string | Omit<DoctorCheck, "name">;

export class Checklist {
  readonly checks: DoctorCheck[] = [];

  /** Records what `check` finds or throws, and tells whether it did not fail. */
  async run(name: string, check: () => Promise<Finding>): Promise<boolean> {
    const finding = await check().catch((error: unknown): Finding => {
      if (hasCode(error, "ABORTED")) throw error;
      return { status: "failed", message: messageOf(error), ...(isPackhorseError(error) && { code: error.code }) };
    });
    this.checks.push({ name, ...(typeof finding === "string" ? { status: "ok", message: finding } : finding) });
    return this.checks.at(-1)?.status !== "failed";
  }
}

export function skipped(reason: string): Finding {
  return { status: "skipped", message: reason };
}

export function isOnPath(program: string, env: Environment): Promise<boolean> {
  const tries = (env.PATH ?? "").split(delimiter).map((folder) => access(join(folder, program), constants.X_OK));
  return Promise.any(tries).then(
    () => true,
    () => false,
  );
}
