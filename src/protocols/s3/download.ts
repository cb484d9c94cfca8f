import { Readable } from "node:stream";
import type { GetObjectCommandOutput } from "@aws-sdk/client-s3";
import { collect, MIB } from "../../support/bytes.js";
import { StorageError } from "../../support/errors.js";
import type { Send } from "./client/operations.js";
import type { RetryingClient } from "./client/retrying-client.js";
import { nullIfNoSuchKey } from "./errors/classify.js";
import { StallError } from "./http/stall-watch.js";

export interface S3Object {
  readonly content: Readable;
  readonly etag: string;
  /** The `x-amz-meta-` headers, without that prefix. */
  readonly metadata: Readonly<Record<string, string>>;
}

export interface S3Target {
  readonly Bucket: string;
  readonly Key: string;
}

/** Up to here an object is read whole, and simply read again if the download breaks. */
const SMALL_BYTES = 16 * MIB;

/** Null only if the store says that the key does not exist. */
export function getObject(
  client: RetryingClient,
  target: S3Target,
  signal: AbortSignal | undefined,
): Promise<S3Object | null> {
  return client.call(`read ${target.Key}`, signal, async (send) => {
    const response = await send("GetObject", target).catch(nullIfNoSuchKey);
    if (!response) return null;
    const small = (response.ContentLength ?? Number.POSITIVE_INFINITY) <= SMALL_BYTES;
    const chunks = small
      ? [await collect(watched(response, client.downloadTimeoutMs))]
      : resuming(client, target, response, signal);
    const content = Readable.from(chunks, { objectMode: false }).once("close", () => bodyOf(response).destroy());
    return { content, etag: response.ETag ?? "", metadata: response.Metadata ?? {} };
  });
}

function bodyOf(response: GetObjectCommandOutput): Readable {
  return response.Body as Readable;
}

/** A body that fails when the server falls silent. Time spent waiting for our own reader does not count. */
async function* watched(response: GetObjectCommandOutput, timeoutMs: number): AsyncGenerator<Buffer> {
  const body = bodyOf(response);
  const arm = (): NodeJS.Timeout | undefined =>
    timeoutMs > 0 ? setTimeout(() => body.destroy(new StallError()), timeoutMs) : undefined;
  let timer = arm();
  try {
    for await (const chunk of body) {
      clearTimeout(timer);
      yield chunk;
      timer = arm();
    }
  } finally {
    clearTimeout(timer);
  }
}

/** Picks a broken download up where it stopped. Each piece that arrives renews the retry budget. */
async function* resuming(
  client: RetryingClient,
  target: S3Target,
  first: GetObjectCommandOutput,
  signal: AbortSignal | undefined,
): AsyncGenerator<Buffer> {
  let received = 0;
  let chunks: AsyncGenerator<Buffer> | null = watched(first, client.downloadTimeoutMs);
  const nextChunk = async (send: Send): Promise<IteratorResult<Buffer>> => {
    if (!chunks) {
      if (received === first.ContentLength) return { done: true, value: undefined };
      const rest = await send("GetObject", { ...target, Range: `bytes=${received}-` });
      if (rest.ETag !== first.ETag || !rest.ContentRange?.startsWith(`bytes ${received}-`)) {
        bodyOf(rest).destroy();
        throw new StorageError(
          "STORE_FAILED",
          `The download of ${target.Key} broke, and the file has changed or cannot be resumed. Try again.`,
        );
      }
      chunks = watched(rest, client.downloadTimeoutMs);
    }
    return chunks.next().catch((error: unknown) => {
      chunks = null;
      throw error;
    });
  };
  try {
    for (;;) {
      const next = await client.call(`read ${target.Key}`, signal, nextChunk);
      if (next.done) return;
      received += next.value.length;
      yield next.value;
    }
  } finally {
    await chunks?.return(undefined);
  }
}
