// Changes one loose or packed ref, if it still has the value that git was shown.
import { type RemoteRefUpdate, rejectAsMoved } from "../../../transport/push/ref-update.js";
import { optOutCommand } from "../../../transport/remote/settings.js";
import {
  PACKED_REFS_PATH,
  parseLooseRef,
  parsePackedRefs,
  type RefValue,
  readLooseRef,
  readPackedRefs,
} from "../../../transport/storage/refs.js";
import { type Store, type StoreContext, warn } from "../../shared/context.js";
import { updateFile } from "../update-file.js";
import { isBeingDeleted, withDeletionNotice } from "./deletion-notice.js";

function idOf(value: RefValue | null | undefined): string | null {
  if (!value) return null;
  return "objectId" in value ? value.objectId : value.target;
}

/** @param name the ref itself, or what it names if it is symbolic */
export async function writeRef(context: StoreContext, name: string, update: RemoteRefUpdate): Promise<void> {
  const { database, signal } = context;
  let hasMoved = false;
  const wasConditional = await updateFile(context, `../${name}`, async (text) => {
    const value =
      text === null ? (await readPackedRefs(database, { signal })).get(name) : parseLooseRef(database, name, text);
    // The new value is there if our own write landed and its reply was lost.
    if (idOf(value) === update.newObjectId) return null;
    hasMoved = idOf(value) !== update.oldObjectId;
    return hasMoved ? null : `${update.newObjectId}\n`;
  });
  if (hasMoved || (update.oldObjectId !== null && (await wasDeletedMeanwhile(context, name)))) rejectAsMoved(update);
  else update.status = "OK";
  if (!wasConditional && !context.settings.singleWriter) {
    warn(
      context,
      `The store at ${context.uri} offers no conditional writes, so of two pushes at once to one ref, one can be lost. ` +
        `If pushes there never overlap, run: ${optOutCommand(context.remoteName, "singleWriter", true)}`,
    );
  }
}

async function wasDeletedMeanwhile(store: Store, name: string): Promise<boolean> {
  const { database, signal } = store;
  if (await isBeingDeleted(store, name)) return true;
  return !(await readLooseRef(database, name, { signal })) && !(await readPackedRefs(database, { signal })).has(name);
}

/**
 * The packed line goes first, as in git, or an older value would show in between.
 * @param target what the ref names, if it is symbolic
 */
export async function deleteRef(store: Store, update: RemoteRefUpdate, target: string | undefined): Promise<void> {
  const { database, signal } = store;
  const name = update.remoteName;
  const isOld = (value: RefValue): boolean => idOf(value) === (target ?? update.oldObjectId);
  let hasMoved = false;
  await updateFile(store, PACKED_REFS_PATH, async (text) => {
    const packed = parsePackedRefs(database, text ?? "").get(name);
    if (text === null || !packed) return null;
    hasMoved = !isOld((await readLooseRef(database, name, { signal })) ?? packed);
    return hasMoved ? null : withoutPackedRef(text, name);
  });
  await withDeletionNotice(store, name, async () => {
    const loose = await readLooseRef(database, name, { signal });
    if (hasMoved || (loose && !isOld(loose))) return rejectAsMoved(update);
    if (loose) await database.deleteFile(`../${name}`, { signal });
    update.status = "OK";
  });
  if (update.status === "OK") await database.deleteFile(`../logs/${name}`, { signal });
}

function withoutPackedRef(text: string, name: string): string {
  const entries = text.split(/^(?!\^)/m);
  return entries.filter((entry) => /^[0-9a-f]+ ([^\r\n]*)/.exec(entry)?.[1] !== name).join("");
}
