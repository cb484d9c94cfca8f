// Makes calls overlap in a store of any speed, be its steps promise ticks, file-system calls or round trips.
import { setImmediate } from "node:timers/promises";
import { allFinished } from "../support/async.js";

const ROUNDS = { least: 30, most: 240, milliseconds: 1000 };
/** In the first rounds a read starts on each of this many ticks, so that no gap between two promises is missed. */
const SWEEP = { rounds: 6, ticks: 24, writeAt: 8 };
const STEADY_READERS = 3;
/** How long a call may be held back by another, before the other is let go on. */
export const PATIENCE_MS = 1000;

/** A fast store has narrow gaps and gets many rounds; a slow one has wide gaps and needs few. */
export function* rounds(): Generator<number> {
  const end = performance.now() + ROUNDS.milliseconds;
  for (let round = 0; round < ROUNDS.least || (round < ROUNDS.most && performance.now() < end); round++) yield round;
}

/** Waits for a random part of `milliseconds`, more finely than a timer can, and a random number of turns. */
export async function stagger(milliseconds: number): Promise<void> {
  const end = performance.now() + Math.random() * milliseconds;
  while (performance.now() < end || Math.random() < 0.5) await setImmediate();
}

/**
 * Reads once, then again and again while `write` runs, and gives all that was read.
 * @param write is told how long a read takes
 */
export async function readDuring<T>(
  round: number,
  read: (reader: number) => Promise<T>,
  write: (milliseconds: number) => Promise<unknown>,
): Promise<Set<T>> {
  const started = performance.now();
  const found = new Set<T>([await read(0)]);
  const milliseconds = performance.now() - started;
  const sweeps = round < SWEEP.rounds;
  let isWriting = true;
  const starts = Array.from({ length: sweeps ? SWEEP.ticks : STEADY_READERS }, (_, reader) =>
    sweeps ? ticks(reader) : stagger(milliseconds),
  );
  const readers = starts.map(async (start, reader) => {
    await start;
    do found.add(await read(reader));
    while (
      // Without a turn of the event loop, a store in memory would keep the writer waiting for ever.
      reader < STEADY_READERS &&
      isWriting &&
      (await setImmediate(true))
    );
  });
  const ready = sweeps ? ticks(SWEEP.writeAt) : Promise.all(starts).then(() => stagger(milliseconds));
  const writing = ready.then(() => write(milliseconds));
  await allFinished([writing.finally(() => (isWriting = false)), ...readers]);
  return found;
}

async function ticks(count: number): Promise<void> {
  for (let tick = 0; tick < count; tick++) await null;
}
