// A folder on a disk that is not mounted looks just like one that is yet to be made.
import { asFolder, type FolderPlan } from "../../transport/storage/folder.js";
import { type Store, warnUrgently } from "../shared/context.js";

const IF_UNMOUNTED = "If a disk or a share should be mounted there, it is not";

/** Has the user warned if a write makes the store's folder where it may not be meant. */
export function warnOnNewFolder(store: Store): void {
  const folder = asFolder(store.database);
  if (!folder) return;
  folder.onCreated = (plan: FolderPlan): void => {
    const doubt = describeDoubt(folder.path, plan, "was created");
    if (doubt) warnUrgently(store, `${doubt} ${IF_UNMOUNTED}, and this copy is on another disk.`);
  };
}

/** The same warning beforehand; null if there is no cause for one. */
export async function checkNewFolder(store: Store): Promise<string | null> {
  const folder = asFolder(store.database);
  const plan = await folder?.plan();
  const doubt = folder && plan && describeDoubt(folder.path, plan, "does not exist, and a push would create it");
  return doubt ? `${doubt} ${IF_UNMOUNTED}: mount it first.` : null;
}

function describeDoubt(path: string, { missingParents, isUnmounted }: FolderPlan, fate: string): string | null {
  if (missingParents.length > 0) return `${path} ${fate}, with its parent folders from ${missingParents[0]} on.`;
  return isUnmounted ? `${path} ${fate} on the system's own disk.` : null;
}
