import { mkdir, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { output, run } from "./process.mjs";

/** A folder and an environment to run commands in. */
export class Shell {
  constructor(dir, env) {
    this.dir = dir;
    this.env = env;
  }

  /** The same thing with more variables; `undefined` removes one. */
  withEnv(env) {
    return Object.assign(Object.create(this), { env: { ...this.env, ...env } });
  }

  /** Gives { code, signal, stdout, stderr, bytes } whatever the exit status. Options: cwd, env, input. */
  run(command, args = [], options = {}) {
    return run(command, args, { cwd: this.dir, ...options, env: { ...this.env, ...options.env } });
  }

  /** Gives the output, and throws if the command fails. */
  output(command, args = [], options = {}) {
    return output(command, args, { cwd: this.dir, ...options, env: { ...this.env, ...options.env } });
  }

  git(...args) {
    return this.output("git", args);
  }

  tryGit(...args) {
    return this.run("git", args);
  }

  gpg(...args) {
    return this.output("gpg", ["--batch", ...args]);
  }

  /** Writes a file below this folder, and gives its full path. */
  async write(path, content, options) {
    const file = join(this.dir, path);
    await mkdir(dirname(file), { recursive: true });
    await writeFile(file, content, options);
    return file;
  }
}

const parseRefs = (text) => Object.fromEntries(text ? text.split("\n").map((line) => line.split("\t").reverse()) : []);

let commits = 0;

export class Repo extends Shell {
  /** Commits `files` ({ path: content }; by default one new small file), and gives the commit's id. */
  async commit(message = `commit ${commits + 1}`, files = { [`file-${commits + 1}.txt`]: `${message}\n` }) {
    commits++;
    for (const [path, content] of Object.entries(files)) await this.write(path, content);
    await this.git("add", "--all");
    await this.git("commit", "--quiet", "--allow-empty", "--message", message);
    return this.rev("HEAD");
  }

  rev(revision) {
    return this.git("rev-parse", "--verify", revision);
  }

  /** This repository's refs, as { name: id }. */
  async refs(...patterns) {
    return parseRefs(await this.git("for-each-ref", "--format=%(objectname)%09%(refname)", ...patterns));
  }

  /** What a remote advertises, as { name: id }, with HEAD and peeled tags. */
  async remoteRefs(remote = "origin") {
    return parseRefs(await this.git("ls-remote", remote));
  }

  fsck() {
    return this.git("fsck", "--full", "--strict", "--no-dangling");
  }
}

const KEY_TYPES = {
  ed25519: "Key-Type: eddsa\nKey-Curve: ed25519\nSubkey-Type: ecdh\nSubkey-Curve: cv25519",
  rsa: "Key-Type: rsa\nKey-Length: 2048\nSubkey-Type: rsa\nSubkey-Length: 2048",
};

/** Someone with a home folder, a git identity and a keyring of their own. Commands run in that home. */
export class User extends Shell {
  constructor(name, env, newPath) {
    super(env.HOME, env);
    this.name = name;
    this.email = `${name}@example.com`;
    this.newPath = newPath;
    this.fingerprint = undefined;
  }

  /** Makes a signing key with an encryption subkey, and gives its fingerprint. */
  async generateKey({ type = "ed25519", email = this.email, passphrase, expires = "0", gpgArgs = [] } = {}) {
    const input = [
      KEY_TYPES[type],
      "Key-Usage: sign\nSubkey-Usage: encrypt",
      `Name-Real: ${this.name}\nName-Email: ${email}\nExpire-Date: ${expires}`,
      passphrase ? `Passphrase: ${passphrase}` : "%no-protection",
      "%transient-key\n",
    ].join("\n");
    return this.createKey([...gpgArgs, "--generate-key"], { input });
  }

  /** Runs a gpg command that makes a key or a subkey, and gives its fingerprint. */
  async createKey(args, options) {
    const status = await this.output("gpg", ["--batch", "--status-fd=1", ...args], options);
    return /KEY_CREATED \w (\w+)/.exec(status)[1];
  }

  publicKey() {
    return this.gpg("--armor", "--export", this.fingerprint);
  }

  secretKey() {
    return this.gpg("--armor", "--export-secret-keys", this.fingerprint);
  }

  /** Imports another user's public key; `certify` also signs it, which makes it fully valid. */
  async importKey(other, { certify = false } = {}) {
    await this.output("gpg", ["--batch", "--import"], { input: await other.publicKey() });
    if (certify) await this.gpg("--yes", "--quick-lsign-key", other.fingerprint);
  }

  /** A repository that is already there, as this user sees it. */
  repo(dir) {
    return new Repo(dir, this.env);
  }

  /** A new repository on branch `main`. Arguments go to `git init`. */
  async init(...args) {
    const dir = this.newPath("repo");
    await this.git("init", "--quiet", ...args, dir);
    return this.repo(dir);
  }

  /** A new clone. Further arguments go to `git clone`. */
  async clone(url, ...args) {
    const dir = this.newPath("clone");
    await this.git("clone", "--quiet", ...args, url, dir);
    return this.repo(dir);
  }
}
