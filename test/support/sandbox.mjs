import { randomBytes } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, mkdtemp, realpath, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { gitConfig, isolatedEnv } from "./environment.mjs";
import { startForwardProxy } from "./forward-proxy.mjs";
import { GitHostStore } from "./git-host-store.mjs";
import { killLeftovers } from "./process.mjs";
import { startS3Double } from "./s3-double.mjs";
import { startProxy } from "./s3-proxy.mjs";
import { SftpStore } from "./sftp-store.mjs";
import { User } from "./shell.mjs";
import { DirStore, DoubleStore, ServerStore } from "./stores.mjs";
import { certificateAuthority, startTlsFront } from "./tls.mjs";

/** A throwaway world: users, repositories and stores in one folder, and one proxy in front of all S3 traffic. */
export class Sandbox {
  #users = [];
  #userSetUps = [];
  #resources = [];
  #networkEnv = {};
  #paths = 0;

  /**
   * `bin` holds the commands. `server` is the URL of a real S3 server on loopback; without it, S3 is the double.
   * With `behindProxy`, users reach S3 over TLS with a private authority, through `forwardProxy`.
   * With `cache`, users share that folder of compiled code, and do not each compile the commands anew.
   */
  static async create({ bin, cache, server, behindProxy } = {}) {
    const box = Object.assign(new Sandbox(), { bin, cache, server });
    // Not os.tmpdir(): gpg-agent's socket needs a short path.
    box.dir = await realpath(await mkdtemp("/tmp/packhorse-"));
    box.double = await startS3Double();
    box.proxy = await startProxy(({ bucket }) =>
      server && !box.double.buckets.has(bucket) ? Number(new URL(server).port) : box.double.port,
    );
    box.endpoint = box.proxy.url;
    if (behindProxy) await box.#putBehindProxy();
    return box;
  }

  async #putBehindProxy() {
    const authority = certificateAuthority();
    const front = await startTlsFront(this.proxy.port, authority.issue());
    this.forwardProxy = await startForwardProxy();
    this.endpoint = front.url;
    this.#resources.push(front, this.forwardProxy);
    this.#networkEnv = { HTTPS_PROXY: this.forwardProxy.url, AWS_CA_BUNDLE: this.path("authority") };
    await writeFile(this.#networkEnv.AWS_CA_BUNDLE, authority.cert);
  }

  /** Has a server closed with the sandbox. */
  closeLater(resource) {
    this.#resources.push(resource);
  }

  /** A path that nothing uses yet. */
  path(name = "path") {
    return join(this.dir, `${name}-${++this.#paths}`);
  }

  /** A new user. `key` is "ed25519", "rsa" or false for an empty keyring. */
  async user(name = "owner", { key = "ed25519" } = {}) {
    const home = this.path(name);
    const env = isolatedEnv({ home, tmp: join(home, "tmp"), bin: this.bin, endpoint: this.endpoint });
    if (this.cache) env.XDG_CACHE_HOME = this.cache;
    const user = new User(name, { ...env, ...this.#networkEnv }, (kind) => this.path(kind));
    await mkdir(env.GNUPGHOME, { recursive: true, mode: 0o700 });
    await mkdir(env.TMPDIR);
    await user.write(".gitconfig", gitConfig(name));
    this.#users.push(user);
    for (const setUp of [...this.#userSetUps]) await setUp(user);
    if (key) user.fingerprint = await user.generateKey({ type: key });
    return user;
  }

  /** Runs `setUp` for each user, and for those to come. */
  async forEachUser(setUp) {
    this.#userSetUps.push(setUp);
    await Promise.all(this.#users.map(setUp));
  }

  /** An empty place for a remote: a new bucket, or a folder yet to be made. With `quirks`, S3 is always the double. */
  async store(kind, { prefix = "repo", quirks } = {}) {
    if (kind === "dir") return new DirStore(this.path("store"));
    if (kind === "git") return GitHostStore.create(this);
    if (kind === "sftp") return SftpStore.create(this);
    const bucket = `bucket-${randomBytes(6).toString("hex")}`;
    if (quirks || !this.server) return new DoubleStore(this.double, bucket, prefix, quirks);
    const store = await ServerStore.create(this.server, bucket, prefix);
    this.#resources.push(store);
    return store;
  }

  async close() {
    killLeftovers();
    const withAgents = this.#users.filter((user) => existsSync(join(user.env.GNUPGHOME, "private-keys-v1.d")));
    await Promise.all(withAgents.map((user) => user.run("gpgconf", ["--kill", "all"])));
    await Promise.all([this.proxy, this.double, ...this.#resources].map((resource) => resource.close()));
    await rm(this.dir, { recursive: true, force: true, maxRetries: 5 });
  }
}
