import { execFileSync } from "node:child_process";

const BRANCH = "refs/heads/packhorse";

/** A bare repository whose branch holds the vault. Its direct access commits there, as the host's owner could. */
export class GitHostStore {
  kind = "git";

  /** `base` is the URL under which a server offers the sandbox's folder. `config` is the host's own. */
  static async create(box, { base = `file://${box.dir}`, objectFormat = "sha1", config = {} } = {}) {
    const store = new GitHostStore();
    store.dir = `${box.path("host")}.git`;
    /** As plain git takes it. */
    store.gitUrl = base + store.dir.slice(box.dir.length);
    store.url = `packhorse::${store.gitUrl}`;
    store.uri = store.url;
    store.git(["init", "--quiet", "--bare", "--template=", `--object-format=${objectFormat}`]);
    const defaults = { "uploadpack.allowFilter": true, "receive.fsckObjects": true, "receive.autoGc": false };
    const quick = { "core.compression": 0, "core.fsync": "none" };
    for (const [key, value] of Object.entries({ ...defaults, ...quick, ...config })) store.configure(key, value);
    return store;
  }

  configure(key, value) {
    this.git(["config", key, `${value}`]);
  }

  /** Runs git on the host, and gives its output as bytes. */
  git(args, input) {
    const env = { PATH: process.env.PATH, HOME: "/dev/null", GIT_CONFIG_NOSYSTEM: "1", GIT_DIR: this.dir };
    const identity = ["-c", "user.name=host", "-c", "user.email=host@example.com"];
    return execFileSync("git", [...identity, ...args], { env, input, maxBuffer: 2 ** 30, stdio: "pipe" });
  }

  /** Empty if there is no branch yet. */
  tip() {
    return String(this.git(["for-each-ref", "--format=%(objectname)", BRANCH])).trim();
  }

  /** Puts the branch at a commit, or with an empty id deletes it. */
  reset(commit) {
    this.git(["update-ref", ...(commit ? [BRANCH, commit] : ["-d", BRANCH])]);
  }

  async list(prefix = "") {
    const paths = this.tip() ? String(this.git(["ls-tree", "-r", "-z", "--name-only", BRANCH])).split("\0") : [];
    return paths
      .filter((path) => path.startsWith(prefix) && !/^(?:|\.gitattributes|\.packhorse-sizes)$/.test(path))
      .sort();
  }

  async read(path) {
    return this.git(["cat-file", "blob", `${BRANCH}:${path}`]);
  }

  async write(path, content) {
    this.#commit(`100644 ${String(this.git(["hash-object", "-w", "--stdin"], content)).trim()}\t${path}\0`);
  }

  async delete(path) {
    this.#commit(`0 ${"0".repeat(this.tip().length)}\t${path}\0`);
  }

  async backdate() {
    throw new Error("A git host keeps no times");
  }

  #commit(entry) {
    const tip = this.tip();
    this.git(["read-tree", tip || "--empty"]);
    const marker = `100644 ${String(this.git(["hash-object", "-w", "--stdin"], "")).trim()}\t.packhorse-sizes\0`;
    this.git(["update-index", "-z", "--index-info"], (tip ? "" : marker) + entry);
    const tree = String(this.git(["write-tree"])).trim();
    const commit = String(this.git(["commit-tree", "-m", "By hand", ...(tip ? ["-p", tip] : []), tree])).trim();
    this.git(["update-ref", BRANCH, commit, tip]);
  }
}
