import { isTagName, type ObjectFormat } from "../../git/names.js";
import { fsckOptions } from "../../git/objects/fsck-settings.js";
import {
  hasNoObjects,
  inspectObjects,
  LOCAL_ONLY,
  listMissingObjects,
  listRevisions,
  withObjectFormat,
} from "../../git/objects/objects.js";
import type { IndexOptions } from "../../git/objects/packs.js";
import { hasPromisedObjects, isPromisor } from "../../git/objects/partial-clone.js";
import { Quarantine } from "../../git/objects/quarantine.js";
import type { Ref } from "../../git/refs/refs.js";
import { type Repository, requireLocal } from "../../git/repository.js";
import type { Deepening } from "../../git/shallow/boundary.js";
import { readShallow, writeShallow } from "../../git/shallow/shallow-file.js";
import { createTemporaryGitDir } from "../../git/temporary/git-dir.js";
import { quoteConfig } from "../../git/temporary/git-dir-files.js";
import { hasCode } from "../../support/errors.js";
import { relayGitProgress } from "../../support/progress.js";
import { joinLines } from "../../support/text.js";
import { FetchConnection, type FetchObjectsOptions } from "../../transport/fetch/connection.js";
import { during, type StoreContext, warn } from "./context.js";
import { deepeningOf, planShallowFetch, selectObjects } from "./select-objects.js";

interface Request {
  readonly context: StoreContext;
  readonly local: Repository;
  readonly want: readonly string[];
  readonly deepening: Deepening | null;
  readonly includeTags: boolean;
  readonly refetch: boolean;
  /** Whether a partial clone's lazy fetches go to this remote. */
  readonly isPromisor: boolean;
  readonly checks: IndexOptions;
  /** Objects that the repository lacks. They are kept if they come along, or each would cost a download of its own. */
  readonly missing?: readonly string[];
}

/**
 * What fetching from any layout has in common. A store hands over whole bundles or packs, so they go to a quarantine;
 * the repository then gets what a git server would have sent: the tags that follow, and history cut where asked.
 */
export abstract class StoredFetchConnection extends FetchConnection {
  /** @internal */
  readonly storedObjectFormat: ObjectFormat;
  readonly #context: StoreContext;
  #includedTags = false;
  #testedConnectivity = false;
  /** Whether {@link download} adds only packs, each after all that it builds on. */
  protected readonly addsPacksInOrder: boolean = false;

  constructor(context: StoreContext, objectFormat: ObjectFormat, refs: Iterable<Ref>) {
    super(refs);
    this.#context = context;
    this.storedObjectFormat = objectFormat;
  }

  override getMessages(): string {
    return joinLines(this.#context.warnings);
  }

  override didFetchIncludeTags(): boolean {
    return this.#includedTags;
  }

  override didFetchTestConnectivity(): boolean {
    return this.#testedConnectivity;
  }

  /** Adds to the quarantine whatever makes `want` whole there. More is fine. It may be called again for more ids. */
  protected abstract download(want: readonly string[], into: Quarantine, context: StoreContext): Promise<void>;

  protected async fetchObjects(
    want: readonly string[],
    _have: readonly string[],
    options: FetchObjectsOptions,
  ): Promise<void> {
    const context = during(this.#context, options);
    const local = (await withObjectFormat(requireLocal(context.local), this.storedObjectFormat)).with({
      signal: context.signal,
    });
    const request: Request = {
      context,
      local,
      want,
      deepening: deepeningOf(options, this),
      includeTags: options.includeTags === true,
      refetch: options.refetch === true,
      isPromisor: isPromisor(context.config, context.remoteName),
      checks: await fsckOptions(local, context.config, (text) => warn(context, text)),
    };
    if (request.refetch) await this.#fetchDistrustingRefs(request);
    else if (request.isPromisor && (await hasPromisedObjects(local)))
      await this.#fetchDistrustingRefs({ ...request, missing: await listMissingObjects(local) });
    else {
      await this.#fetch(request).catch(async (error: unknown) => {
        if (!hasCode(error, "REMOTE_REF_NOT_FOUND", "GIT_FAILED")) throw error;
        // The repository may have lost an object that is asked for by id, or that a bundle builds on.
        const missing = await listMissingObjects(local).catch(() => []);
        if (missing.length === 0) throw error;
        await this.#fetchDistrustingRefs({ ...request, missing });
      });
    }
    this.#includedTags = request.includeTags;
  }

  /** Works in a temporary git directory that has no refs and is no partial clone: git takes nothing for granted there, nor asks a server. */
  async #fetchDistrustingRefs(request: Request): Promise<void> {
    const { context, local } = request;
    const shared = context.config.get("core.sharedRepository");
    await using gitDir = await createTemporaryGitDir(local, {
      ownConfig: true,
      shallow: await readShallow(local),
      settings: shared ? [`[core]\nsharedRepository = ${quoteConfig(shared)}`] : [],
    });
    await this.#fetch({ ...request, local: local.with({ env: gitDir.env }) });
  }

  async #fetch(request: Request): Promise<void> {
    const { context, local, want, deepening, checks } = request;
    // In a repository that starts empty, sound links in every pack prove every object whole, at far less cost than a walk.
    const checkLinks = this.addsPacksInOrder && !deepening && (await hasNoObjects(local));
    try {
      await this.#receive(request, { onArrival: { ...checks, checkLinks } });
      this.#testedConnectivity = checkLinks && (await inspectObjects(local, want)).size === want.length;
    } catch (error) {
      if (!hasCode(error, "GIT_FAILED") || !(checkLinks || checks.flags)) throw error;
      // What git refused may only share a pack with what is wanted, as the commits of a deleted branch do.
      context.monitor?.detail?.("git refused a pack; downloading again, to check only the wanted objects");
      await this.#receive(request, { afterSelection: checks }).catch((again: unknown) => {
        throw hasCode(again, "GIT_FAILED") ? error : again;
      });
    }
  }

  async #receive(request: Request, checks: { onArrival?: IndexOptions; afterSelection?: IndexOptions }): Promise<void> {
    const { context, local, want, deepening } = request;
    const shallow = await readShallow(local);
    // A lazy fetch from in here would start this helper again, and might never end.
    await using quarantine = await Quarantine.create(request.isPromisor ? local.with({ env: LOCAL_ONLY }) : local, {
      ...checks.onArrival,
      unshallow: deepening !== null,
      empty: request.refetch,
      onProgress: relayGitProgress(context.monitor),
    });
    const download = (ids: readonly string[]): Promise<void> => this.download(ids, quarantine, context);
    await download([...want, ...(deepening?.exclude ?? [])]);

    const tips = this.getRefs().map((ref) => ref.objectId);
    const plan = await planShallowFetch(quarantine, want, shallow, deepening, { tips, download });
    const { following, hasUnwantedTarget } = await this.#sortTags(local, plan.view, plan.want);
    const extra = [...(request.includeTags ? following : []), ...(await quarantine.findPresent(request.missing ?? []))];
    if (extra.length > 0) await download(extra);

    const keep = async (from: Quarantine): Promise<void> =>
      this.addPackLocks(await from.promote(this.getPackLockMessage()));
    if (hasUnwantedTarget || deepening || shallow.size > 0 || checks.afterSelection) {
      const options = { ...checks.afterSelection, trustRefs: deepening === null };
      await using selected = await selectObjects(local, plan.view, [...plan.want, ...extra], options);
      await (deepening
        ? writeShallow(local, { from: shallow, to: plan.shallow }, () => keep(selected))
        : keep(selected));
    } else await keep(quarantine);
  }

  /**
   * git follows every tag whose target it finds locally. So annotated tags into the wanted history should come along,
   * and an unwanted tag's target that happened to share a bundle must not.
   */
  async #sortTags(
    local: Repository,
    view: Repository,
    want: readonly string[],
  ): Promise<{ following: string[]; hasUnwantedTarget: boolean }> {
    const wanted = new Set(want);
    const targetOf = (tag: Ref): string => tag.peeledObjectId ?? tag.objectId;
    const others = this.getRefs().filter((ref) => isTagName(ref.name) && !wanted.has(ref.objectId));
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
}
