import { type ByteSource, chunksOf } from "./bytes.js";

/** One step of a long task. */
export interface Progress {
  /** For instance `Receiving bundles`. */
  readonly task: string;
  readonly unit: "bytes" | "objects";
  readonly completed: number;
  /** Absent while unknown. */
  readonly total?: number;
  /** True on the task's last report. */
  readonly done: boolean;
}

/** Hears how an operation goes. The library itself prints nothing. */
export interface ProgressMonitor {
  progress?(progress: Progress): void;
  /** Something that the user should know, though the operation goes on. */
  warning?(text: string): void;
  /** A warning to show even in a quiet run, such as that data is at risk. Without this, `warning` gets it. */
  urgentWarning?(text: string): void;
  /** What `git -v` shows. */
  detail?(text: string): void;
  /** True while gpg or git may be asking for a passphrase on the terminal, which progress must not draw over; then false. */
  prompting?(active: boolean): void;
}

export function reportUrgently(monitor: ProgressMonitor | undefined, text: string): void {
  if (monitor?.urgentWarning) monitor.urgentWarning(text);
  else monitor?.warning?.(text);
}

/** Runs a private-key operation beside work that reports progress. */
export async function whilePrompting<T>(monitor: ProgressMonitor | undefined, work: () => Promise<T>): Promise<T> {
  monitor?.prompting?.(true);
  try {
    return await work();
  } finally {
    monitor?.prompting?.(false);
  }
}

export interface Meter {
  add(amount: number): void;
  finish(): void;
}

/** Reports a running count of bytes. */
export function meterBytes(monitor: ProgressMonitor | undefined, task: string, total?: number): Meter {
  let completed = 0;
  return {
    add(amount: number): void {
      // Encryption makes what is sent a little larger than a total that was reckoned before it.
      completed = Math.min(completed + amount, total ?? Number.POSITIVE_INFINITY);
      monitor?.progress?.({ task, unit: "bytes", completed, total, done: false });
    },
    finish(): void {
      if (completed > 0) monitor?.progress?.({ task, unit: "bytes", completed, total: completed, done: true });
    },
  };
}

/** Counts bytes as they pass. */
export async function* metered(source: ByteSource, meter: Meter): AsyncGenerator<Buffer> {
  for await (const chunk of chunksOf(source)) {
    meter.add(chunk.length);
    yield chunk;
  }
  meter.finish();
}

/** Reads one of git's own progress lines, such as `Counting objects:  50% (1/2)`. */
export function parseGitProgress(line: string): Progress | null {
  const [, task, completed, total, count] =
    /^([A-Z][a-z ]+): +(?:\d+% \((\d+)\/(\d+)\)|(\d+)(?=,|\s*$))/.exec(line) ?? [];
  if (task === undefined) return null;
  const done = line.includes(", done");
  return {
    task,
    unit: "objects",
    completed: Number(completed ?? count),
    total: total ? Number(total) : undefined,
    done,
  };
}

/** Turns a git command's standard error into reports; undefined when nobody listens. */
export function relayGitProgress(monitor: ProgressMonitor | undefined): ((text: string) => void) | undefined {
  if (!monitor?.progress) return undefined;
  let partial = "";
  return (text: string): void => {
    const lines = (partial + text).split(/[\r\n]/);
    partial = lines.pop() ?? "";
    for (const progress of lines.map(parseGitProgress)) if (progress) monitor.progress?.(progress);
  };
}
