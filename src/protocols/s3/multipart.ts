import type { CreateMultipartUploadCommandInput } from "@aws-sdk/client-s3";
import { mapAhead, toArray } from "../../support/async.js";
import { withChecksum } from "./checksum.js";
import type { RetryingClient } from "./client/retrying-client.js";

const PARTS_IN_FLIGHT = 3;
const CLEAN_UP_MS = 5000;

/** Uploads a long stream, whose parts must be of equal size. Nothing of it is visible until all of it is. */
export async function putMultipart(
  client: RetryingClient,
  input: CreateMultipartUploadCommandInput,
  parts: AsyncIterable<Buffer>,
  signal: AbortSignal | undefined,
): Promise<void> {
  const action = `write ${input.Key}`;
  const { UploadId } = await client.call(action, signal, (send) => send("CreateMultipartUpload", input));
  const upload = { Bucket: input.Bucket, Key: input.Key, UploadId };
  try {
    let count = 0;
    const sent = mapAhead(parts, { width: PARTS_IN_FLIGHT, signal }, async (Body, abortSignal) => {
      const PartNumber = ++count;
      const part = { ...upload, PartNumber, ...withChecksum(input.Bucket, Body) };
      const { ETag } = await client.call(action, abortSignal, (send) => send("UploadPart", part));
      return { PartNumber, ETag };
    });
    const complete = { ...upload, MultipartUpload: { Parts: await toArray(sent) } };
    await client.call(action, signal, (send) => send("CompleteMultipartUpload", complete));
  } catch (error) {
    // Unfinished parts are invisible, yet billed.
    await client
      .call(action, AbortSignal.timeout(CLEAN_UP_MS), (send) => send("AbortMultipartUpload", upload))
      .catch(() => {});
    throw error;
  }
}
