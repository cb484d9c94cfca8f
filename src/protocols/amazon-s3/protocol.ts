import type { Repository } from "../../git/repository.js";
import { type Layout, type StoreContext, warn } from "../../layouts/shared/context.js";
import { UsageError } from "../../support/errors.js";
import type { TransportOptions } from "../../transport/options.js";
import type { URIishField } from "../../transport/protocol.js";
import { createRemoteContext, type RemoteContext } from "../../transport/remote/context.js";
import type { Place } from "../../transport/remote/place.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import { LOCATE } from "../../transport/symbols.js";
import type { Transport } from "../../transport/transport.js";
import { requireBucket } from "../s3/protocol.js";
import { StorageProtocol, StorageTransport } from "../storage.js";
import type { AmazonS3Database } from "./database.js";

/** `amazon-s3://properties-file@bucket/prefix`: JGit's URL, settings, layout and password encryption. */
export class AmazonS3Protocol extends StorageProtocol {
  getName(): string {
    return "Amazon S3 (JGit)";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["amazon-s3"]);
  }

  override getRequiredFields(): ReadonlySet<URIishField> {
    return new Set(["USER", "HOST", "PATH"]);
  }

  override getOptionalFields(): ReadonlySet<URIishField> {
    return new Set(["PASS"]);
  }

  override async open(
    uri: URIish,
    local?: Repository | null,
    remoteName?: string,
    options: TransportOptions = {},
  ): Promise<Transport> {
    return new AmazonS3Transport(this, await createRemoteContext(uri, local, remoteName, options));
  }

  /** @internal */
  override async [LOCATE](context: RemoteContext, database: WalkRemoteObjectDatabase): Promise<Place> {
    const { locateBucket } = await import("../s3/place.js");
    return locateBucket(context, await database.getServerName());
  }

  async openDatabase(uri: URIish, context: RemoteContext): Promise<WalkRemoteObjectDatabase> {
    const bucket = requireBucket(uri);
    if (/^\/*$/.test(uri.path)) {
      throw new UsageError("INVALID_URI", `${uri} has no prefix. Write amazon-s3://PROPERTIES@BUCKET/PREFIX`);
    }
    const [{ AmazonS3Database }, { readAccount }] = await Promise.all([
      import("./database.js"),
      import("./account.js"),
    ]);
    return new AmazonS3Database(bucket, context, await readAccount(context));
  }
}

class AmazonS3Transport extends StorageTransport {
  override async openLayout(context: StoreContext): Promise<Layout> {
    const { detectWalkLayout } = await import("../../layouts/detect/without-manifest.js");
    if (!(context.database as AmazonS3Database).isEncrypted) return detectWalkLayout(context, "waived");
    warn(
      context,
      "JGit's password encryption is weak: a password can be guessed offline, changes go unnoticed, and ref names " +
        "show. git packhorse migrate copies the repository to a vault.",
    );
    return detectWalkLayout(context, "encrypted");
  }
}
