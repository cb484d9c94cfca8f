import { type Cipher, createCipheriv, createDecipheriv, type Decipher } from "node:crypto";
import { Readable } from "node:stream";
import { peek } from "../../layouts/compat/streams.js";
import { type ByteSource, chunksOf } from "../../support/bytes.js";
import { KeyError } from "../../support/errors.js";
import { printable } from "../../support/text.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import { isErrorPage, type StorageOptions, showKey } from "../../transport/storage/files.js";
import { S3Database, type Upload } from "../s3/database.js";
import type { S3Object } from "../s3/download.js";
import type { Account } from "./account.js";
import { describeEncryption } from "./schemes.js";

/** A bucket as JGit uses it: with its ACL, and with every file encrypted on its own if there is a password. */
export class AmazonS3Database extends S3Database {
  readonly #account: Account;

  constructor(bucket: string, context: RemoteContext, account: Account) {
    super(context.uri, bucket, context, context.options.s3Client ?? account.connection);
    this.#account = account;
  }

  get isEncrypted(): boolean {
    return this.#account.scheme !== null;
  }

  override async getObject(path: string, options?: StorageOptions): Promise<S3Object | null> {
    const object = await super.getObject(path, options);
    if (!object) return null;
    const { scheme } = this.#account;
    const stored = describeEncryption(object.metadata);
    if (!scheme && stored === null) return object;
    const params = await scheme?.open(object.metadata);
    if (params) {
      const advice =
        "Check password in the properties file, where quotes and closing spaces count; or the file is damaged.";
      const failure = (): Error => this.#cannotDecrypt(path, advice);
      const chunks = transform(object.content, createDecipheriv(params.cipher, params.key, params.iv), failure);
      const content = Readable.from(chunks, { objectMode: false }).once("close", () => object.content.destroy());
      return { ...object, content };
    }
    await using file = await peek(object.content, 64);
    if (stored === null && isErrorPage(file.start)) return null;
    throw this.#cannotDecrypt(
      path,
      stored === null
        ? "It is not encrypted, though the properties file has a password. If the whole repository is not, remove that."
        : `It was encrypted with ${printable(stored)}. The properties file must say so, and give the password.`,
    );
  }

  protected override async prepareUpload(content: ByteSource): Promise<Upload> {
    // Private is the default, and buckets that have ACLs turned off refuse to hear of them.
    const ACL = this.#account.isPublic ? "public-read" : undefined;
    if (!this.#account.scheme) return { body: content, ACL };
    const { params, metadata } = await this.#account.scheme.seal();
    const cipher = createCipheriv(params.cipher, params.key, params.iv);
    return { body: transform(content, cipher), ACL, Metadata: metadata };
  }

  #cannotDecrypt(path: string, advice: string): KeyError {
    return new KeyError("CANNOT_DECRYPT", `${showKey(this, path)} at ${this.getURI()} cannot be decrypted. ${advice}`);
  }
}

/** @param failure what to throw if the padding is wrong, which is the only check that these ciphers have */
async function* transform(
  source: ByteSource,
  cipher: Cipher | Decipher,
  failure?: () => Error,
): AsyncGenerator<Buffer> {
  for await (const chunk of chunksOf(source)) yield cipher.update(chunk);
  let last: Buffer;
  try {
    last = cipher.final();
  } catch (error) {
    throw failure?.() ?? error;
  }
  yield last;
}
