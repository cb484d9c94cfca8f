// The work of a fetch from any layout: download into a quarantine, then keep what a git server would have sent.
import type { ObjectFormat } from "../../git/names.js";
import { fsckOptions } from "../../git/objects/fsck-settings.js";
import {
  hasNoObjects,
  inspectObjects,
  LOCAL_ONLY,
  listMissingObjects,
  withObjectFormat,
} from "../../git/objects/objects.js";
import type { IndexOptions } from "../../git/objects/packs.js";
import { hasPromisedObjects, isPromisor } from "../../git/objects/partial-clone.js";
import { Quarantine, type QuarantineOptions } from "../../git/objects/quarantine.js";
import { type Repository, requireLocal } from "../../git/repository.js";
import type { Deepening } from "../../git/shallow/boundary.js";
import { readShallow, writeShallow } from "../../git/shallow/shallow-file.js";
import { createTemporaryGitDir } from "../../git/temporary/git-dir.js";
import { quoteConfig } from "../../git/temporary/git-dir-files.js";
import { hasCode } from "../../support/errors.js";
import { relayGitProgress } from "../../support/progress.js";
import type { Connection } from "../../transport/connection.js";
import type { FetchObjectsOptions } from "../../transport/fetch/connection.js";
import { type StoreContext, warn } from "./context.js";
import { sortTags } from "./follow-tags.js";
import { deepeningOf, isDepthOne, planShallowFetch, selectObjects } from "./select-objects.js";

/** The layout's side of a fetch. */
interface FetchSource {
  readonly connection: Connection;
  readonly objectFormat: ObjectFormat;
  /** Whether `download` adds only packs, each after all that it builds on. */
  readonly addsPacksInOrder: boolean;
  download(want: readonly string[], into: Quarantine, treesOnly: boolean): Promise<void>;
  /** Moves a quarantine's packs into the repository. */
  keep(from: Quarantine): Promise<void>;
}

interface Request {
  readonly context: StoreContext;
  readonly source: FetchSource;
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

interface Outcome {
  /** Whether all that was wanted is known to be whole. */
  readonly testedConnectivity: boolean;
}

export async function fetchFromStore(
  context: StoreContext,
  want: readonly string[],
  options: FetchObjectsOptions,
  source: FetchSource,
): Promise<Outcome> {
  const { signal } = context;
  const local = (await withObjectFormat(requireLocal(context.local), source.objectFormat)).with({ signal });
  const request: Request = {
    context,
    source,
    local,
    want,
    deepening: deepeningOf(options, source.connection),
    includeTags: options.includeTags === true,
    refetch: options.refetch === true,
    isPromisor: isPromisor(context.config, context.remoteName),
    checks: await fsckOptions(local, context.config, (text) => warn(context, text)),
  };
  if (request.refetch) return fetchDistrustingRefs(request);
  if (request.isPromisor && (await hasPromisedObjects(local)))
    return fetchDistrustingRefs({ ...request, missing: await listMissingObjects(local, ["--all"]) });
  return fetchChecked(request).catch(async (error: unknown) => {
    if (!hasCode(error, "REMOTE_REF_NOT_FOUND", "GIT_FAILED")) throw error;
    // The repository may have lost an object that is asked for by id, or that a bundle builds on.
    const missing = await listMissingObjects(local, ["--all"]).catch(() => []);
    if (missing.length === 0) throw error;
    return fetchDistrustingRefs({ ...request, missing });
  });
}

/** Works in a temporary git directory that has no refs and is no partial clone: git takes nothing for granted there, nor asks a server. */
async function fetchDistrustingRefs(request: Request): Promise<Outcome> {
  const { context, local } = request;
  const shared = context.config.get("core.sharedRepository");
  await using gitDir = await createTemporaryGitDir(local, {
    ownConfig: true,
    shallow: await readShallow(local),
    settings: shared ? [`[core]\nsharedRepository = ${quoteConfig(shared)}`] : [],
  });
  return await fetchChecked({ ...request, local: local.with({ env: gitDir.env }) });
}

/** Decides when git checks the objects, and how closely. */
async function fetchChecked(request: Request): Promise<Outcome> {
  const { context, source, local, want, deepening, checks } = request;
  const isFirstFetch = source.addsPacksInOrder && (await hasNoObjects(local));
  // Only in a first fetch can a false index hide no object that the user had.
  const { trustIndex, snapshots } = context.settings;
  const trustsIndex = trustIndex === true && snapshots !== false && isFirstFetch && !checks.flags;
  // git's checks would miss the parents of a snapshot's commits, until history is cut.
  if (source.addsPacksInOrder && isDepthOne(deepening)) {
    await receive(request, { onArrival: { trustsIndex }, afterSelection: checks });
    return { testedConnectivity: false };
  }
  // In a repository that starts empty, sound links in every pack prove every object whole, at far less cost than a walk.
  const checkLinks = isFirstFetch && !deepening;
  try {
    await receive(request, { onArrival: { ...checks, checkLinks, trustsIndex } });
    return { testedConnectivity: checkLinks && (await inspectObjects(local, want)).size === want.length };
  } catch (error) {
    if (!hasCode(error, "GIT_FAILED") || !(checkLinks || checks.flags || trustsIndex)) throw error;
    // What git refused may only share a pack with what is wanted, as the commits of a deleted branch do.
    context.monitor?.detail?.("git refused a pack; downloading again, to check only the wanted objects");
    await receive(request, { afterSelection: checks }).catch((again: unknown) => {
      throw hasCode(again, "GIT_FAILED") ? error : again;
    });
    return { testedConnectivity: false };
  }
}

async function receive(
  request: Request,
  checks: { onArrival?: QuarantineOptions; afterSelection?: IndexOptions },
): Promise<void> {
  const { context, source, local, want, deepening } = request;
  const shallow = await readShallow(local);
  // A lazy fetch from in here would start this helper again, and might never end.
  await using quarantine = await Quarantine.create(request.isPromisor ? local.with({ env: LOCAL_ONLY }) : local, {
    ...checks.onArrival,
    unshallow: deepening !== null,
    empty: request.refetch,
    onProgress: relayGitProgress(context.monitor),
  });
  const download = (ids: readonly string[]): Promise<void> => source.download(ids, quarantine, isDepthOne(deepening));
  await download([...want, ...(deepening?.exclude ?? [])]);

  const refs = source.connection.getRefs();
  const tips = refs.map((ref) => ref.objectId);
  const plan = await planShallowFetch(quarantine, want, shallow, deepening, { tips, download });
  const { following, hasUnwantedTarget } = await sortTags(refs, local, plan.view, plan.want);
  const extra = [...(request.includeTags ? following : []), ...(await quarantine.findPresent(request.missing ?? []))];
  if (extra.length > 0) await download(extra);

  if (hasUnwantedTarget || deepening || shallow.size > 0 || checks.afterSelection) {
    const options = { ...checks.afterSelection, deepening };
    await using selected = await selectObjects(local, plan.view, [...plan.want, ...extra], options);
    const keep = (): Promise<void> => source.keep(selected);
    await (deepening ? writeShallow(local, { from: shallow, to: plan.shallow }, keep) : keep());
  } else await source.keep(quarantine);
}
