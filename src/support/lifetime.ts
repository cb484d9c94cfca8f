import { anySignal, inBackground } from "./async.js";
import { InterruptedError } from "./errors.js";
import { runAbortable } from "./interruption.js";

/** The work of one object that can be closed. Closing ends all of it and waits for it. */
export class Lifetime {
  /** Fires at the end, and with the caller's signal. */
  readonly signal: AbortSignal;
  readonly #ending = new AbortController();
  readonly #work = new Set<Promise<unknown>>();

  /** @param close called when the caller's signal fires */
  constructor(signal: AbortSignal | undefined, close: () => Promise<void>) {
    this.signal = anySignal(this.#ending.signal, signal);
    // Node keeps a combined signal alive while it has a listener, and with it the object.
    const onAbort = (): unknown => this.#ending.signal.aborted || inBackground(close());
    if (signal) this.signal.addEventListener("abort", onAbort, { once: true });
  }

  get pending(): number {
    return this.#work.size;
  }

  /** @param signal the one that `work` obeys, which must include {@link signal} */
  track<T>(signal: AbortSignal, work: () => Promise<T>): Promise<T> {
    const running = runAbortable(signal, work).finally(() => this.#work.delete(running));
    this.#work.add(running);
    return running;
  }

  async end(message: string): Promise<void> {
    this.#ending.abort(new InterruptedError("ABORTED", message));
    await Promise.allSettled(this.#work);
  }
}
