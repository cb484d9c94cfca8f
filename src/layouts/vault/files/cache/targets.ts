// The commits that a clone of depth 1 is likely to ask for.
import { isBranchName, isTagName } from "../../../../git/names.js";
import type { SnapshotPlan } from "../../history.js";
import type { Manifest, VaultRef } from "../../manifest/manifest.js";

/** A commit, and the ids by which it is fetched: its own, or those of annotated tags. */
export interface Target {
  readonly commit: string;
  readonly ids: readonly string[];
}

export function isBranch({ name }: VaultRef): boolean {
  return isBranchName(name);
}

/** The commits of `chosen`, HEAD's first, with the tags that git would fetch along with them. */
export function targetsOf({ head, refs }: Manifest, chosen: readonly VaultRef[]): Target[] {
  const commits = new Set(chosen.map(({ id, peeled }) => peeled ?? id));
  const tags = refs.filter(({ name, peeled }) => isTagName(name) && peeled && commits.has(peeled));
  const all = [...chosen.filter(({ name }) => name === head), ...chosen, ...tags];
  return groupByCommit(all.map(({ id, peeled }) => [id, peeled ?? id]));
}

export function groupByCommit(commitsById: Iterable<readonly [id: string, commit: string]>): Target[] {
  const groups = new Map<string, Set<string>>();
  for (const [id, commit] of commitsById) groups.set(commit, (groups.get(commit) ?? new Set<string>()).add(id));
  return Array.from(groups, ([commit, ids]) => ({ commit, ids: [...ids] }));
}

export function planOf(targets: readonly Target[]): SnapshotPlan {
  return {
    commits: targets.map(({ commit }) => commit),
    tags: targets.flatMap(({ commit, ids }) => ids.filter((id) => id !== commit)),
  };
}
