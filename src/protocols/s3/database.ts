import { unescape as percentDecode } from "node:querystring";
import type { Readable } from "node:stream";
import type { PutObjectCommandInput, S3Client, StorageClass } from "@aws-sdk/client-s3";
import { doubtConditions } from "../../layouts/shared/probe.js";
import { type ByteSource, collect, cutInto, MIB, sha256 } from "../../support/bytes.js";
import { hasCode, StorageError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { URIish } from "../../transport/remote/uri.js";
import { type VersionedFile, WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import type { FileInfo, StorageOptions } from "../../transport/storage/files.js";
import { withChecksum } from "./checksum.js";
import { RetryingClient } from "./client/retrying-client.js";
import type { S3Connection } from "./connection.js";
import { getObject, type S3Object, type S3Target } from "./download.js";
import { concernsEncryption, nameOf, nullIfNoSuchKey, statusOf, summarize } from "./errors/classify.js";

/** An object's bytes as they are to be stored, and the headers that go with them. */
export interface Upload extends Pick<PutObjectCommandInput, "ACL" | "Metadata"> {
  readonly body: ByteSource;
}

type EtagStyle = "quoted" | "bare";

/** Ten thousand parts of this size hold 156 GiB. */
const MULTIPART_BYTES = 16 * MIB;

/** A prefix of a bucket. Loaded on first use. */
export class S3Database extends WalkRemoteObjectDatabase {
  readonly #bucket: string;
  readonly #context: RemoteContext;
  readonly #client: RetryingClient;
  #refusedVersion: string | undefined;
  #isEndpointChecked = false;

  constructor(uri: URIish, bucket: string, context: RemoteContext, via: S3Connection | S3Client) {
    super(uri, uri.path);
    this.#bucket = bucket;
    this.#context = context;
    this.#client = new RetryingClient(context, bucket, via);
  }

  async open(path: string, options?: StorageOptions): Promise<Readable | null> {
    return (await this.getObject(path, options))?.content ?? null;
  }

  override async readVersioned(path: string, options?: StorageOptions): Promise<VersionedFile | null> {
    const object = await this.getObject(path, options);
    return object && { content: object.content, version: object.etag };
  }

  /** Every read goes through here. */
  async getObject(path: string, { signal }: StorageOptions = {}): Promise<S3Object | null> {
    const target = this.#target(path);
    try {
      const object = await getObject(this.#client, target, signal);
      if (!object) await this.#checkEndpoint(target.Key, signal);
      return object;
    } catch (error) {
      // S3 denies a missing key to those who may list only a prefix of the bucket.
      const cause = hasCode(error, "ACCESS_DENIED", "NO_CREDENTIALS") ? (error as Error).cause : undefined;
      if (nameOf(cause) !== "AccessDenied" || concernsEncryption(cause)) throw error;
      const exists = await this.#isListed(target.Key, signal).catch((listing: unknown) => {
        throw hasCode(listing, "ACCESS_DENIED", "NO_CREDENTIALS") ? error : listing;
      });
      // It may have been written in between.
      return exists ? getObject(this.#client, target, signal) : null;
    }
  }

  /** Every write goes through here. */
  protected async prepareUpload(content: ByteSource): Promise<Upload> {
    return { body: content };
  }

  async writeFile(path: string, content: ByteSource, { signal }: StorageOptions = {}): Promise<void> {
    const { body, ...headers } = await this.prepareUpload(content);
    const input = { ...this.#writeInput(path), ...headers };
    const put = async (Body: Uint8Array): Promise<void> => {
      const whole = { ...input, ...withChecksum(this.#bucket, Body) };
      await this.#client.call(`write ${input.Key}`, signal, (send) => send("PutObject", whole));
    };
    if (body instanceof Uint8Array) return put(body);
    const parts = cutInto(body, MULTIPART_BYTES);
    try {
      const first: Buffer = (await parts.next()).value ?? Buffer.alloc(0);
      if (first.length < MULTIPART_BYTES) return await put(first);
      async function* all(): AsyncGenerator<Buffer> {
        yield first;
        yield* parts;
      }
      await (await import("./multipart.js")).putMultipart(this.#client, input, all(), signal);
    } finally {
      await parts.return(undefined);
    }
  }

  override async compareAndSwap(
    path: string,
    expected: string | null,
    content: Uint8Array,
    { signal }: StorageOptions = {},
  ): Promise<boolean> {
    const { body, ...headers } = await this.prepareUpload(content);
    const input = { ...this.#writeInput(path), ...headers, ...withChecksum(this.#bucket, await collect(body)) };
    if (expected === null) return this.#putIf({ ...input, IfNoneMatch: "*" }, signal);

    // Some stores match only an ETag without its quotes. Once the style is known a lost race costs one request; being
    // asked again for a version that was refused means that no race was lost, so the style is in doubt again.
    const { memory } = this.#context;
    const note = `etags-${sha256(await this.getServerName()).slice(0, 16)}`;
    const known = (await memory.read(note))?.toString();
    const order: EtagStyle[] = known === "bare" ? ["bare", "quoted"] : ["quoted", "bare"];
    const bare = expected.replace(/^W\/|"/g, "");
    for (const style of known === undefined || this.#refusedVersion === expected ? order : order.slice(0, 1)) {
      if (!(await this.#putIf({ ...input, IfMatch: style === "bare" ? bare : `"${bare}"` }, signal))) continue;
      if (style !== known) await memory.write(note, style).catch(() => {});
      return true;
    }
    this.#refusedVersion = expected;
    return false;
  }

  async deleteFile(path: string, { signal }: StorageOptions = {}): Promise<void> {
    const target = this.#target(path);
    await this.#client.call(`delete ${target.Key}`, signal, (send) =>
      send("DeleteObject", target).catch(nullIfNoSuchKey),
    );
  }

  async *list(folder: string, { signal }: StorageOptions = {}): AsyncGenerator<FileInfo> {
    const prefix = this.resolveKey(folder === "" ? "./" : `${folder}/`);
    for await (const file of this.#listKeys(prefix, signal)) {
      // Consoles make an empty key ending in a slash for each folder.
      if (!`${prefix}${file.path}`.endsWith("/")) yield file;
    }
  }

  override getServerName(): Promise<string> {
    return this.#client.getServerName();
  }

  override async close(): Promise<void> {
    await this.#client.close();
  }

  /** An endpoint that has the bucket's name in it makes every file look missing. Only a listing shows that up. */
  async #checkEndpoint(key: string, signal: AbortSignal | undefined): Promise<void> {
    if (this.#isEndpointChecked || !(await this.#client.repeatsBucket())) return;
    await this.#isListed(key, signal).catch((error: unknown) => {
      if (hasCode(error, "STORE_NOT_FOUND", "ABORTED")) throw error;
    });
    this.#isEndpointChecked = true;
  }

  async #isListed(key: string, signal: AbortSignal | undefined): Promise<boolean> {
    const isBelow = async (prefix: string): Promise<boolean> => {
      for await (const { path } of this.#listKeys(prefix, signal)) if (prefix + path === key) return true;
      return false;
    };
    return isBelow(key).catch((error: unknown) => {
      // A policy may allow the repository's own prefix and no longer one.
      const root = this.resolveKey("../");
      if (!hasCode(error, "ACCESS_DENIED", "NO_CREDENTIALS") || !key.startsWith(root)) throw error;
      return isBelow(root);
    });
  }

  async *#listKeys(Prefix: string, signal: AbortSignal | undefined): AsyncGenerator<FileInfo> {
    const tokens = new Set<string | undefined>();
    for (let ContinuationToken: string | undefined; !tokens.has(ContinuationToken); ) {
      tokens.add(ContinuationToken);
      const input = { Bucket: this.#bucket, Prefix, ContinuationToken };
      const page = await this.#client.call(`list ${Prefix || "the files"}`, signal, (send) =>
        send("ListObjectsV2", input),
      );
      if (!covers(page.Prefix, Prefix)) {
        const message = `Asked for a listing of ${this.getURI()}, the store gave one of ${printable(page.Prefix ?? "")}. Check any cache or gateway before it.`;
        throw new StorageError("STORE_FAILED", message);
      }
      for (const { Key = "", Size = 0, LastModified = new Date() } of page.Contents ?? []) {
        if (Key.startsWith(Prefix)) yield { path: Key.slice(Prefix.length), size: Size, modified: LastModified };
      }
      if (!page.IsTruncated) return;
      ContinuationToken = page.NextContinuationToken;
    }
    throw new StorageError("STORE_FAILED", `The store broke off its listing of ${this.getURI()}. Try again.`);
  }

  #putIf(input: PutObjectCommandInput, signal: AbortSignal | undefined): Promise<boolean> {
    return this.#client.call(`write ${input.Key}`, signal, async (send) => {
      try {
        await send("PutObject", input);
        return true;
      } catch (cause) {
        if (statusOf(cause) === 412 || nameOf(cause) === "NoSuchKey") return false;
        const isUnsupported = statusOf(cause) === 501 || nameOf(cause) === "NotImplemented";
        if (!isUnsupported || concernsEncryption(cause)) throw cause;
        await doubtConditions(this.#context.memory, this);
        const message = `The store at ${this.getURI()} refused a conditional write (${summarize(cause)}). Run git packhorse doctor, and see the singleWriter setting.`;
        throw new StorageError("NO_CONDITIONAL_WRITES", message, { cause });
      }
    });
  }

  #target(path: string): S3Target {
    return { Bucket: this.#bucket, Key: this.resolveKey(path) };
  }

  #writeInput(path: string): PutObjectCommandInput & S3Target {
    const { storageClass, sse, kmsKeyId } = this.#context.settings;
    return {
      ...this.#target(path),
      StorageClass: storageClass as StorageClass | undefined,
      ServerSideEncryption: sse ?? (kmsKeyId === undefined ? undefined : "aws:kms"),
      SSEKMSKeyId: kmsKeyId,
    };
  }
}

/** Whether a listing that says it is of `given` holds all that lies below `asked`. Some stores encode it unasked. */
function covers(given: string | undefined, asked: string): boolean {
  const readings = [given ?? "", percentDecode(given ?? ""), percentDecode(given?.replaceAll("+", " ") ?? "")];
  return readings.some((prefix) => asked.trimStart().startsWith(prefix.replace(/^\/+/, "").trim()));
}
