import { formatOfId, type ObjectFormat } from "../../../git/names.js";
import { withObjectFormat } from "../../../git/objects/objects.js";
import type { Quarantine } from "../../../git/objects/quarantine.js";
import { type Ref, readCurrentBranch } from "../../../git/refs/refs.js";
import { type Repository, requireLocal } from "../../../git/repository.js";
import type { PushObjectsOptions } from "../../../transport/push/connection.js";
import { pending, type RemoteRefUpdate } from "../../../transport/push/ref-update.js";
import { chooseHead, judgeAgainstRemote } from "../../../transport/push/rules.js";
import { readText } from "../../../transport/storage/files.js";
import type { Store, StoreContext } from "../../shared/context.js";
import { StoredPushConnection } from "../../shared/push-connection.js";
import { openPushSource } from "../push-source.js";
import { applyInTurn, refuseAtomic, rejectUnstorableNames, warnOnFailure } from "../rules.js";
import { updateFile } from "../update-file.js";
import { updateInfoRefs } from "./info-files.js";
import { writePack } from "./pack-writer.js";
import { deleteRef, writeRef } from "./ref-writer.js";
import { createDownloader } from "./walker.js";

const CONFIG_PATH = "../config";
const CONFIGS: Record<ObjectFormat, string> = {
  sha1: "[core]\n\trepositoryformatversion = 0\n",
  sha256: "[core]\n\trepositoryformatversion = 1\n[extensions]\n\tobjectformat = sha256\n",
};

/** Writes in JGit's order, so that a reader never meets a ref before its objects. */
export class WalkPushConnection extends StoredPushConnection {
  readonly #head: Ref | undefined;
  readonly #requireAllowed: (context: StoreContext) => void;

  /** @param requireAllowed throws if nothing may be written */
  constructor(context: StoreContext, refs: readonly Ref[], requireAllowed: (context: StoreContext) => void) {
    super(
      context,
      refs.filter(({ name }) => name !== "HEAD"),
    );
    this.#head = refs.find(({ name }) => name === "HEAD");
    this.#requireAllowed = requireAllowed;
  }

  protected async store(
    updates: readonly RemoteRefUpdate[],
    options: PushObjectsOptions,
    context: StoreContext,
  ): Promise<void> {
    this.#requireAllowed(context);
    refuseAtomic(context, "walk", updates, options);
    const local = requireLocal(context.local);
    await withObjectFormat(local, (await this.#readObjectFormat(context)) ?? local.objectFormat);
    const refs = new Map(this.getRefs().map(({ name, objectId }) => [name, objectId]));
    rejectUnstorableNames(updates);
    judgeAgainstRemote(updates, { refs, head: this.#head?.target });
    if (options.dryRun) for (const update of pending(updates)) update.status = "OK";
    if (pending(updates).length === 0) return;

    await this.#writeObjects(context, local, updates, [...new Set(refs.values())]);
    // Deletions go first, since in a folder a/b cannot be written while a is there.
    const isDeletion = (update: RemoteRefUpdate): boolean => update.newObjectId === null;
    await applyInTurn([...updates.filter(isDeletion), ...updates.filter((update) => !isDeletion(update))], (update) => {
      const target = this.getRef(update.remoteName)?.target;
      return isDeletion(update)
        ? deleteRef(context, update, target)
        : writeRef(context, target ?? update.remoteName, update);
    });
    const done = updates.filter((update) => update.status === "OK");
    if (done.length === 0) return;
    if (!this.#head) await initialize(context, local, done);
    await updateInfoRefs(context, local);
  }

  async #writeObjects(
    context: StoreContext,
    local: Repository,
    updates: readonly RemoteRefUpdate[],
    tips: string[],
  ): Promise<void> {
    const download = createDownloader();
    await using source = await openPushSource(local, updates, {
      tips,
      isShared: true,
      download: (tip: string, into: Quarantine): Promise<void> => download([tip], into, context),
    });
    const include = pending(updates).flatMap((update) => update.newObjectId ?? []);
    if (include.length > 0) await writePack(context, source.repository, include, tips);
  }

  async #readObjectFormat({ database, signal }: StoreContext): Promise<ObjectFormat | null> {
    const [ref] = this.getRefs();
    if (ref) return formatOfId(ref.objectId);
    const config = await readText(database, CONFIG_PATH, { signal });
    if (config === null) return null;
    return /^\s*objectformat\s*=\s*sha256\s*$/im.test(config) ? "sha256" : "sha1";
  }
}

/** Writes HEAD and config where they are missing. It also mends a HEAD that names no ref: JGit cannot push past one. */
function initialize(store: Store, local: Repository, done: readonly RemoteRefUpdate[]): Promise<void> {
  const { database, signal } = store;
  return warnOnFailure(store, "record the default branch", async () => {
    const branch = chooseHead(done, await readCurrentBranch(local));
    await updateFile(store, "../HEAD", async (text) => {
      if (branch === null) return null;
      const isUnset = text === null || !(await database.readAdvertisedRefs({ signal })).has("HEAD");
      return isUnset ? `ref: ${branch}\n` : null;
    });
    await updateFile(store, CONFIG_PATH, (text) => text ?? CONFIGS[local.objectFormat]);
  });
}
