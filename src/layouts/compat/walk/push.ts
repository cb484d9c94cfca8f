import { formatOfId, type ObjectFormat } from "../../../git/names.js";
import { withObjectFormat } from "../../../git/objects/objects.js";
import type { Quarantine } from "../../../git/objects/quarantine.js";
import { type Ref, readCurrentBranch } from "../../../git/refs/refs.js";
import type { Repository } from "../../../git/repository.js";
import { requireLocal } from "../../../git/repository.js";
import type { PushObjectsOptions } from "../../../transport/push/connection.js";
import { pending, type RemoteRefUpdate } from "../../../transport/push/ref-update.js";
import { chooseHead, judgeAgainstRemote } from "../../../transport/push/rules.js";
import { readText } from "../../../transport/storage/files.js";
import type { Site } from "../../shared/context.js";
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
  readonly #requireAllowed: (site: Site) => void;

  /** @param requireAllowed throws if nothing may be written */
  constructor(site: Site, refs: readonly Ref[], requireAllowed: (site: Site) => void) {
    super(
      site,
      refs.filter(({ name }) => name !== "HEAD"),
    );
    this.#head = refs.find(({ name }) => name === "HEAD");
    this.#requireAllowed = requireAllowed;
  }

  protected async store(updates: readonly RemoteRefUpdate[], options: PushObjectsOptions, site: Site): Promise<void> {
    this.#requireAllowed(site);
    refuseAtomic(site, "walk", updates, options);
    const local = requireLocal(site.local);
    await withObjectFormat(local, (await this.#readObjectFormat(site)) ?? local.objectFormat);
    const refs = new Map(this.getRefs().map(({ name, objectId }) => [name, objectId]));
    rejectUnstorableNames(updates);
    judgeAgainstRemote(updates, { refs, head: this.#head?.target });
    if (options.dryRun) for (const update of pending(updates)) update.status = "OK";
    if (pending(updates).length === 0) return;

    await this.#writeObjects(site, local, updates, [...new Set(refs.values())]);
    // Deletions go first, since in a folder a/b cannot be written while a is there.
    const isDeletion = (update: RemoteRefUpdate): boolean => update.newObjectId === null;
    await applyInTurn([...updates.filter(isDeletion), ...updates.filter((update) => !isDeletion(update))], (update) => {
      const target = this.getRef(update.remoteName)?.target;
      return isDeletion(update) ? deleteRef(site, update, target) : writeRef(site, target ?? update.remoteName, update);
    });
    const done = updates.filter((update) => update.status === "OK");
    if (done.length === 0) return;
    if (!this.#head) await initialize(site, local, done);
    await updateInfoRefs(site, local);
  }

  async #writeObjects(
    site: Site,
    local: Repository,
    updates: readonly RemoteRefUpdate[],
    tips: string[],
  ): Promise<void> {
    const download = createDownloader();
    await using source = await openPushSource(local, updates, {
      tips,
      isShared: true,
      download: (tip: string, into: Quarantine): Promise<void> => download([tip], into, site),
    });
    const include = pending(updates).flatMap((update) => update.newObjectId ?? []);
    if (include.length > 0) await writePack(site, source.repository, include, tips);
  }

  async #readObjectFormat({ database, signal }: Site): Promise<ObjectFormat | null> {
    const [ref] = this.getRefs();
    if (ref) return formatOfId(ref.objectId);
    const config = await readText(database, CONFIG_PATH, { signal });
    if (config === null) return null;
    return /^\s*objectformat\s*=\s*sha256\s*$/im.test(config) ? "sha256" : "sha1";
  }
}

/** Writes HEAD and config where they are missing. It also mends a HEAD that names no ref: JGit cannot push past one. */
function initialize(site: Site, local: Repository, done: readonly RemoteRefUpdate[]): Promise<void> {
  const { database, signal } = site;
  return warnOnFailure(site, "record the default branch", async () => {
    const branch = chooseHead(done, await readCurrentBranch(local));
    await updateFile(site, "../HEAD", async (text) => {
      if (branch === null) return null;
      const isUnset = text === null || !(await database.readAdvertisedRefs({ signal })).has("HEAD");
      return isUnset ? `ref: ${branch}\n` : null;
    });
    await updateFile(site, CONFIG_PATH, (text) => text ?? CONFIGS[local.objectFormat]);
  });
}
