import { resolve } from "node:path";
import { readSharingSetting } from "../../git/shared-repository.js";
import { UsageError } from "../../support/errors.js";
import { expandHome } from "../../support/paths.js";
import type { RemoteContext } from "../../transport/remote/context.js";
import type { Place } from "../../transport/remote/place.js";
import type { URIish } from "../../transport/remote/uri.js";
import type { WalkRemoteObjectDatabase } from "../../transport/storage/database.js";
import { LOCATE } from "../../transport/symbols.js";
import { StorageProtocol } from "../storage.js";

/** `dir:///path`: the same storage in a folder, such as a USB disk or a network share. */
export class DirProtocol extends StorageProtocol {
  getName(): string {
    return "Folder";
  }

  override getSchemes(): ReadonlySet<string> {
    return new Set(["dir"]);
  }

  override getUrlForm(): string {
    return "dir:///path, with three slashes";
  }

  async openDatabase(uri: URIish, context: RemoteContext): Promise<WalkRemoteObjectDatabase> {
    const { DirDatabase } = await import("./database.js");
    return new DirDatabase(uri, folderOf(uri, context), readSharingSetting(context.config));
  }

  /** @internal */
  override async [LOCATE](context: RemoteContext): Promise<Place> {
    const { locateFolder } = await import("./place.js");
    return locateFolder(context, folderOf(context.uri, context));
  }
}

function folderOf(uri: URIish, { env }: RemoteContext): string {
  if (uri.path.includes("\0")) throw new UsageError("INVALID_URI", `${uri} has a NUL in its path. Write dir:///PATH`);
  return resolve("/", expandHome(uri.path, env.HOME));
}
