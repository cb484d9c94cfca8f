import { setTimeout } from "node:timers/promises";
import { throwIfAborted } from "./errors.js";

export async function sleep(milliseconds: number, signal?: AbortSignal): Promise<void> {
  await setTimeout(milliseconds, undefined, { signal }).catch(() => throwIfAborted(signal));
}

/** A signal that fires when any of those given does. */
export function anySignal(...signals: (AbortSignal | undefined)[]): AbortSignal {
  return AbortSignal.any(signals.filter((signal) => signal !== undefined));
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

/** Calls `make` on first use and keeps its answer. */
export function once<T>(make: () => T): () => T {
  let made: { value: T } | undefined;
  return (): T => {
    made ??= { value: make() };
    return made.value;
  };
}

/**
 * Maps items in order, with up to `width` calls under way. Leaving the loop, or a failure, aborts the signal of the
 * calls still running and waits for them.
 */
export async function* mapAhead<T, R>(
  items: Iterable<T> | AsyncIterable<T>,
  width: number,
  work: (item: T, signal: AbortSignal) => Promise<R>,
  signal?: AbortSignal,
): AsyncGenerator<R> {
  const stop = new AbortController();
  const workSignal = anySignal(stop.signal, signal);
  const running: Promise<R>[] = [];
  try {
    for await (const item of items) {
      throwIfAborted(signal);
      running.push(inBackground(work(item, workSignal)));
      const oldest = running.length >= width ? running.shift() : undefined;
      if (oldest) yield await oldest;
    }
    for (let oldest = running.shift(); oldest; oldest = running.shift()) yield await oldest;
  } finally {
    stop.abort();
    await Promise.allSettled(running);
  }
}

export async function toArray<T>(items: AsyncIterable<T>): Promise<T[]> {
  const all: T[] = [];
  for await (const item of items) all.push(item);
  return all;
}
