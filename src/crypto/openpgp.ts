import type * as OpenPgp from "openpgp";
import { inBackground, once } from "../support/async.js";
import { type ByteSource, chunksOf } from "../support/bytes.js";

/** openpgp is slow to load, which a fetch with nothing new never pays. */
export const loadOpenPgp: () => Promise<typeof OpenPgp> = once(async () =>
  // Its ES module needs import.meta, which a CommonJS bundle lacks.
  import.meta.url ? import("openpgp") : require("openpgp"),
);

/** Loads openpgp while the caller waits for a program or a request, once that has had a turn to get under way. */
export function preloadOpenPgp(): void {
  setTimeout(() => setImmediate(() => inBackground(loadOpenPgp()))).unref();
}

/** As a date, makes openpgp ignore expiry and clocks. Its types do not know that it takes null. */
export const ANY_TIME = null as unknown as Date;

export function toWebStream(source: ByteSource): OpenPgp.WebStream<Uint8Array> {
  const chunks = chunksOf(source);
  return new ReadableStream<Uint8Array>({
    async pull(controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> {
      const next = await chunks.next();
      if (next.done) controller.close();
      else controller.enqueue(next.value);
    },
    async cancel(): Promise<void> {
      await chunks.return(undefined);
    },
  }) as OpenPgp.WebStream<Uint8Array>;
}
