import { createHash, getFips } from "node:crypto";

/** A body with its MD5. Buckets with Object Lock demand a checksum, and this is the one that every store knows. */
export function withChecksum(Body: Uint8Array): { Body: Uint8Array; ContentMD5?: string } {
  return getFips() ? { Body } : { Body, ContentMD5: createHash("md5").update(Body).digest("base64") };
}
