import { PackhorseError } from "../support/errors.js";

/** The remote is not there, is not what was expected, or failed. */
export class TransportError extends PackhorseError<
  "NO_REMOTE_REPOSITORY" | "UNRECOGNIZED_LAYOUT" | "REMOTE_REF_NOT_FOUND" | "REMOTE_FAILED" | "REMOTE_BUSY"
> {}

/** No protocol takes the URL, or the protocol, layout or format cannot do what was asked. */
export class NotSupportedError extends PackhorseError<"UNSUPPORTED_PROTOCOL" | "NOT_SUPPORTED" | "FORMAT_TOO_NEW"> {}

/** A bucket, folder or other store failed. A missing file is not an error: reads answer null. */
export class StorageError extends PackhorseError<
  | "STORE_NOT_FOUND"
  | "ACCESS_DENIED"
  | "NO_CREDENTIALS"
  | "NO_REGION"
  | "UNREACHABLE"
  | "STORE_FULL"
  | "STORE_FAILED"
  | "NO_CONDITIONAL_WRITES"
  | "OUTCOME_UNKNOWN"
> {}

/** The settings do not allow this: plaintext that was not asked for, or a remote that nobody vouches for. */
export class PolicyError extends PackhorseError<
  "PLAINTEXT_REFUSED" | "UNSIGNED_REFUSED" | "UNTRUSTED" | "WRONG_ROSTER"
> {}
