import { allFinished } from "../../support/async.js";
import type { Repository } from "../repository.js";
import type { ObjectInfo } from "./object-info.js";
import { inspectObjects, LOCAL_ONLY, listRevisions, readCommitGraph } from "./objects.js";

type CommitPair = readonly [ancestor: string, descendant: string];

/** Up to here a process for each pair is cheaper than reading the whole commit graph. */
const FEW_PAIRS = 8;

/**
 * Looks up the old and new values of some ref updates, and tells for each whether it is a fast-forward. An update is left
 * out of that answer unless both its values lead to local commits.
 */
export async function compareUpdates<T extends { oldObjectId: string | null; newObjectId: string | null }>(
  repository: Repository,
  updates: readonly T[],
): Promise<{ objects: Map<string, ObjectInfo>; fastForward: Map<T, boolean> }> {
  const ids = updates.flatMap((update) => [update.newObjectId, update.oldObjectId]).filter((id) => id !== null);
  const objects = await inspectObjects(repository, ids);
  const pairs = new Map<T, CommitPair>();
  for (const update of updates) {
    const [from, to] = [objects.get(update.oldObjectId ?? ""), objects.get(update.newObjectId ?? "")];
    if (from?.peeledType === "commit" && to?.peeledType === "commit") pairs.set(update, [from.peeledId, to.peeledId]);
  }
  const answers = await areAncestors(repository, [...pairs.values()]);
  return { objects, fastForward: new Map([...pairs.keys()].map((update, index) => [update, answers[index] === true])) };
}

/** For each pair of local commits, whether the first is the second or one of its ancestors. */
export async function areAncestors(repository: Repository, pairs: readonly CommitPair[]): Promise<boolean[]> {
  if (pairs.length <= FEW_PAIRS) {
    const ask = async (pair: CommitPair): Promise<boolean> =>
      (await repository.run(["merge-base", "--is-ancestor", ...pair], { env: LOCAL_ONLY, accept: [1] })).code === 0;
    return allFinished(pairs.map(ask));
  }
  const graph = await readCommitGraph(repository, new Set(pairs.map(([, descendant]) => descendant)));
  const generations = new Map<string, number>();
  for (const [id, parents] of [...graph].reverse()) {
    generations.set(id, 1 + Math.max(0, ...parents.map((parent) => generations.get(parent) ?? 0)));
  }
  const answers = new Map<string, boolean>();
  return pairs.map((pair) => {
    const key = pair.join();
    const answer = answers.get(key) ?? reaches(graph, generations, pair);
    answers.set(key, answer);
    return answer;
  });
}

/** For each of a few commits, those of `tips` that have it in their history. Other ids, and absent ones, are passed over. */
export async function findDescendants(
  repository: Repository,
  commits: readonly string[],
  tips: readonly string[],
): Promise<Map<string, Set<string>>> {
  const objects = await inspectObjects(repository, [...commits, ...tips]);
  const heads = tips.flatMap((tip) => objects.get(tip) ?? []).filter(({ peeledType }) => peeledType === "commit");
  const headCommits = heads.map((head) => head.peeledId);
  const ask = async (commit: string): Promise<[string, Set<string>]> => {
    const above = new Set([commit, ...(await listRevisions(repository, ["--ancestry-path"], headCommits, [commit]))]);
    return [commit, new Set(heads.filter((head) => above.has(head.peeledId)).map((head) => head.id))];
  };
  return new Map(await allFinished(commits.filter((id) => objects.get(id)?.type === "commit").map(ask)));
}

function reaches(
  graph: Map<string, string[]>,
  generations: Map<string, number>,
  [ancestor, descendant]: CommitPair,
): boolean {
  const floor = generations.get(ancestor);
  if (floor === undefined) return false;
  const seen = new Set([descendant]);
  for (const id of seen) {
    if (id === ancestor) return true;
    // A commit's ancestors all have lower generations, so nothing at or below the floor can lead to ours.
    if ((generations.get(id) ?? 0) > floor) for (const parent of graph.get(id) ?? []) seen.add(parent);
  }
  return false;
}
