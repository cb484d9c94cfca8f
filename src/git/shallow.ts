import { open, readFile, rename, rm } from "node:fs/promises";
import { join } from "node:path";
import { GitError, hasCode, UsageError, unlessMissing } from "../support/errors.js";
import { joinLines, splitLines } from "../support/text.js";
import { readCommitGraph } from "./objects.js";
import type { Repository } from "./repository.js";

/** What git passes as the depth for `--unshallow`. */
export const FULL_DEPTH = 0x7fffffff;

export interface Deepening {
  /** Commits to keep from each tip, or with `relative` from the present cut. */
  readonly depth?: number;
  readonly relative?: boolean;
  /** Anything that `git rev-list --since` takes. */
  readonly since?: string;
  /** Ids whose history is cut off. */
  readonly exclude?: readonly string[];
}

export interface ShallowCut {
  /** The new content of the `shallow` file. */
  readonly shallow: ReadonlySet<string>;
  /** Parents of commits that are no longer cut: they must be fetched too. */
  readonly uncovered: readonly string[];
}

/** The commits whose parents a shallow repository lacks; empty in any other. */
export async function readShallow(repository: Repository): Promise<Set<string>> {
  return new Set(splitLines((await unlessMissing(readFile(join(repository.commonDir, "shallow"), "utf8"))) ?? ""));
}

/** Replaces the `shallow` file under git's own lock. `before` runs once the lock is held. */
export async function writeShallow(
  repository: Repository,
  shallow: ReadonlySet<string>,
  before: () => Promise<void>,
): Promise<void> {
  const path = join(repository.commonDir, "shallow");
  const lock = `${path}.lock`;
  const file = await open(lock, "wx").catch((cause: unknown) => {
    if (!hasCode(cause, "EEXIST")) throw cause;
    throw new GitError("GIT_FAILED", `${lock} exists. Wait for the other git process, or delete that file.`, { cause });
  });
  try {
    await file.writeFile(joinLines([...shallow].sort())).finally(() => file.close());
    await before();
    await rename(lock, path);
  } catch (error) {
    await rm(lock, { force: true });
    throw error;
  }
  if (shallow.size === 0) await rm(path);
}

/**
 * Works out where history is cut, by the rules of `git upload-pack`.
 * @param full a view of the repository that has the whole history of `tips`, which are commits
 */
export async function cutHistory(
  full: Repository,
  tips: readonly string[],
  current: ReadonlySet<string>,
  deepening: Deepening,
): Promise<ShallowCut> {
  const { depth, relative, since, exclude } = deepening;
  const graph = await readCommitGraph(full, tips, exclude, since === undefined ? [] : [`--since=${since}`]);
  let edge: string[];
  let inside: Set<string>;
  if (depth === undefined) {
    if (graph.size === 0) {
      throw new UsageError("INVALID_ARGUMENT", "No commits are selected for the shallow request. Widen it.");
    }
    edge = [...graph].filter(([, parents]) => parents.some((parent) => !graph.has(parent))).map(([id]) => id);
    inside = new Set(graph.keys());
    for (const id of edge) inside.delete(id);
  } else {
    const fromCut = relative && depth < FULL_DEPTH;
    edge = fromCut ? [...current].filter((id) => graph.has(id)) : [...new Set(tips)];
    inside = new Set();
    for (let level = fromCut ? 0 : 1; level < depth && edge.length > 0; level++) {
      for (const id of edge) inside.add(id);
      edge = [...new Set(edge.flatMap((id) => graph.get(id) ?? []))].filter((id) => !inside.has(id));
    }
  }
  return {
    shallow: new Set([...[...current].filter((id) => !inside.has(id)), ...edge]),
    uncovered: [...current].filter((id) => inside.has(id)).flatMap((id) => graph.get(id) ?? []),
  };
}
