import { BundleWriter } from "../../../bundle/writer.js";
import type { PublicKey } from "../../../crypto/keys/public-key.js";
import { encryptTo } from "../../../crypto/messages.js";
import { compareUpdates } from "../../../git/objects/ancestry.js";
import type { Repository } from "../../../git/repository.js";
import { sleep } from "../../../support/async.js";
import { meterBytes, metered } from "../../../support/progress.js";
import { printable } from "../../../support/text.js";
import { type RemoteRefUpdate, reject } from "../../../transport/push/ref-update.js";
import { judgeAgainstRemote } from "../../../transport/push/rules.js";
import { type StoreContext, warn } from "../../shared/context.js";
import { warnOnFailure } from "../rules.js";
import { ARCHIVE_FILE, bundlePath, Catalog, type Head, PROTECTED_FILE, pathOf, warnOfSeveralHeads } from "./catalog.js";
import { withRefLock } from "./lock.js";

/** S3 tells the time of a file to the second, and FAT to two. */
const WAITS_FOR_CLOCK_MS = [1000, 1000];

interface RefWriterOptions {
  /** Where the objects come from. */
  readonly source: Repository;
  /** What git was shown. */
  readonly advertised: Catalog;
  /** Null writes plaintext. */
  readonly recipients: readonly PublicKey[] | null;
  /** awslabs' rules: lock the ref, and let a forced push delete the head that it replaces. */
  readonly oneHead: boolean;
}

/** Carries out one ref's update. A new bundle is always stored before any old one goes. */
export class RefWriter {
  readonly #context: StoreContext;
  readonly #options: RefWriterOptions;

  constructor(context: StoreContext, options: RefWriterOptions) {
    this.#context = context;
    this.#options = options;
  }

  async apply(update: RemoteRefUpdate): Promise<void> {
    const older = this.#options.advertised.olderHead(update.remoteName);
    const ref = older?.ref ?? update.remoteName;
    const work = async (): Promise<void> => {
      const now = await Catalog.read(this.#context, ref);
      const isProtected = (): boolean => now.fileOf(ref, PROTECTED_FILE) !== undefined;
      judgeAgainstRemote([update], { refs: idsByName(now), isProtected });
      if (update.status !== "NOT_ATTEMPTED") return;
      if (update.newObjectId !== null) await this.#write(update, update.newObjectId, now);
      else await this.#delete(update, older ? [older] : this.#options.advertised.headsOf(ref));
    };
    if (!this.#options.oneHead) await work();
    else if (!(await withRefLock(this.#context, ref, work)))
      reject(update, "locked by another push; try again in a minute");
  }

  async #delete(update: RemoteRefUpdate, heads: readonly Head[]): Promise<void> {
    // Oldest first, so that the ref keeps its value until it is gone.
    await this.#deleteHeads(heads.toReversed());
    update.status = "OK";
    const others = heads.slice(1).map((head) => head.objectId);
    if (others.length > 0) {
      warn(
        this.#context,
        `The older heads of ${printable(update.remoteName)} were deleted with it: ${others.join(", ")}`,
      );
    }
  }

  async #write(update: RemoteRefUpdate, objectId: string, before: Catalog): Promise<void> {
    const context = this.#context;
    const ref = update.remoteName;
    const others = before.headsOf(ref).filter((head) => head.objectId !== objectId);
    const moves = others.map((head) => ({ head, oldObjectId: head.objectId, newObjectId: objectId }));
    const { fastForward } = await compareUpdates(this.#options.source, moves);
    const isReplaced = (head: Head): boolean => this.#options.oneHead && head.objectId === update.oldObjectId;
    const obsolete = moves.filter((move) => fastForward.get(move) || isReplaced(move.head)).map(({ head }) => head);

    await this.#upload(ref, objectId);
    await warnOnFailure(context, `delete the old bundle of ${printable(ref)}`, () => this.#deleteHeads(obsolete));
    let after = await Catalog.read(context, ref);
    const isOutranked = (): boolean => others.some((head) => head.objectId === after.headsOf(ref)[0]?.objectId);
    for (const wait of WAITS_FOR_CLOCK_MS) {
      if (!isOutranked()) break;
      await sleep(wait, context.signal);
      await this.#upload(ref, objectId);
      after = await Catalog.read(context, ref);
    }
    if (isOutranked()) reject(update, "stored as an older head: another bundle has a later date; check the clocks");
    else update.status = "OK";
    warnOfSeveralHeads(context, after, ref);
    if (after.fileOf(ref, ARCHIVE_FILE))
      warn(context, `${printable(ref)}/${ARCHIVE_FILE} is not renewed by this push.`);
  }

  async #upload(ref: string, objectId: string): Promise<void> {
    const { database, signal, monitor } = this.#context;
    const { source, recipients } = this.#options;
    const writer = new BundleWriter(source);
    writer.include(ref, objectId);
    const bundle = metered(writer.stream({ signal, monitor }), meterBytes(monitor, "Sending bundle"));
    await database.writeFile(bundlePath(ref, objectId), recipients ? encryptTo(recipients, bundle) : bundle, {
      signal,
    });
  }

  async #deleteHeads(heads: readonly Head[]): Promise<void> {
    const { database, signal } = this.#context;
    for (const head of heads) await database.deleteFile(pathOf(head), { signal });
  }
}

export function idsByName(catalog: Catalog): Map<string, string> {
  return new Map(catalog.refs().map(({ name, objectId }) => [name, objectId]));
}
