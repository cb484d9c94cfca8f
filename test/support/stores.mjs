// A fresh place for a remote, with direct access to what is stored there. Paths are relative to the remote's root.
import { mkdir, readdir, readFile, rm, stat, utimes, writeFile } from "node:fs/promises";
import { dirname, join, relative } from "node:path";
import { CREDENTIALS, makeObject } from "./s3-double.mjs";

export class DirStore {
  kind = "dir";

  constructor(dir) {
    this.dir = dir;
    /** As the SDK takes it. */
    this.uri = `dir://${dir}`;
    /** As git takes it. */
    this.url = `packhorse::${this.uri}`;
  }

  async list(prefix = "") {
    const entries = await readdir(this.dir, { recursive: true, withFileTypes: true }).catch((error) => {
      if (error.code === "ENOENT") return [];
      throw error;
    });
    return entries
      .filter((entry) => entry.isFile())
      .map((entry) => relative(this.dir, join(entry.parentPath ?? entry.path, entry.name)))
      .filter((path) => path.startsWith(prefix))
      .sort();
  }

  read(path) {
    return readFile(join(this.dir, path));
  }

  async write(path, content) {
    await mkdir(dirname(join(this.dir, path)), { recursive: true });
    await rm(join(this.dir, path), { force: true });
    await writeFile(join(this.dir, path), content);
  }

  delete(path) {
    return rm(join(this.dir, path), { force: true });
  }

  async backdate(path, milliseconds) {
    const time = new Date((await stat(join(this.dir, path))).mtimeMs - milliseconds);
    await utimes(join(this.dir, path), time, time);
  }
}

/** Its direct access goes round the proxy, so it is neither metered nor faulted. */
export class S3Store {
  kind = "s3";

  constructor(bucket, prefix) {
    this.bucket = bucket;
    this.prefix = prefix;
    this.url = prefix ? `s3://${bucket}/${prefix}` : `s3://${bucket}`;
    this.uri = this.url;
  }

  key(path) {
    return this.prefix ? `${this.prefix}/${path}` : path;
  }

  async list(prefix = "") {
    const keys = (await this.keys()).filter((key) => key.startsWith(this.key(prefix)));
    return keys.map((key) => key.slice(this.key("").length)).sort();
  }
}

export class DoubleStore extends S3Store {
  constructor(double, bucket, prefix, quirks) {
    super(bucket, prefix);
    this.state = double.createBucket(bucket, quirks);
    /** May be changed at any time. */
    this.quirks = this.state.quirks;
  }

  /** Every key in the bucket. */
  async keys() {
    return [...this.state.objects.keys()];
  }

  #object(path) {
    const object = this.state.objects.get(this.key(path));
    if (!object) throw new Error(`${this.url} holds no ${path}`);
    return object;
  }

  async read(path) {
    return Buffer.from(this.#object(path).body);
  }

  async metadata(path) {
    const entries = Object.entries(this.#object(path).headers).filter(([name]) => name.startsWith("x-amz-meta-"));
    return Object.fromEntries(entries.map(([name, value]) => [name.slice("x-amz-meta-".length), value]));
  }

  async write(path, content, metadata = {}) {
    const headers = Object.fromEntries(Object.entries(metadata).map(([name, value]) => [`x-amz-meta-${name}`, value]));
    this.state.objects.set(this.key(path), makeObject(Buffer.from(content), headers));
  }

  async delete(path) {
    this.state.objects.delete(this.key(path));
  }

  async backdate(path, milliseconds) {
    const object = this.#object(path);
    object.modified = new Date(object.modified - milliseconds);
  }
}

export class ServerStore extends S3Store {
  /** @param ca the authority that an https endpoint needs */
  static async create(endpoint, bucket, prefix, ca) {
    process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = "true";
    const { S3 } = await import("@aws-sdk/client-s3");
    const store = new ServerStore(bucket, prefix);
    store.client = new S3({
      endpoint,
      credentials: { ...CREDENTIALS },
      region: "us-east-1",
      forcePathStyle: true,
      requestHandler: { httpsAgent: { ca } },
      requestChecksumCalculation: "WHEN_REQUIRED",
      responseChecksumValidation: "WHEN_REQUIRED",
    });
    await store.client.createBucket({ Bucket: bucket });
    return store;
  }

  #at(path) {
    return { Bucket: this.bucket, Key: this.key(path) };
  }

  /** Every key in the bucket. */
  async keys(ContinuationToken) {
    const page = await this.client.listObjectsV2({ Bucket: this.bucket, ContinuationToken });
    const rest = page.IsTruncated ? await this.keys(page.NextContinuationToken) : [];
    return [...(page.Contents ?? []).map(({ Key }) => Key), ...rest];
  }

  async read(path) {
    return Buffer.from(await (await this.client.getObject(this.#at(path))).Body.transformToByteArray());
  }

  async metadata(path) {
    return (await this.client.headObject(this.#at(path))).Metadata;
  }

  async write(path, content, Metadata) {
    await this.client.putObject({ ...this.#at(path), Body: Buffer.from(content), Metadata });
  }

  async delete(path) {
    await this.client.deleteObject(this.#at(path));
  }

  async backdate() {
    throw new Error('A real server cannot back-date a file: ask for store("s3", { quirks: {} })');
  }

  /** Gives the space back, since the server may outlive this run. */
  async close() {
    const keys = await this.keys();
    while (keys.length > 0) {
      const Objects = keys.splice(0, 1000).map((Key) => ({ Key }));
      await this.client.deleteObjects({ Bucket: this.bucket, Delete: { Objects } });
    }
    this.client.destroy();
  }
}
