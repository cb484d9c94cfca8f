import type { CacheCount, LfsCount } from "../../index.js";
import { count, formatBytes } from "../../support/text.js";
import type { CommandScope } from "../run-command.js";

export const EXIT = {
  ok: 0,
  failed: 1,
  usage: 2,
  /** The command ran, and found damage or a failed check. */
  problem: 3,
} as const;

export const PASSPHRASE_HINT = "A passphrase is asked for, and is never an argument.";

/** One command of `git packhorse`. Help and the manual page are both held to this. */
export interface CommandSpec {
  /** For instance `gc`, or `members add`. */
  readonly name: string;
  /** In commander's notation: `<remote> [ref]`. */
  readonly operands: string;
  /** One line, for the list of commands. */
  readonly summary: string;
  readonly description: string;
  /** Descriptions by commander's flags, beside the options that every command has. */
  readonly options?: Readonly<Record<string, string>>;
  /** Each is what follows `git packhorse`. */
  readonly examples: readonly string[];
  run(call: Call): Promise<Report>;
}

export interface Call extends CommandScope {
  readonly operands: readonly string[];
  /** Whether the command asks for a passphrase. People then type that as an operand, so a wrong one is not shown. */
  readonly isAboutPassphrase: boolean;
  /** By their names in camel case. */
  readonly options: Readonly<Record<string, string | boolean | undefined>>;
}

export interface Report {
  /** What `--json` prints. */
  readonly data: object;
  /** What is printed otherwise. Control characters are masked for it. */
  readonly lines: readonly string[];
  readonly exitCode?: number;
}

export function describeLfs({ files, bytes }: LfsCount): string {
  return `${count(files, "LFS file")} (${formatBytes(bytes)})`;
}

export function describeCaches({ snapshots, snapshotBytes, packIndexBytes }: CacheCount): string {
  const kinds = [
    snapshots > 0 && `${count(snapshots, "snapshot")} (${formatBytes(snapshotBytes)})`,
    packIndexBytes > 0 && `a pack index (${formatBytes(packIndexBytes)})`,
  ];
  return kinds.filter(Boolean).join(" and ");
}
