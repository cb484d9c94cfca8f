import { isTagName } from "../../git/names.js";
import { inspectObjects, listRevisions } from "../../git/objects/objects.js";
import type { Ref } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";

/**
 * git follows every tag whose target it finds locally. So annotated tags into the wanted history should come along,
 * and an unwanted tag's target that happened to share a bundle must not.
 */
export async function sortTags(
  refs: readonly Ref[],
  local: Repository,
  view: Repository,
  want: readonly string[],
): Promise<{ following: string[]; hasUnwantedTarget: boolean }> {
  const wanted = new Set(want);
  const targetOf = (tag: Ref): string => tag.peeledObjectId ?? tag.objectId;
  const others = refs.filter((ref) => isTagName(ref.name) && !wanted.has(ref.objectId));
  const had = await inspectObjects(local, others.map(targetOf));
  const absent = others.filter((tag) => !had.has(targetOf(tag)));
  const objects = await inspectObjects(view, absent.map(targetOf));
  const arrived = absent.filter((tag) => objects.has(targetOf(tag)));
  if (arrived.length === 0) return { following: [], hasUnwantedTarget: false };

  // A remote that does not peel its tags leaves that to us, now that they have arrived.
  const peeledOf = (tag: Ref): string => objects.get(targetOf(tag))?.peeledId ?? "";
  const commitsOnly = [...objects.values()].every(({ peeledType }) => peeledType === "commit");
  const flags = [...(commitsOnly ? [] : ["--objects", "--no-object-names"]), "--not", "--all"];
  const reached = new Set(await listRevisions(view, flags, want));
  const old = await inspectObjects(local, arrived.filter((tag) => peeledOf(tag) !== targetOf(tag)).map(peeledOf));
  const following = arrived.filter((tag) => reached.has(peeledOf(tag)) || old.has(peeledOf(tag)));
  return {
    following: following.filter((tag) => tag.objectId !== peeledOf(tag)).map((tag) => tag.objectId),
    hasUnwantedTarget: following.length < arrived.length,
  };
}
