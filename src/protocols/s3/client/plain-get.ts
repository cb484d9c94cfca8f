// The request for a whole object, signed by the SDK's signer but made without its client.

import type { S3Connection } from "../connection.js";
import type { Identity } from "../credentials/credentials.js";
import { extendedEncodeURIComponent, HttpRequest, type HttpResponse, Sha256, SignatureV4 } from "../http/sdk-basics.js";
import type { InputOf, OutputOf } from "./operations.js";

/** Dots, capitals and a suffix behind two hyphens each have rules of their own. */
const ORDINARY_BUCKET = /^(?=.{3,63}$)[a-z0-9]+(?:-[a-z0-9]+)*$/;
/** The SDK signs for another region where the name holds one of these words. */
const ORDINARY_REGION = /^(?!.*(?:fips|global))[a-z0-9]+(?:-[a-z0-9]+)*$/;
/** China, GovCloud and the sovereign clouds are not among these. */
const AMAZON_REGION = /^(?:af|ap|ca|eu|il|me|mx|sa|us)-[a-z]+-\d+$/;
const METADATA_PREFIX = "x-amz-meta-";

/** Null wherever it takes the SDK's rules to know the request. */
export async function plainGetRequest(
  connection: S3Connection,
  identity: Identity,
  { Bucket = "", Key = "", ...others }: InputOf<"GetObject">,
): Promise<HttpRequest | null> {
  const url = Object.keys(others).length === 0 && bucketUrl(connection, Bucket);
  if (!url) return null;
  const request = new HttpRequest({
    method: "GET",
    protocol: url.protocol,
    hostname: url.hostname,
    port: url.port ? Number(url.port) : undefined,
    path: url.pathname + Key.split("/").map(extendedEncodeURIComponent).join("/"),
    headers: { host: url.host, "user-agent": "git-packhorse" },
  });
  if ("missing" in identity) return request;
  const settings = { service: "s3", region: connection.region, sha256: Sha256, uriEscapePath: false };
  return (await new SignatureV4({ ...settings, credentials: identity }).sign(request)) as HttpRequest;
}

/** Those fields of the SDK's output that we read. */
export function plainGetOutput({ statusCode, headers, body }: HttpResponse): OutputOf<"GetObject"> {
  const metadata = Object.entries(headers).filter(([name]) => name.startsWith(METADATA_PREFIX));
  return {
    $metadata: { httpStatusCode: statusCode },
    Body: body,
    ETag: headers.etag,
    ContentLength: headers["content-length"] ? Number(headers["content-length"]) : undefined,
    Metadata: Object.fromEntries(metadata.map(([name, value]) => [name.slice(METADATA_PREFIX.length), value])),
  };
}

function bucketUrl({ endpoint, region, pathStyle, useFips, useDualStack }: S3Connection, bucket: string): URL | null {
  if (!ORDINARY_BUCKET.test(bucket) || !ORDINARY_REGION.test(region) || useFips || useDualStack) return null;
  if (endpoint === undefined)
    return !pathStyle && AMAZON_REGION.test(region) ? new URL(`https://${bucket}.s3.${region}.amazonaws.com/`) : null;
  const { origin, href } = new URL(endpoint);
  // Anything more is a path, a query or a password.
  return pathStyle && href === `${origin}/` ? new URL(`${origin}/${bucket}/`) : null;
}
