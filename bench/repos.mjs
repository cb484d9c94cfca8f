// Repositories to measure with. Each is bare, with one branch, main.
import { createCipheriv, createHash } from "node:crypto";

/** The same incompressible bytes for the same seed. */
export function noise(seed, size) {
  const key = createHash("sha256").update(String(seed)).digest();
  return createCipheriv("aes-256-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(size));
}

const data = (bytes) => [`data ${bytes.length}\n`, bytes, "\n"];

/** Adds commits through git fast-import. Each is { ref, from?, files: { path: content } }. */
export function importCommits(repo, commits) {
  const pieces = commits.flatMap(({ ref, from, files }, index) => [
    `commit ${ref}\ncommitter owner <owner@example.com> ${Math.floor(Date.now() / 1000)} +0000\n`,
    ...data(`commit ${index}`),
    from ? `from ${from}\n` : "",
    ...Object.entries(files).flatMap(([path, content]) => [`M 644 inline ${path}\n`, ...data(content)]),
  ]);
  const input = Buffer.concat(pieces.map((piece) => Buffer.from(piece)));
  return repo.output("git", ["-c", "core.compression=1", "fast-import", "--quiet"], { input });
}

/** A history of `commits` commits, each of which rewrites one of 500 files with `bytes` of noise. */
export async function generateRepo(user, { commits, bytes }) {
  const repo = await user.init("--bare");
  const batch = Math.ceil(2 ** 26 / bytes);
  for (let start = 0; start < commits; start += batch) {
    const numbers = Array.from({ length: Math.min(batch, commits - start) }, (_, index) => start + index);
    await importCommits(
      repo,
      numbers.map((number) => ({
        ref: "refs/heads/main",
        from: number === start && start > 0 ? "refs/heads/main^0" : undefined,
        files: { [`folder-${number % 20}/file-${number % 500}`]: noise(number, bytes) },
      })),
    );
  }
  await repo.git("repack", "-a", "-d", "--quiet", "--window=0", "--no-write-bitmap-index");
  return repo;
}

/** The history of another repository's HEAD, freshly packed. */
export async function copyRepo(user, path) {
  const repo = await user.init("--bare");
  await repo.git("-c", "fetch.unpackLimit=1", "fetch", "--quiet", "--no-tags", "--", path, "HEAD:refs/heads/main");
  return repo;
}

/** A new clone of `source` whose origin is `url`. */
export async function writerFor(user, source, url) {
  const repo = await user.clone(source.dir, "--no-checkout", "--origin=source");
  await repo.git("remote", "remove", "source");
  await repo.git("remote", "add", "origin", url);
  return repo;
}

let edits = 0;

/** One commit that adds one small file. */
export function addCommit(repo, branch = "main") {
  const files = { [`note-${++edits}.txt`]: `note ${edits}\n` };
  return importCommits(repo, [{ ref: `refs/heads/${branch}`, from: "refs/heads/main^0", files }]);
}
