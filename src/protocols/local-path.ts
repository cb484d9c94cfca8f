import { resolve } from "node:path";
import { UsageError } from "../support/errors.js";
import { expandHome } from "../support/paths.js";
import { baseFolderOf, type RemoteContext } from "../transport/remote/context.js";

/** The absolute path that a URL names, so that it can never be read as an option. */
export function localPathOf({ uri, local, env }: RemoteContext): string {
  if (uri.path.includes("\0")) throw new UsageError("INVALID_URI", "The URL is not valid: its path holds a NUL.");
  return resolve(baseFolderOf(local), expandHome(uri.path, env.HOME));
}
