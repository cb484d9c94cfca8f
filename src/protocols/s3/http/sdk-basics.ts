// The little of the AWS SDK that every request needs. The commands get a copy of their own; see scripts/trim-sdk.mjs.
export { Sha256 } from "@smithy/core/checksum";
export { buildQueryString, extendedEncodeURIComponent, HttpRequest, HttpResponse } from "@smithy/core/protocols";
export { SignatureV4 } from "@smithy/signature-v4";
