import type { URIishField } from "../../transport/protocol.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import { StorageProtocol } from "../storage.js";

/** `sftp://[user@]host[:port]/path`: a folder on a server, reached through the user's own ssh. */
export class SftpProtocol extends StorageProtocol {
  getName(): string {
    return "SFTP";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["sftp"]);
  }

  override getRequiredFields(): ReadonlySet<URIishField> {
    return new Set(["HOST", "PATH"]);
  }

  override getOptionalFields(): ReadonlySet<URIishField> {
    return new Set(["USER", "PORT"]);
  }

  override getDefaultPort(): number {
    return 22;
  }

  override getUrlForm(): string {
    return "sftp://[user@]host[:port]/path, with /~/ for the home folder";
  }

  async openDatabase(uri: URIish, context: RemoteContext): Promise<WalkRemoteObjectDatabase> {
    const { SftpDatabase } = await import("./database.js");
    return new SftpDatabase(uri, context);
  }
}
