import { abortErrorOf, InterruptedError, isPackhorseError, throwIfAborted } from "./errors.js";
import { type Progress, type ProgressMonitor, reportUrgently } from "./progress.js";

/** Runs work that obeys `signal`, so that an abort is `ABORTED` whatever a library underneath makes of it. */
export async function runAbortable<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
  throwIfAborted(signal);
  try {
    return await work();
  } catch (error) {
    throw signal.aborted && !isPackhorseError(error) ? abortErrorOf(signal) : error;
  }
}

/** Stops waiting when a signal fires. The work itself goes on, so it must be something that cannot be ended. */
export function unlessAborted<T>(work: Promise<T>, ...signals: (AbortSignal | undefined)[]): Promise<T> {
  const watched = signals.filter((signal) => signal !== undefined);
  let check = (): void => {};
  const aborted = new Promise<never>((_, reject) => {
    check = (): void => {
      for (const signal of watched) if (signal.aborted) reject(abortErrorOf(signal));
    };
  });
  for (const signal of watched) signal.addEventListener("abort", check);
  check();
  return Promise.race([aborted, work]).finally(() => {
    for (const signal of watched) signal.removeEventListener("abort", check);
  });
}

/** Fires its signal with `TIMEOUT` when work that it watches shows no sign of life for too long. */
export class Watchdog {
  readonly #controller = new AbortController();
  readonly #subject: string;
  readonly #seconds: number;
  #timer: NodeJS.Timeout | undefined;

  /** @param seconds 0 waits for ever */
  constructor(subject: string, seconds = 0) {
    this.#subject = subject;
    this.#seconds = seconds;
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  watch<T>(work: () => Promise<T>): Promise<T> {
    this.#start();
    return work().finally(() => this.#stop());
  }

  /** Inside {@link watch}: for work that does not wait for the remote. */
  pause<T>(work: () => Promise<T>): Promise<T> {
    this.#stop();
    return work().finally(() => this.#start());
  }

  /** Notes a sign of life. */
  feed(): void {
    this.#timer?.refresh();
  }

  /** A monitor whose every report is a sign of life. */
  listenTo(monitor: ProgressMonitor | undefined): ProgressMonitor | undefined {
    if (this.#seconds === 0) return monitor;
    const fed = (): ProgressMonitor | undefined => {
      this.feed();
      return monitor;
    };
    return {
      progress: (progress: Progress): void => fed()?.progress?.(progress),
      warning: (text: string): void => fed()?.warning?.(text),
      urgentWarning: (text: string): void => reportUrgently(fed(), text),
      detail: (text: string): void => fed()?.detail?.(text),
      prompting: (active: boolean): void => fed()?.prompting?.(active),
    };
  }

  #start(): void {
    if (this.#seconds === 0) return;
    const message = `${this.#subject} was silent for ${this.#seconds} s. Try again, or raise the timeout.`;
    const fire = (): void => this.#controller.abort(new InterruptedError("TIMEOUT", message));
    this.#timer = setTimeout(fire, this.#seconds * 1000);
  }

  #stop(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }
}
