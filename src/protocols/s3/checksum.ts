import { createHash, getFips } from "node:crypto";

/** S3 Express's directory buckets, and their access points. They refuse an MD5, and have no Object Lock. */
const DIRECTORY_BUCKET = /--xa?-s3$/;

/** A body with its MD5. Buckets with Object Lock demand a checksum, and this is the one that every store knows. */
export function withChecksum(bucket: string | undefined, Body: Uint8Array): { Body: Uint8Array; ContentMD5?: string } {
  if (getFips() || DIRECTORY_BUCKET.test(bucket ?? "")) return { Body };
  return { Body, ContentMD5: createHash("md5").update(Body).digest("base64") };
}
