import { startSshd } from "./sshd.mjs";
import { DirStore } from "./stores.mjs";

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
