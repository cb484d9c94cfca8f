import type * as OpenPgp from "openpgp";
import { once } from "../support/async.js";
import { type ByteSource, chunksOf } from "../support/bytes.js";

/** openpgp takes about 90 ms to load, which a fetch with nothing new never pays. */
export const loadOpenPgp: () => Promise<typeof OpenPgp> = once(() => import("openpgp"));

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
