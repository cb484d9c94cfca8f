import { SftpProtocol, URIish } from "../../src/index.js";
import { createRemoteContext } from "../../src/transport/remote/context.js";

export { direct, SFTP_SERVER, tapped } from "../support/sftp-store.mjs";

export const WITHOUT_POSIX_RENAME = "-P posix-rename";

export async function databaseAt(url, shell, options = {}) {
  const uri = URIish.parse(url);
  const context = await createRemoteContext(uri, null, undefined, { env: shell.env, ...options });
  return new SftpProtocol().openDatabase(uri, context);
}

export async function textOf(database, path) {
  const stream = await database.open(path);
  return stream && Buffer.concat(await stream.toArray()).toString();
}

export async function pathsIn(database, folder = "../") {
  const paths = [];
  for await (const { path } of database.list(folder)) paths.push(path);
  return paths.sort();
}
