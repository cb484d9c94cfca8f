import { fileURLToPath } from "node:url";
import { startSshd } from "./sshd.mjs";
import { DirStore } from "./stores.mjs";

const TAP = fileURLToPath(new URL("sftp-tap.mjs", import.meta.url));
/** What sshd would run. Where ssh itself is not under test, running it directly saves the login. */
export const SFTP_SERVER = "/usr/lib/openssh/sftp-server";

/** The variable that makes the "ssh" of a test OpenSSH's SFTP program, with these arguments. */
export const direct = (args = "") => ({ GIT_SSH_COMMAND: `exec ${SFTP_SERVER} ${args} #` });

/** As {@link direct}, behind sftp-tap.mjs with these faults. */
export const tapped = (faults, args = "") => ({
  GIT_SSH_COMMAND: `exec ${process.execPath} ${TAP} ${SFTP_SERVER} ${args} #`,
  TAP_FAULTS: JSON.stringify(faults),
});

const servers = new WeakMap();

async function startForAllUsers(box) {
  const server = await startSshd(box, { sftpOnly: true });
  await box.forEachUser((user) => server.admit(user));
  return server;
}

/** A folder behind a real sshd that offers nothing but SFTP. `local` is the same folder without the server. */
export class SftpStore extends DirStore {
  kind = "sftp";

  static async create(box) {
    if (!servers.has(box)) servers.set(box, startForAllUsers(box));
    return new SftpStore(await servers.get(box), box.path("store"));
  }

  constructor(server, dir) {
    super(dir);
    this.server = server;
    this.local = new DirStore(dir);
    this.uri = `sftp://127.0.0.1:${server.port}${dir}`;
    this.url = `packhorse::${this.uri}`;
  }
}
