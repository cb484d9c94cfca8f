// Commits with their whole trees and none of their history: what a fetch of depth 1 consists of.
import { joinLines } from "../../support/text.js";
import type { Repository } from "../repository.js";
import { inspectObjects, LOCAL_ONLY, listRevisions } from "./objects.js";
import { packObjects } from "./packs.js";

/** The commit that each of `ids` is or leads to, newest first. Other ids, and absent ones, are left out. */
export async function findCommits(repository: Repository, ids: Iterable<string>): Promise<Map<string, string>> {
  const objects = [...(await inspectObjects(repository, ids)).values()].filter((one) => one.peeledType === "commit");
  const commits = objects.map(({ peeledId }) => peeledId);
  const byDate = commits.length > 1 ? await listRevisions(repository, ["--no-walk=sorted"], commits) : commits;
  const ranks = new Map(byDate.map((id, rank) => [id, rank]));
  objects.sort((left, right) => (ranks.get(left.peeledId) ?? 0) - (ranks.get(right.peeledId) ?? 0));
  return new Map(objects.map(({ id, peeledId }) => [id, peeledId]));
}

/** The bytes that a commit's tree takes on this disk, less what another's has too. An absent commit takes none. */
export async function measureTree(repository: Repository, commit: string, except?: string): Promise<number> {
  const flags = ["--ignore-missing", "--objects", "--disk-usage"];
  // The flags must come before git reads its input.
  const input = joinLines([`${commit}^{tree}`, ...(except ? [`^${except}^{tree}`] : [])]);
  return Number((await repository.run(["rev-list", ...flags, "--stdin"], { input, env: LOCAL_ONLY })).stdout);
}

/** The bytes that all the repository's own objects take on this disk. */
export async function measureObjects(repository: Repository): Promise<number> {
  const { stdout } = await repository.run(["count-objects", "-v"]);
  return [...stdout.matchAll(/^size(?:-pack)?: (\d+)$/gm)].reduce((sum, [, kib]) => sum + 1024 * Number(kib), 0);
}

/**
 * A pack of some commits, with their trees, and of tags that lead to them.
 * @param basis a commit whose tree the reader has; the pack is thin against it
 */
export function packTrees(
  repository: Repository,
  { commits, tags, basis }: { commits: readonly string[]; tags: readonly string[]; basis?: string },
): AsyncIterable<Buffer> {
  const exclude = basis ? [basis] : [];
  return packObjects(repository.with({ env: LOCAL_ONLY }), {
    include: [...commits, ...tags],
    exclude,
    shallow: [...commits, ...exclude],
    thin: exclude.length > 0,
  });
}

/** Whether each of `ids` is here, with all that it reaches but the parents of commits. */
export async function hasTrees(repository: Repository, ids: Iterable<string>): Promise<boolean> {
  const args = ["rev-list", "--objects", "--quiet", "--no-walk", "--stdin"];
  return (await repository.run(args, { input: joinLines(ids), env: LOCAL_ONLY, accept: [1, 128] })).code === 0;
}
