import { fileURLToPath } from "node:url";
import { SftpProtocol, URIish } from "../../src/index.js";
import { createRemoteContext } from "../../src/transport/remote/context.js";

const TAP = fileURLToPath(new URL("tap.mjs", import.meta.url));
/** What sshd would run. Where ssh itself is not under test, running it directly saves the login. */
export const SFTP_SERVER = "/usr/lib/openssh/sftp-server";

/** The variable that makes the "ssh" of a test OpenSSH's SFTP program, with these arguments. */
export const direct = (args = "") => ({ GIT_SSH_COMMAND: `exec ${SFTP_SERVER} ${args} #` });

/** As {@link direct}, behind tap.mjs with these faults. */
export const tapped = (faults, args = "") => ({
  GIT_SSH_COMMAND: `exec ${process.execPath} ${TAP} ${SFTP_SERVER} ${args} #`,
  TAP_FAULTS: JSON.stringify(faults),
});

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
