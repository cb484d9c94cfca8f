// Repositories with Git LFS files. Pointers and files are written directly, which is far quicker than `git add`.
import { createHash } from "node:crypto";
import { appendFileSync, mkdirSync, renameSync } from "node:fs";
import { dirname, join } from "node:path";
import { importCommits, noise } from "./repos.mjs";

const CHUNK = 2 ** 26;
let seeds = 0;

/** A repository in which `*.bin` is LFS. It has no checkout. */
export async function lfsRepo(user) {
  const repo = await user.init();
  await repo.git("lfs", "update");
  const files = { ".gitattributes": "*.bin filter=lfs diff=lfs merge=lfs -text\n" };
  await importCommits(repo, [{ ref: "refs/heads/main", files }]);
  return repo;
}

/** Puts new, incompressible content where git-lfs keeps it, and gives its pointer. */
function storeFile(repo, size) {
  const [hash, draft] = [createHash("sha256"), join(repo.dir, ".git/draft")];
  for (let left = size; left > 0; left -= CHUNK) {
    const chunk = noise(`lfs ${++seeds}`, Math.min(left, CHUNK));
    hash.update(chunk);
    appendFileSync(draft, chunk);
  }
  const oid = hash.digest("hex");
  const path = join(repo.dir, ".git/lfs/objects", oid.slice(0, 2), oid.slice(2, 4), oid);
  mkdirSync(dirname(path), { recursive: true });
  renameSync(draft, path);
  return `version https://git-lfs.github.com/spec/v1\noid sha256:${oid}\nsize ${size}\n`;
}

/** One commit on main that adds `count` files, 500 a folder. Gives their paths. */
export async function addLfsFiles(repo, count, size) {
  const files = {};
  for (let index = 0; index < count; index++)
    files[`folder-${Math.floor(index / 500)}/file-${seeds}.bin`] = storeFile(repo, size);
  await importCommits(repo, [{ ref: "refs/heads/main", from: "refs/heads/main^0", files }]);
  return Object.keys(files);
}
