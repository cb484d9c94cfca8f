import { withObjectFormat } from "../../../git/objects/objects.js";
import type { Quarantine } from "../../../git/objects/quarantine.js";
import { type Ref, readCurrentBranch } from "../../../git/refs/refs.js";
import { requireLocal } from "../../../git/repository.js";
import type { PushObjectsOptions } from "../../../transport/push/connection.js";
import { pending, type RemoteRefUpdate, reject } from "../../../transport/push/ref-update.js";
import { chooseHead, judgeAgainstRemote } from "../../../transport/push/rules.js";
import type { Store, StoreContext } from "../../shared/context.js";
import { StoredPushConnection } from "../../shared/push-connection.js";
import { openPushSource } from "../push-source.js";
import { applyInTurn, refuseAtomic, rejectUnstorableNames, rememberEncrypted, warnOnFailure } from "../rules.js";
import { updateFile } from "../update-file.js";
import { type Catalog, PROTECTED_FILE } from "./catalog.js";
import { downloadBundles } from "./download.js";
import { decideEncryption, findRecipients } from "./encryption.js";
import { idsByName, RefWriter } from "./ref-writer.js";

export class BundlesPushConnection extends StoredPushConnection {
  readonly #catalog: Catalog;
  readonly #head: string | null;

  /** @param head what awslabs' HEAD file names, if there is one */
  constructor(context: StoreContext, catalog: Catalog, head: string | null) {
    super(context, catalog.refs());
    this.#catalog = catalog;
    this.#head = head;
  }

  /** Older heads are left out, or `--mirror` and `--prune` would delete them. Naming one still does. */
  override getRefs(): Ref[] {
    return super.getRefs().filter(({ name }) => !this.#catalog.olderHead(name));
  }

  protected async store(
    updates: readonly RemoteRefUpdate[],
    options: PushObjectsOptions,
    context: StoreContext,
  ): Promise<void> {
    const catalog = this.#catalog;
    const local = requireLocal(context.local);
    await withObjectFormat(local, catalog.objectFormat ?? local.objectFormat);
    refuseAtomic(context, "bundles", updates, options);
    const looksLikeAwslabs = this.#head !== null || catalog.hasMarkers;
    const names = updates.map((update) => update.remoteName);
    const encryption = await decideEncryption(context, catalog, names, looksLikeAwslabs);
    const oneHead = !encryption.isEncrypted && (looksLikeAwslabs || catalog.heads.length === 0);
    this.#judge(updates);
    const isWrite = (update: RemoteRefUpdate): boolean => update.newObjectId !== null;
    const recipients =
      encryption.isEncrypted && pending(updates).some(isWrite) ? await findRecipients(context, encryption) : null;
    if (options.dryRun) {
      for (const update of pending(updates)) update.status = "OK";
      return;
    }

    await using source = await openPushSource(local, updates, {
      tips: catalog.heads.map((head) => head.objectId),
      isShared: false,
      download: (tip: string, into: Quarantine): Promise<void> => downloadBundles(context, catalog, [tip], into),
    });
    const writer = new RefWriter(context, { source: source.repository, advertised: catalog, recipients, oneHead });
    // Deletions go last: if a branch is being renamed and its upload fails, the old name must still hold it.
    const inOrder = [...updates.filter(isWrite), ...updates.filter((update) => !isWrite(update))];
    await applyInTurn(inOrder, (update) => writer.apply(update));

    const done = updates.filter((update) => update.status === "OK");
    if (encryption.isEncrypted && done.length > 0) await rememberEncrypted(context);
    if (oneHead && this.#head === null) await writeHead(context, chooseHead(done, await readCurrentBranch(local)));
  }

  #judge(updates: readonly RemoteRefUpdate[]): void {
    const catalog = this.#catalog;
    rejectUnstorableNames(updates);
    for (const update of pending(updates)) {
      const older = catalog.olderHead(update.remoteName);
      if (older && update.newObjectId !== null) reject(update, `it is an older head of ${older.ref}; push to that`);
    }
    judgeAgainstRemote(updates, {
      refs: idsByName(catalog),
      head: this.#head,
      isProtected: (name: string): boolean => catalog.fileOf(name, PROTECTED_FILE) !== undefined,
    });
    if (this.#head === null) keepOneBranch(catalog, pending(updates));
  }
}

/** Without a HEAD file any branch may go but the last: an emptied prefix would no longer tell its layout. */
function keepOneBranch(catalog: Catalog, updates: readonly RemoteRefUpdate[]): void {
  const deletions = new Map(updates.flatMap((update) => (update.newObjectId ? [] : [[update.remoteName, update]])));
  const survives = catalog.branches().some((name) => !deletions.has(name)) || chooseHead(updates, null) !== null;
  const last = survives ? undefined : deletions.get(catalog.guessDefaultBranch() ?? "");
  if (last) reject(last, "deletion of the last branch prohibited", "REJECTED_NODELETE");
}

async function writeHead(store: Store, branch: string | null): Promise<void> {
  if (branch === null) return;
  await warnOnFailure(store, "record the default branch", async () => {
    await updateFile(store, "../HEAD", (text) => (text === null ? branch : null));
  });
}
