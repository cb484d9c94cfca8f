// The SDK takes any 2xx reply for success, so a gateway's login page would pass for an empty listing or a stored file.
import { Readable } from "node:stream";
import type { HttpResponse } from "@smithy/core/protocols";
import { peek } from "../../../layouts/compat/streams.js";
import { chunksOf, collect, MIB } from "../../../support/bytes.js";
import { isErrorPage } from "../../../transport/storage/files.js";

export type Expected = "content" | "stored" | "deleted" | "listing" | "upload begun" | "upload completed";

/** The root elements of the replies. Some stores name them after the request, and not as Amazon does. */
const ROOTS: Partial<Record<Expected, RegExp>> = {
  stored: /^PutObject/,
  listing: /^List(?:BucketRes|BucketV2|Objects)/,
  "upload begun": /^(?:Initiate|Create)MultipartUpload/,
  "upload completed": /^CompleteMultipartUpload/,
};

/** A reply that is neither what was asked for nor an S3 error. It has the fields of the SDK's errors. */
class UnexpectedReply extends Error {
  override readonly name = "UnexpectedReply";
  readonly $metadata: { httpStatusCode: number };
  readonly $response: { headers: Record<string, string> };

  constructor({ statusCode, reason, headers }: HttpResponse, text: string) {
    const title = /<title[^>]*>([^<]+)/i.exec(text)?.[1];
    const words = (title ?? text.slice(0, 4096).replace(/<[^>]*>?/g, " ")).replace(/\s+/g, " ").trim().slice(0, 120);
    const facts = [
      `${statusCode} ${reason ?? ""}`.trim(),
      headers["content-type"]?.split(";")[0],
      headers.location && `to ${headers.location.split(/[?#]/)[0]}`,
      words ? `"${words}"` : text === "" && "no content",
    ];
    super(facts.filter(Boolean).join(", "));
    this.$metadata = { httpStatusCode: statusCode };
    this.$response = { headers };
  }
}

const MAX_DOCUMENT_BYTES = 32 * MIB;
const PEEK_BYTES = 4096;

/** Fails unless the reply is of the expected kind, or an S3 error. It may replace the reply's body and status. */
export function checkReply(reply: HttpResponse, expected: Expected): Promise<void> {
  return expected === "content" && reply.statusCode < 300 ? checkContent(reply) : checkDocument(reply, expected);
}

async function checkContent(reply: HttpResponse): Promise<void> {
  const { statusCode, headers, body } = reply;
  const { etag = "", "content-type": type = "" } = headers;
  const hasMarksOfFile =
    headers["x-amz-request-id"] || headers["last-modified"] || /^(?!W\/)./.test(etag) || /octet-stream/.test(type);
  // A gateway's notice may be a static file, but its ETag is not of S3's form.
  const isNotice = /text\/plain|json/.test(type) && !headers["x-amz-request-id"] && !/[0-9a-f]{32}/i.test(etag);
  const mayBeFile = hasMarksOfFile && !isNotice && (statusCode === 200 || statusCode === 206);
  if (mayBeFile && etag && !/html|xml/.test(type)) return;
  const file = await peek(body, PEEK_BYTES);
  if (!mayBeFile || isErrorPage(file.start)) {
    body.destroy();
    throw new UnexpectedReply(reply, file.start.toString());
  }
  reply.body = Readable.from(file.content, { objectMode: false }).once("close", () => body.destroy());
}

async function checkDocument(reply: HttpResponse, expected: Expected): Promise<void> {
  const tooLarge = (): Error => new UnexpectedReply(reply, "far too long");
  const bytes = await collect(chunksOf(reply.body ?? Buffer.alloc(0)), { maxBytes: MAX_DOCUMENT_BYTES, tooLarge });
  reply.body = Readable.from([bytes], { objectMode: false });
  const text = bytes.toString().trim();
  const root = rootOf(text);
  if (root === "Error" && text.includes("<Code>")) {
    // S3 may have sent its 200 before it fails.
    if (reply.statusCode < 300) reply.statusCode = 500;
    return;
  }
  const isExpected = ROOTS[expected]?.test(root ?? "") || (text === "" && confirmsSuccess(reply, expected));
  if (reply.statusCode >= 300 || !isExpected) throw new UnexpectedReply(reply, text);
}

function confirmsSuccess({ statusCode, headers }: HttpResponse, expected: Expected): boolean {
  const isMarked = "x-amz-request-id" in headers;
  if (expected === "deleted") return statusCode === 204 || (statusCode === 200 && isMarked);
  return expected === "stored" && statusCode !== 202 && (isMarked || /^(?!W\/)./.test(headers.etag ?? ""));
}

/** The name of a document's root element, if the document is there to its end. */
function rootOf(xml: string): string | undefined {
  const [, tag, name] = /<((?:\w+:)?(\w+))[\s>]/.exec(xml) ?? [];
  return xml.includes(`</${tag}>`) ? name : undefined;
}
