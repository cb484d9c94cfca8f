import { MIB } from "../../support/bytes.js";
import { type ProgressMonitor, parseGitProgress } from "../../support/progress.js";

/** By name, since a hook's line such as `Warnings: 3` has the shape of progress too. */
const PROGRESS = /^(?:[A-Z][a-z]+ objects|Resolving deltas|Checking connectivity|Finding sources|Getting sizes): +\d/;
const STATISTICS = /^(?:Total \d+ \(delta \d+\)|Delta compression using up to)/;
/** What git itself says of a push, which the statuses say better, and of a setting of ours. */
const SUMMARY =
  /^(?:hint: |warning: lazy fetching disabled|error: (?:failed to push some refs|atomic push failed)|Everything up-to-date)/;
/** pack-objects writes its totals and their line end apart, so the server's first words can land between the two. */
const INTERRUPTED_TOTALS = /^Total \d+ \(delta \d+\).*?(?=remote: )/;
const MAX_KEPT = 4 * MIB;

/** Sorts the standard error of a command that talks to a server into progress and messages. */
export class StderrReader {
  readonly #monitor: ProgressMonitor | undefined;
  readonly #redact: (line: string) => string;
  #partial = "";
  #all = "";
  #remote = "";
  #owesLineEnd = false;

  constructor(monitor: ProgressMonitor | undefined, redact: (line: string) => string) {
    this.#monitor = monitor;
    this.#redact = redact;
  }

  write(text: string): void {
    const lines = (this.#partial + text).split(/\r\n|[\r\n]/);
    this.#partial = (lines.pop() ?? "").slice(0, MAX_KEPT);
    for (const line of lines) {
      if (line === "" && this.#owesLineEnd) this.#owesLineEnd = false;
      else {
        this.#owesLineEnd ||= INTERRUPTED_TOTALS.test(line);
        this.#sort(this.#redact(line.replace(INTERRUPTED_TOTALS, "")));
      }
    }
  }

  /** `remote` is for a result's messages; `all` adds git's own words, to explain a failure. */
  end(): { all: string; remote: string } {
    if (this.#partial !== "") this.write("\n");
    return { all: this.#all, remote: this.#remote };
  }

  #sort(line: string): void {
    const relayed = line.startsWith("remote: ");
    // Escape sequences from a server must not reach a terminal. git pads relayed lines with spaces.
    const text = (relayed ? line.slice("remote: ".length) : line).replace(/[^\P{Cc}\t]/gu, "?").trimEnd();
    const progress = PROGRESS.test(text) ? parseGitProgress(text) : null;
    if (progress) this.#monitor?.progress?.(progress);
    if (progress || STATISTICS.test(text) || (!relayed && SUMMARY.test(text))) return;
    this.#monitor?.detail?.(text);
    this.#all = `${this.#all}${text}\n`.slice(-4096);
    if (this.#remote.length < MAX_KEPT) this.#remote += `${text}\n`;
  }
}
