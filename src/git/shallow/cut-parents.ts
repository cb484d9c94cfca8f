import { readCommitGraph, readParents } from "../objects/objects.js";
import type { Repository } from "../repository.js";
import { readShallow } from "./shallow-file.js";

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
