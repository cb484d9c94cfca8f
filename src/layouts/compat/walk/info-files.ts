// The two files that let git clone the layout over plain HTTP. Each is made from what is stored at the moment of writing.
import { isObjectId, isTagName } from "../../../git/names.js";
import { inspectObjects } from "../../../git/objects/objects.js";
import type { Ref } from "../../../git/refs/refs.js";
import type { Repository } from "../../../git/repository.js";
import { joinLines } from "../../../support/text.js";
import { readText } from "../../../transport/storage/files.js";
import type { Store } from "../../shared/context.js";
import { warnOnFailure } from "../rules.js";
import { updateFile } from "../update-file.js";

const INFO_REFS_PATH = "../info/refs";

/** What tag objects end in, by their ids. An id always ends in the same object, however old the file is. */
function parsePeeledIds(infoRefs: string | null): Map<string, string> {
  const pairs = (infoRefs ?? "").matchAll(/^([0-9a-f]+)\t(.+)\n([0-9a-f]+)\t\2\^\{\}$/gm);
  const peeled = Array.from(pairs, ([, id = "", , peeledId = ""]): [string, string] => [id, peeledId]);
  return new Map(peeled.filter(([id, peeledId]) => isObjectId(peeledId) && peeledId.length === id.length));
}

/** A loose ref does not say what its tag points to, and git follows no tag without knowing that. */
export async function withPeeledTags({ database, signal }: Store, refs: readonly Ref[]): Promise<Ref[]> {
  const isUnknown = (ref: Ref): boolean => isTagName(ref.name) && !ref.peeledObjectId;
  const peeled = parsePeeledIds(refs.some(isUnknown) ? await readText(database, INFO_REFS_PATH, { signal }) : null);
  return refs.map((ref) => {
    const peeledObjectId = isUnknown(ref) ? peeled.get(ref.objectId) : undefined;
    return peeledObjectId ? { ...ref, peeledObjectId } : ref;
  });
}

export function updateInfoPacks(store: Store): Promise<void> {
  return warnOnFailure(store, "update objects/info/packs", async () => {
    await updateFile(store, "info/packs", async () => {
      const names = await store.database.getPackNames({ signal: store.signal });
      return joinLines(names.map((name) => `P ${name}`));
    });
  });
}

export function updateInfoRefs(store: Store, local: Repository): Promise<void> {
  const describe = async (previous: string | null): Promise<string> => {
    const all = await store.database.readAdvertisedRefs({ signal: store.signal });
    const refs = [...all.values()].filter(({ name }) => name !== "HEAD");
    const known = parsePeeledIds(previous);
    const ids = refs.map((ref) => ref.objectId);
    for (const { id, type, peeledId } of (await inspectObjects(local, ids)).values()) {
      if (type === "tag") known.set(id, peeledId);
    }
    return joinLines(
      refs.flatMap(({ name, objectId, peeledObjectId = known.get(objectId) }) => [
        `${objectId}\t${name}`,
        ...(peeledObjectId ? [`${peeledObjectId}\t${name}^{}`] : []),
      ]),
    );
  };
  return warnOnFailure(store, "update info/refs", async () => {
    await updateFile(store, INFO_REFS_PATH, describe);
  });
}
