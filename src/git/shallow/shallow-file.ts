import { open, readFile, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { GitError, hasCode, unlessMissing } from "../../support/errors.js";
import { joinLines, splitLines } from "../../support/text.js";
import { readCommitGraph, readParents } from "../objects/objects.js";
import type { Repository } from "../repository.js";

/** The commits whose parents a shallow repository lacks; empty in any other. */
export async function readShallow(repository: Repository): Promise<Set<string>> {
  return new Set(splitLines((await unlessMissing(readFile(join(repository.commonDir, "shallow"), "utf8"))) ?? ""));
}

/** Replaces the `shallow` file under git's own lock, if it is still as it was. `before` runs once the lock is held. */
export async function writeShallow(
  repository: Repository,
  { from, to }: { readonly from: ReadonlySet<string>; readonly to: ReadonlySet<string> },
  before: () => Promise<void>,
): Promise<void> {
  const path = join(repository.commonDir, "shallow");
  const lock = `${path}.lock`;
  const file = await open(lock, "wx").catch((cause: unknown) => {
    if (!hasCode(cause, "EEXIST")) throw cause;
    throw new GitError("GIT_FAILED", `${lock} exists. Wait for the other git process, or delete that file.`, { cause });
  });
  try {
    await file.writeFile(joinLines([...to].sort())).finally(() => file.close());
    const now = await readShallow(repository);
    if (now.size !== from.size || [...now].some((id) => !from.has(id)))
      throw new GitError("GIT_FAILED", `Another git process changed ${path} during the fetch. Fetch again.`);
    await before();
    await rename(lock, path);
  } catch (error) {
    await rm(lock, { force: true });
    throw error;
  }
  if (to.size === 0) await rm(path);
}

/** The commits beyond a shallow repository's cut that a range of its history builds on. */
export async function findCutParents(
  repository: Repository,
  include: Iterable<string>,
  exclude: Iterable<string>,
): Promise<string[]> {
  const shallow = await readShallow(repository);
  if (shallow.size === 0) return [];
  const range = await readCommitGraph(repository, include, exclude);
  const uncut = repository.with({ env: { GIT_SHALLOW_FILE: "" } });
  const edge = [...shallow].filter((id) => range.has(id));
  return (await readParents(uncut, edge)).filter((parent) => !range.has(parent));
}
