import { readdir } from "node:fs/promises";
import { join } from "node:path";
import { unlessMissing } from "../../support/errors.js";
import { splitLines } from "../../support/text.js";
import { inspectObjects } from "../objects/objects.js";
import type { Repository } from "../repository.js";

/** The refs under `refs/` at one moment. */
export interface RefSnapshot {
  /** Ids by full name. */
  readonly ids: ReadonlyMap<string, string>;
  /** The branch that HEAD names, if it has a commit. */
  readonly currentBranch: string | undefined;
}

const ROOT_REFS = ["HEAD", "FETCH_HEAD", "ORIG_HEAD", "MERGE_HEAD", "REBASE_HEAD", "CHERRY_PICK_HEAD", "REVERT_HEAD"];

export async function snapshotRefs(repository: Repository): Promise<RefSnapshot> {
  const { stdout } = await repository.run(["for-each-ref", "--format=%(objectname) %(refname) %(HEAD)"]);
  const rows = splitLines(stdout).map((line) => line.split(" "));
  return {
    ids: new Map(rows.map(([id = "", name = ""]) => [name, id])),
    currentBranch: rows.find(([, , mark]) => mark === "*")?.[1],
  };
}

/**
 * The ids of the refs outside `refs/`, by name: HEAD, its like, and the HEADs of other work trees.
 * @param alsoInspect ids for the same process to look up, in a repository that keeps its answers
 */
export async function snapshotRootRefs(
  repository: Repository,
  alsoInspect: readonly string[],
): Promise<Map<string, string | undefined>> {
  const workTrees = (await unlessMissing(readdir(join(repository.commonDir, "worktrees")))) ?? [];
  const names = [...ROOT_REFS, "main-worktree/HEAD", ...workTrees.map((name) => `worktrees/${name}/HEAD`)];
  const objects = await inspectObjects(repository, [...names, ...alsoInspect]);
  return new Map(names.map((name) => [name, objects.get(name)?.id]));
}
