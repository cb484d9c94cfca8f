// A small in-memory S3 server, path style only. It checks the access key's id but no signature.
import { createHash, randomUUID } from "node:crypto";
import { readBody, serve } from "./loopback.mjs";
import { sendError, sendXml, textsOf } from "./s3-xml.mjs";

export const CREDENTIALS = { accessKeyId: "testaccesskey", secretAccessKey: "testsecretkey" };

/** AWS's behaviour. A bucket's quirks override these. */
const AWS = {
  /** "honour"; "ignore" answers 200 whatever the condition; "reject" answers 501. */
  conditions: "honour",
  /** A quoted ETag in a PUT's If-Match never matches, as on Ceph. */
  bareEtags: false,
  /** What If-Match on a missing key gives: 404, 412 or "write". */
  missingIfMatch: 404,
  /** No s3:ListBucket permission: listings and missing keys answer 403. */
  denyList: false,
  /** s3:ListBucket only for prefixes that match this pattern: other listings and missing keys answer 403. */
  listable: undefined,
  /** Anyone may read and list without signing. */
  isPublic: false,
  /** Every access key is accepted. */
  anyKey: false,
  /** Object Lock with a default retention: a PUT needs Content-MD5. */
  objectLock: false,
  /** Every write answers 403. */
  readOnly: false,
  /** Requests signed for another region are redirected. */
  region: undefined,
  pageSize: 1000,
};

const MIN_PART_SIZE = 5 << 20;
const STORED_HEADERS = /^(content-type|x-amz-(meta-.*|acl|storage-class|server-side-encryption.*))$/;

const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");
const unquote = (etag) => etag.replace(/^"(.*)"$/, "$1");
const byBytes = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));

export function makeObject(body, headers, etag = md5(body)) {
  const kept = Object.entries(headers).filter(([name]) => STORED_HEADERS.test(name));
  return { body, etag: `"${etag}"`, modified: new Date(), headers: Object.fromEntries(kept) };
}

/** The status with which a write's conditions refuse it, if they do. */
function refusal({ bucket: { quirks, objects }, key, headers }) {
  const { "if-match": match, "if-none-match": noneMatch } = headers;
  const current = objects.get(key);
  if ((match ?? noneMatch) === undefined || quirks.conditions === "ignore") return undefined;
  if (quirks.conditions === "reject") return 501;
  if (noneMatch !== undefined) return current && 412;
  if (!current) return quirks.missingIfMatch === "write" ? undefined : quirks.missingIfMatch;
  return (quirks.bareEtags ? match : unquote(match)) === unquote(current.etag) ? undefined : 412;
}

function putObject(request, res) {
  const { bucket, key, headers, body } = request;
  const status = refusal(request);
  if (status) return sendError(res, status);
  const object = makeObject(body, headers);
  bucket.objects.set(key, object);
  res.writeHead(200, { etag: object.etag }).end();
}

function getObject({ bucket, key, headers }, res) {
  const object = bucket.objects.get(key);
  if (!object) return sendError(res, bucket.quirks.denyList || bucket.quirks.listable ? 403 : 404);
  const matches = (etag) => unquote(etag) === unquote(object.etag);
  if (headers["if-match"] && !matches(headers["if-match"])) return sendError(res, 412);
  const reply = { ...object.headers, etag: object.etag, "last-modified": object.modified.toUTCString() };
  if (headers["if-none-match"] && matches(headers["if-none-match"])) return res.writeHead(304, reply).end();
  const size = object.body.length;
  const range = /^bytes=(\d*)-(\d*)$/.exec(headers.range ?? "");
  if (!range) return res.writeHead(200, { ...reply, "content-length": size }).end(object.body);
  const start = range[1] ? Number(range[1]) : Math.max(0, size - Number(range[2]));
  const end = range[1] && range[2] ? Math.min(size, Number(range[2]) + 1) : size;
  if (start >= size) return sendError(res, 416, "InvalidRange");
  res.writeHead(206, { ...reply, "content-length": end - start, "content-range": `bytes ${start}-${end - 1}/${size}` });
  res.end(object.body.subarray(start, end));
}

function listObjects({ bucket: { objects, quirks }, query }, res) {
  const prefix = query.get("prefix") ?? "";
  if (quirks.denyList || quirks.listable?.test(prefix) === false) return sendError(res, 403);
  const delimiter = query.get("delimiter");
  const token = query.get("continuation-token");
  const after = token ? Buffer.from(token, "hex").toString() : (query.get("start-after") ?? query.get("marker") ?? "");
  const entries = new Map();
  for (const [key, object] of objects) {
    if (!key.startsWith(prefix)) continue;
    const cut = delimiter ? key.indexOf(delimiter, prefix.length) : -1;
    if (cut < 0) entries.set(key, object);
    else entries.set(key.slice(0, cut + delimiter.length), undefined);
  }
  const names = [...entries.keys()].filter((name) => byBytes(name, after) > 0).sort(byBytes);
  const page = names.slice(0, Math.min(Number(query.get("max-keys") ?? 1000), quirks.pageSize));
  const truncated = page.length > 0 && page.length < names.length;
  const encoding = query.get("encoding-type");
  const encode = (name) => (encoding ? encodeURIComponent(name).replaceAll("%2F", "/").replaceAll("%20", "+") : name);
  const describe = (name, { modified, etag, body }) => ({
    Key: encode(name),
    LastModified: modified.toISOString(),
    ETag: etag,
    Size: body.length,
  });
  sendXml(res, 200, {
    ListBucketResult: {
      Prefix: encode(prefix),
      EncodingType: encoding,
      KeyCount: page.length,
      IsTruncated: truncated,
      NextContinuationToken: truncated ? Buffer.from(page.at(-1)).toString("hex") : undefined,
      Contents: page.filter((name) => entries.get(name)).map((name) => describe(name, entries.get(name))),
      CommonPrefixes: page.filter((name) => !entries.get(name)).map((name) => ({ Prefix: encode(name) })),
    },
  });
}

function deleteObjects({ bucket, body }, res) {
  const keys = textsOf(body, "Key");
  if (keys.length === 0 || keys.length > 1000) return sendError(res, 400, "MalformedXML");
  for (const key of keys) bucket.objects.delete(key);
  sendXml(res, 200, { DeleteResult: { Deleted: keys.map((Key) => ({ Key })) } });
}

function multipart(request, res) {
  const { bucket, key, method, query, headers, body } = request;
  if (query.has("uploads")) {
    const UploadId = randomUUID();
    bucket.uploads.set(UploadId, { headers, parts: new Map() });
    return sendXml(res, 200, { InitiateMultipartUploadResult: { Key: key, UploadId } });
  }
  const upload = bucket.uploads.get(query.get("uploadId"));
  if (!upload) return sendError(res, 404, "NoSuchUpload");
  if (method === "PUT") {
    upload.parts.set(query.get("partNumber"), body);
    return res.writeHead(200, { etag: `"${md5(body)}"` }).end();
  }
  if (method === "DELETE") {
    bucket.uploads.delete(query.get("uploadId"));
    return res.writeHead(204).end();
  }
  const parts = textsOf(body, "PartNumber").map((number) => upload.parts.get(number));
  if (parts.includes(undefined)) return sendError(res, 400, "InvalidPart");
  if (parts.slice(0, -1).some((part) => part.length < MIN_PART_SIZE)) return sendError(res, 400, "EntityTooSmall");
  const status = refusal(request);
  if (status) return sendError(res, status);
  const object = makeObject(Buffer.concat(parts), upload.headers, `${md5(parts.map(md5).join(""))}-${parts.length}`);
  bucket.objects.set(key, object);
  bucket.uploads.delete(query.get("uploadId"));
  sendXml(res, 200, { CompleteMultipartUploadResult: { Key: key, ETag: object.etag } });
}

function dispatch(request, res) {
  const { bucket, key, method, query, headers, body } = request;
  const reading = method === "GET" || method === "HEAD";
  if (!reading && bucket.quirks.readOnly) return sendError(res, 403);
  const checksum = headers["content-md5"];
  if (checksum && Buffer.from(checksum, "base64").toString("hex") !== md5(body))
    return sendError(res, 400, "BadDigest");
  if (!checksum && method === "PUT" && bucket.quirks.objectLock) return sendError(res, 400);
  if (!key) {
    if (reading) return listObjects(request, res);
    return query.has("delete") ? deleteObjects(request, res) : sendError(res, 501);
  }
  if (query.has("uploads") || query.has("uploadId")) return multipart(request, res);
  if (reading) return getObject(request, res);
  if (method === "PUT") return putObject(request, res);
  if (method !== "DELETE") return sendError(res, 501);
  bucket.objects.delete(key);
  res.writeHead(204).end();
}

export async function startS3Double() {
  /** name → { quirks, objects: key → { body, etag, modified, headers }, uploads }; tests may change any of it. */
  const buckets = new Map();

  function createBucket(name, quirks = {}) {
    buckets.set(name, { quirks: { ...AWS, ...quirks }, objects: new Map(), uploads: new Map() });
    return buckets.get(name);
  }

  const server = await serve(async (req, res) => {
    const { method, headers } = req;
    const body = await readBody(req);
    const [, name, key, search] = /^\/([^/?]*)\/?([^?]*)(.*)$/.exec(req.url);
    const [, keyId, region] = /Credential=([^/]*)\/[^/]*\/([^/]*)/.exec(headers.authorization ?? "") ?? [];
    const { anyKey, isPublic } = buckets.get(name)?.quirks ?? {};
    const isAllowed = keyId ? anyKey || keyId === CREDENTIALS.accessKeyId : isPublic && method === "GET";
    if (!isAllowed) return sendError(res, 403, keyId ? "InvalidAccessKeyId" : "AccessDenied");
    if (method === "PUT" && !key) {
      if (!buckets.has(name)) createBucket(name);
      return res.end();
    }
    const bucket = buckets.get(name);
    if (!bucket) return sendError(res, 404, "NoSuchBucket");
    if (bucket.quirks.region && bucket.quirks.region !== region) {
      return sendError(res, 301, "PermanentRedirect", { "x-amz-bucket-region": bucket.quirks.region });
    }
    dispatch({ bucket, key: decodeURIComponent(key), query: new URLSearchParams(search), method, headers, body }, res);
  });
  return { ...server, buckets, createBucket };
}
