import { setMaxListeners } from "node:events";
import { setImmediate, setTimeout } from "node:timers/promises";
import { throwIfAborted } from "./errors.js";

export async function sleep(milliseconds: number, signal?: AbortSignal): Promise<void> {
  await setTimeout(milliseconds, undefined, { signal }).catch(() => throwIfAborted(signal));
}

/** A signal that fires when any of those given does. */
export function anySignal(...signals: (AbortSignal | undefined)[]): AbortSignal {
  const combined = AbortSignal.any(signals.filter((signal) => signal !== undefined));
  // Many transfers listen at once, and Node would print a warning about that.
  setMaxListeners(0, combined);
  return combined;
}

/** Starts work that is awaited later, so that its failure is not reported as unhandled in between. */
export function inBackground<T>(work: Promise<T>): Promise<T> {
  work.catch(() => {});
  return work;
}

/** Like `Promise.all`, but waits for everything before it throws, so that no work outlives the call. */
export async function allFinished<T extends readonly unknown[] | []>(
  work: T,
): Promise<{ -readonly [K in keyof T]: Awaited<T[K]> }> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

/** Whether `work` ends in time, one way or the other. */
export function endsWithin(milliseconds: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = globalThis.setTimeout(resolve, milliseconds, false);
    void Promise.allSettled([work]).then(() => {
      clearTimeout(timer);
      resolve(true);
    });
  });
}

/** Gives `work` a turn to send its request or start its program, which code that blocks the thread would hold up. */
export async function underWay(work: Promise<unknown>): Promise<void> {
  await Promise.race([Promise.allSettled([work]), setTimeout().then(() => setImmediate())]);
}

/** Calls `make` on first use and keeps its answer. */
export function once<T>(make: () => T): () => T {
  let made: { value: T } | undefined;
  return (): T => {
    made ??= { value: make() };
    return made.value;
  };
}

/** Runs pieces of work one at a time, in the order in which they were asked for. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve();

  run<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#last.then(work);
    this.#last = result.catch(() => {});
    return result;
  }
}

interface AheadOptions<T> {
  /** How many calls may be under way, each counting as its weight. */
  readonly width: number;
  /** Default: 1. */
  readonly weigh?: (item: T) => number;
  readonly signal?: AbortSignal;
}

/**
 * Maps items in order, with several calls under way. Leaving the loop, or a failure, aborts the signal of the calls
 * still running and waits for them.
 */
export async function* mapAhead<T, R>(
  items: Iterable<T> | AsyncIterable<T>,
  { width, weigh, signal }: AheadOptions<T>,
  work: (item: T, signal: AbortSignal) => Promise<R>,
): AsyncGenerator<R> {
  const stop = new AbortController();
  const workSignal = anySignal(stop.signal, signal);
  const running: { result: Promise<R>; weight: number }[] = [];
  async function* drainTo(limit: number): AsyncGenerator<R> {
    while (running.reduce((sum, call) => sum + call.weight, 0) >= limit) {
      const oldest = running.shift();
      if (!oldest) return;
      yield await oldest.result;
    }
  }
  try {
    for await (const item of items) {
      throwIfAborted(signal);
      running.push({ result: inBackground(work(item, workSignal)), weight: weigh?.(item) ?? 1 });
      yield* drainTo(width);
    }
    yield* drainTo(0);
  } finally {
    stop.abort();
    await Promise.allSettled(running.map((call) => call.result));
  }
}

export async function toArray<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}
