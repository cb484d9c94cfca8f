import type { S3Client } from "@aws-sdk/client-s3";
import { UsageError } from "../../support/errors.js";
import type { URIishField } from "../../transport/protocol.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { Place } from "../../transport/remote/place.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import { LOCATE } from "../../transport/symbols.js";
import { StorageProtocol } from "../storage.js";

declare module "../../transport/options.js" {
  interface TransportOptions {
    /** A client to use for S3 in place of one made from the settings. It keeps its own time-outs, and is not destroyed. */
    readonly s3Client?: S3Client;
  }
}

/** `s3://[profile@]bucket[/prefix]`: Amazon S3, or a compatible store. */
export class S3Protocol extends StorageProtocol {
  getName(): string {
    return "S3";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["s3"]);
  }

  override getRequiredFields(): ReadonlySet<URIishField> {
    return new Set(["HOST"]);
  }

  override getOptionalFields(): ReadonlySet<URIishField> {
    return new Set(["USER", "PATH"]);
  }

  override getUrlForm(): string {
    return "s3://[profile@]bucket[/prefix]";
  }

  /** @internal */
  override async [LOCATE](context: RemoteContext, database: WalkRemoteObjectDatabase): Promise<Place> {
    const { locateBucket } = await import("./place.js");
    return locateBucket(context, context.options.s3Client && (await database.getServerName()));
  }

  async openDatabase(uri: URIish, context: RemoteContext): Promise<WalkRemoteObjectDatabase> {
    const bucket = requireBucket(uri);
    const [{ S3Database }, { resolveConnection }] = await Promise.all([
      import("./database.js"),
      import("./connection.js"),
    ]);
    const via = context.options.s3Client ?? (await resolveConnection(context, uri.user));
    return new S3Database(uri, bucket, context, via);
  }
}

/** The URL's bucket. Old buckets may have capitals and underscores. */
export function requireBucket(uri: URIish): string {
  if (uri.host !== null && /^[A-Za-z0-9][\w.-]*$/.test(uri.host)) return uri.host;
  throw new UsageError("INVALID_URI", `${uri} does not name a valid bucket. Write ${uri.scheme}://BUCKET/PREFIX`);
}
