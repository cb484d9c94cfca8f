import type { Progress, ProgressMonitor } from "../support/progress.js";
import { formatBytes } from "../support/text.js";

const REDRAW_MS = 100;

/** Writes progress as git does, and warnings and detail, to standard error. */
export class TerminalMonitor implements ProgressMonitor {
  /** As in git: 0 is quiet, 1 normal, more verbose. */
  verbosity = 1;
  showProgress = false;
  readonly #started = new Map<string, number>();
  #drawnAt = 0;
  #openWidth = 0;
  #writing: Progress | undefined;
  /** During a prompt: the tasks that have ended meanwhile. */
  #held: Progress[] | undefined;

  progress(progress: Progress): void {
    if (!this.showProgress) return;
    // git writes the pack while we send it. One line shows both: its share of the objects, and our bytes.
    if (progress.task === "Writing objects") this.#writing = progress;
    const now = performance.now();
    const key = progress.task === "Writing objects" ? "Sending bundle" : progress.task;
    if (!this.#started.has(key)) this.#started.set(key, now);
    if (this.#held && progress.done) this.#held.push(progress);
    if (this.#held || key !== progress.task || (!progress.done && now - this.#drawnAt < REDRAW_MS)) return;
    this.#drawnAt = now;
    const line = `${progress.task}: ${this.#describe(progress, now)}${progress.done ? ", done." : ""}`;
    process.stderr.write(`${line.padEnd(this.#openWidth)}${progress.done ? "\n" : "\r"}`);
    this.#openWidth = progress.done ? 0 : line.length;
    if (progress.done) this.#started.delete(key);
  }

  prompting(active: boolean): void {
    const ended = this.#held ?? [];
    this.#held = active ? [] : undefined;
    for (const progress of ended) this.progress(progress);
  }

  warning(text: string): void {
    if (this.verbosity > 0) this.urgentWarning(text);
  }

  urgentWarning(text: string): void {
    this.say(`warning: ${text}`);
  }

  detail(text: string): void {
    if (this.verbosity > 1) this.say(text);
  }

  /** Prints whatever the verbosity. */
  say(text: string): void {
    process.stderr.write(`${this.#openWidth > 0 ? "\n" : ""}packhorse: ${text}\n`);
    this.#openWidth = 0;
  }

  #describe({ task, unit, completed, total }: Progress, now: number): string {
    const percent = (part: number, whole: number): string => `${String(Math.floor((100 * part) / whole)).padStart(3)}%`;
    if (unit === "objects") return total ? `${percent(completed, total)} (${completed}/${total})` : String(completed);
    const seconds = (now - (this.#started.get(task) ?? now)) / 1000;
    const amount =
      formatBytes(completed) + (seconds >= 0.5 ? ` | ${formatBytes(Math.round(completed / seconds))}/s` : "");
    if (total) return `${percent(completed, total)}, ${amount}`;
    return this.#writing?.total ? `${percent(this.#writing.completed, this.#writing.total)}, ${amount}` : amount;
  }
}
