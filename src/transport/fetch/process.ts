import type { GitConfig } from "../../git/config.js";
import { runMaintenance } from "../../git/maintenance.js";
import { formatOfId, isBranchName } from "../../git/names.js";
import { withObjectFormat } from "../../git/objects/objects.js";
import { type Ref, readCurrentBranch, readRefsByName } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";
import { UsageError } from "../../support/errors.js";
import type { TransferOptions } from "../options.js";
import { exclusionOf, RefSpec, toRefSpec } from "../refs/refspec.js";
import { isApplied, type TrackingRefUpdate, type TrackingRequest, updateTrackingRefs } from "../refs/tracking.js";
import type { TagOpt } from "../remote/config.js";
import type { OperationResult, Transfer } from "../transfer.js";
import { checkFilter, type DepthOptions } from "./connection.js";
import { Download, isTag } from "./download.js";
import { writeFetchHead } from "./fetch-head.js";
import { checkFetchSpec, type FetchItem, findRef, findStale, matchSpecs, withoutRepeats } from "./plan.js";

/** Options of `Transport.fetch`. */
export interface FetchOptions extends TransferOptions, DepthOptions {
  /**
   * Leaves objects out, as `git fetch --filter`: `blob:none`, `blob:limit=1m`, `tree:0` and so on. The repository becomes a
   * partial clone of this remote. A protocol without filters warns, and fetches everything. Default:
   * `remote.NAME.partialCloneFilter`, which `false` turns off.
   */
  readonly filter?: string | false;
  /** Deletes local refs whose source is gone. Default: `remote.NAME.prune`, then `fetch.prune`. */
  readonly prune?: boolean;
  /** Default: `remote.NAME.tagOpt`, then `AUTO_FOLLOW`. */
  readonly tagOpt?: TagOpt;
  /** Allows every update, as if each refspec began with `+`. */
  readonly force?: boolean;
  /** All local refs change, or none. */
  readonly atomic?: boolean;
  /** Stores the objects and reports what would change, but writes no ref and no `FETCH_HEAD`. */
  readonly dryRun?: boolean;
  /** For a mirror: points a bare repository's HEAD at its copy of the branch that the remote's HEAD names. */
  readonly followHead?: boolean;
  /** Allows changing a branch that is checked out. The work tree stays as it is. */
  readonly updateHeadOk?: boolean;
}

/** What a fetch did. */
export interface FetchResult extends OperationResult {
  /** The local refs that changed or could not, in order of name. */
  readonly updates: readonly TrackingRefUpdate[];
}

/** What the caller's words and git config together ask for. */
interface FetchSettings {
  readonly specs: readonly RefSpec[];
  /** Whether `specs` are the remote's own. */
  readonly configured: boolean;
  /** The remote refs that the current branch merges; null if it merges none from anywhere. */
  readonly upstream: readonly string[] | null;
  readonly prune: boolean;
  readonly tagOpt: TagOpt;
}

const ALL_TAGS = RefSpec.parse("refs/tags/*:refs/tags/*");

export async function runFetch(
  transfer: Transfer,
  given: readonly (RefSpec | string)[],
  options: FetchOptions,
): Promise<FetchResult> {
  const { transport, local } = transfer;
  if (options.followHead && local.workTree !== null) {
    throw new UsageError("INVALID_ARGUMENT", "followHead is for a bare repository. Here, use git switch.");
  }
  const filter = checkFilter(options.filter);
  const config = await local.getConfig();
  const settings = await readFetchSettings(transfer, config, given.map(toRefSpec), options);
  const { specs, tagOpt } = settings;
  const follows = tagOpt === "AUTO_FOLLOW" && specs.some((spec) => spec.destination !== null);
  const patterns = [
    ...(follows || tagOpt === "FETCH_TAGS" ? ["refs/tags/"] : []),
    ...(options.followHead ? ["HEAD"] : []),
    ...(settings.upstream ?? []),
  ];

  await using download = new Download(transfer);
  const connection = await download.connect(specs, ...patterns);
  const advertised = connection.getRefsMap();
  const { items, forMerge } = selectItems(settings, advertised);
  if (items[0]) await withObjectFormat(local, formatOfId(items[0].ref.objectId));
  const want = [...new Set(items.map(({ ref }) => ref.objectId))];
  await download.take(connection, want, [], { ...options, filter, includeTags: follows });

  const localRefs = await readRefsByName(local);
  const taken = new Set(items.map((item) => item.localName));
  const stale = settings.prune
    ? findStale(specs, advertised, localRefs).filter((ref) => !taken.has(ref.localName))
    : [];
  if (follows) {
    const isExcluded = exclusionOf(specs);
    const isNew = ({ name }: Ref): boolean => !localRefs.has(name) && !taken.has(name) && !isExcluded(name);
    // By now a filter is the remote's own, or has been warned of.
    const tagOptions = filter === false ? { filter } : {};
    const tags = await download.followTags(connection.getRefs().filter(isTag).filter(isNew), want, tagOptions);
    for (const ref of tags) items.push({ ref, localName: ref.name, force: false });
  }

  const tracked = settings.configured ? [] : trackedBy(transfer.remote.fetch, items);
  const requests = [...stale, ...[...items, ...tracked].flatMap((item) => toRequest(item, options.force))];
  const reason = `fetch ${transfer.remote.name ?? transport.uri.with({ user: null })}`;
  const updates = await updateTrackingRefs(local, localRefs, requests, { ...options, reason });
  const ok = updates.every(isApplied);
  if (!options.dryRun && (ok || !options.atomic)) {
    await writeFetchHead(local, transport.uri, items, forMerge);
    if (options.followHead) await followHead(local, advertised.get("HEAD"), items, updates);
  }
  // Maintenance leaves locked packs alone.
  await download[Symbol.asyncDispose]();
  if (download.transferred && !options.dryRun) await runMaintenance(local, config, transfer.signal);
  const [messages, peerUserAgent] = [download.getMessages(), connection.getPeerUserAgent()];
  return { ok, updates, messages, uri: transport.uri, advertisedRefs: connection.getRefs(), peerUserAgent };
}

async function readFetchSettings(
  { local, remote }: Transfer,
  config: GitConfig,
  given: readonly RefSpec[],
  options: FetchOptions,
): Promise<FetchSettings> {
  const flag = (key: string): boolean | undefined =>
    (remote.name === undefined ? undefined : config.getBoolean(`remote.${remote.name}.${key}`)) ??
    config.getBoolean(`fetch.${key}`);
  const tagOpt = options.tagOpt ?? remote.tagOpt ?? "AUTO_FOLLOW";
  if (!["AUTO_FOLLOW", "FETCH_TAGS", "NO_TAGS"].includes(tagOpt)) {
    throw new UsageError("INVALID_ARGUMENT", "tagOpt must be AUTO_FOLLOW, FETCH_TAGS or NO_TAGS.");
  }
  const prune = options.prune ?? flag("prune") ?? false;
  const configured = given.length === 0 && remote.fetch.length > 0;
  const named = configured ? remote.fetch : given.length > 0 ? given : [RefSpec.parse("HEAD")];
  const specs = [...named, ...(prune && remote.name !== undefined && flag("pruneTags") ? [ALL_TAGS] : [])];

  const branch = configured ? (await readCurrentBranch(local))?.replace("refs/heads/", "") : undefined;
  const merges = branch === undefined ? [] : config.getAll(`branch.${branch}.merge`);
  const upstream = merges.length === 0 ? null : config.get(`branch.${branch}.remote`) === remote.name ? merges : [];
  return { specs: specs.map(checkFetchSpec), configured, upstream, prune, tagOpt };
}

function selectItems(
  { specs, configured, upstream, tagOpt }: FetchSettings,
  advertised: ReadonlyMap<string, Ref>,
): { items: FetchItem[]; forMerge: Set<FetchItem> } {
  const items = withoutRepeats(matchSpecs(tagOpt === "FETCH_TAGS" ? [...specs, ALL_TAGS] : specs, advertised));
  if (!configured) return { items, forMerge: new Set(items.filter((item) => item.spec !== ALL_TAGS)) };
  if (upstream === null) {
    return { items, forMerge: new Set(items.filter(({ spec }) => spec === specs[0] && !spec?.isWildcard())) };
  }
  const forMerge = new Set<FetchItem>();
  for (const ref of upstream.flatMap((name) => findRef(name, advertised) ?? [])) {
    const known = items.find((item) => item.ref === ref);
    const item = known ?? { ref, localName: null, force: false };
    if (!known) items.push(item);
    forMerge.add(item);
  }
  return { items, forMerge };
}

/** Refs that were asked for by name also update the tracking refs that the remote's own specs give them. */
function trackedBy(configured: readonly RefSpec[], items: readonly FetchItem[]): FetchItem[] {
  const asked = new Map(items.filter(({ spec }) => spec && spec !== ALL_TAGS).map(({ ref }) => [ref.name, ref]));
  const taken = new Set(items.map((item) => item.localName));
  return matchSpecs(configured, asked, true).filter(
    ({ ref, localName }) => asked.get(ref.name) === ref && !taken.has(localName) && taken.add(localName),
  );
}

function toRequest({ ref, localName, force }: FetchItem, forceAll = false): TrackingRequest[] {
  if (localName === null) return [];
  return [{ localName, remoteName: ref.name, newObjectId: ref.objectId, force: force || forceAll }];
}

/** A remote that does not say what HEAD names, such as a bundle, gets git's guess: a branch with the same value. */
async function followHead(
  local: Repository,
  head: Ref | undefined,
  items: readonly FetchItem[],
  updates: readonly TrackingRefUpdate[],
): Promise<void> {
  const failed = new Set(updates.filter((update) => !isApplied(update)).map((update) => update.localName));
  const candidates = items
    .filter(({ ref }) => (head?.target ? ref.name === head.target : ref.objectId === head?.objectId))
    .flatMap(({ localName }) =>
      localName !== null && isBranchName(localName) && !failed.has(localName) ? [localName] : [],
    );
  const current = await readCurrentBranch(local);
  const branch = [current, "refs/heads/master"].find((name) => candidates.includes(name ?? "")) ?? candidates[0];
  if (branch && branch !== current) await local.run(["symbolic-ref", "HEAD", branch]);
}
