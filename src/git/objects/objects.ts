import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { GitError, messageOf, unlessMissing } from "../../support/errors.js";
import type { Environment } from "../../support/process.js";
import { joinLines, splitLines } from "../../support/text.js";
import { isObjectId, type ObjectFormat } from "../names.js";
import { Repository } from "../repository.js";
import { createTemporaryGitDir } from "../temporary/git-dir.js";
import type { ObjectInfo, ObjectType } from "./object-info.js";

/** History as it is stored: what replace refs and grafts pretend must never decide what is sent or kept. */
export const TRUE_HISTORY: Environment = {
  GIT_GRAFT_FILE: "",
  GIT_NO_REPLACE_OBJECTS: "1",
  // Before git 2.42, core.useReplaceRefs=true wins over the variable above.
  GIT_REPLACE_REF_BASE: "refs/packhorse-no-replacements/",
};

/** Keeps a partial clone from asking its server about objects that we only look for. Older gits know only the second. */
export const LOCAL_ONLY: Environment = { ...TRUE_HISTORY, GIT_NO_LAZY_FETCH: "1", GIT_ALLOW_PROTOCOL: "none" };

/** Looks up ids or revision names with one process. Those that name nothing here are left out of the answer. */
export async function inspectObjects(
  repository: Repository,
  names: Iterable<string>,
  env: Environment = LOCAL_ONLY,
): Promise<Map<string, ObjectInfo>> {
  const known = env === LOCAL_ONLY ? repository.knownObjects : undefined;
  const asked: string[] = [];
  const found = new Map<string, ObjectInfo>();
  for (const name of new Set(names)) {
    const object = known?.get(name);
    if (object) found.set(name, object);
    else if (!name.includes("\n")) asked.push(name);
  }
  if (asked.length === 0) return found;
  const input = joinLines(asked.map((name) => `${name}\n${name}^{}`));
  const args = ["cat-file", "--buffer", "--batch-check=%(objectname) %(objecttype)"];
  const { stdout } = await repository.run(args, { input, env }).catch(async (error: unknown) => {
    if (
      env !== LOCAL_ONLY ||
      !asked.every((name) => isObjectId(name)) ||
      !messageOf(error).includes("from promisor remote")
    )
      throw error;
    // Before 2.45, git can die of a promised object that it may not fetch. Outside the partial clone it is just missing.
    await using gitDir = await createTemporaryGitDir(repository, { ownConfig: true });
    return await repository.run(args, { input, env: { ...env, ...gitDir.env } });
  });
  const answers = stdout
    .split("\n")
    .map((line) => /^([0-9a-f]+) (commit|tree|blob|tag)$/.exec(line)?.slice(1) as [string, ObjectType] | undefined);
  asked.forEach((name, index) => {
    const object = answers[2 * index];
    const peeled = object?.[1] === "tag" ? answers[2 * index + 1] : object;
    if (!object || !peeled) return;
    const info = { id: object[0], type: object[1], peeledId: peeled[0], peeledType: peeled[1] };
    found.set(name, info);
    known?.set(info.id, info);
  });
  return found;
}

/** Input for git's `--stdin` and `--revs`: all that `include` reaches and `exclude` does not. */
export function revisionInput(include: Iterable<string>, exclude: Iterable<string> = []): string {
  return joinLines(include) + joinLines(Array.from(exclude, (id) => `^${id}`));
}

/** The lines of `git rev-list`. Ids go through standard input, so their number has no limit. */
export async function listRevisions(
  repository: Repository,
  flags: readonly string[],
  include: Iterable<string>,
  exclude?: Iterable<string>,
): Promise<string[]> {
  const input = revisionInput(include, exclude);
  return splitLines((await repository.run(["rev-list", "--stdin", ...flags], { input, env: LOCAL_ONLY })).stdout);
}

/** Each listed commit with its parents, children first. */
export async function readCommitGraph(
  repository: Repository,
  include: Iterable<string>,
  exclude?: Iterable<string>,
  flags: readonly string[] = [],
): Promise<Map<string, string[]>> {
  const graph = new Map<string, string[]>();
  for (const line of await listRevisions(repository, ["--parents", "--topo-order", ...flags], include, exclude)) {
    const [id = "", ...parents] = line.split(" ");
    graph.set(id, parents);
  }
  return graph;
}

/** The parents of these commits. */
export async function readParents(repository: Repository, commits: readonly string[]): Promise<string[]> {
  if (commits.length === 0) return [];
  const lines = await listRevisions(repository, ["--no-walk", "--parents"], commits);
  return lines.flatMap((line) => line.split(" ").slice(1));
}

/** The trees and blobs that `roots` and `flags` reach, but that are not here. What lies below a missing tree is not listed. */
export async function listMissingObjects(
  repository: Repository,
  flags: readonly string[],
  roots: readonly string[] = [],
): Promise<string[]> {
  const lines = await listRevisions(repository, ["--objects", "--quiet", "--missing=print", ...flags], roots);
  return lines.filter((line) => line.startsWith("?")).map((line) => line.slice(1));
}

/** Whether everything that `ids` reach is here. With `trustRefs`, what the local refs reach is taken as whole. */
export async function isConnected(repository: Repository, ids: Iterable<string>, trustRefs = true): Promise<boolean> {
  const input = joinLines(ids);
  if (input === "") return true;
  const args = ["rev-list", "--objects", "--quiet", "--stdin", ...(trustRefs ? ["--not", "--all"] : [])];
  return (await repository.run(args, { input, env: LOCAL_ONLY, accept: [1, 128] })).code === 0;
}

/** Whether the repository has no object at all, of its own or borrowed. */
export async function hasNoObjects(repository: Repository): Promise<boolean> {
  const filesIn = async (folder: string): Promise<string[]> =>
    (await unlessMissing(readdir(join(repository.objectDir, folder)))) ?? [];
  if (repository.getEnvironment().GIT_ALTERNATE_OBJECT_DIRECTORIES) return false;
  if ((await filesIn(".")).some((name) => name !== "pack" && name !== "info")) return false;
  return (await filesIn("pack")).length + (await filesIn("info")).length === 0;
}

/** Returns the repository if its objects are named as the remote's are. */
export async function withObjectFormat(repository: Repository, format: ObjectFormat): Promise<Repository> {
  if (repository.objectFormat === format) return repository;
  // git clone settles a new repository's format only after it has seen the remote's refs.
  const now = await Repository.fromEnvironment({ env: repository.getEnvironment() });
  if (now.objectFormat === format) return now;
  throw objectFormatMismatch(format, now.objectFormat);
}

export function objectFormatMismatch(remote: ObjectFormat, local: ObjectFormat): GitError {
  return new GitError(
    "OBJECT_FORMAT_MISMATCH",
    `The remote uses ${remote} object ids and this repository uses ${local}. ` +
      `Use a repository made with: git init --object-format=${remote}`,
  );
}
