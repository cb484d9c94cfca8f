// Reading the caches. Whatever is wrong with one, the bundles still give everything.
import { collect } from "../../../../support/bytes.js";
import { hasCode, messageOf, rethrowIfAborted } from "../../../../support/errors.js";
import { formatBytes } from "../../../../support/text.js";
import { remoteLabel, type Store, warn } from "../../../shared/context.js";
import type { SnapshotSink } from "../../history.js";
import { type StoredBundle, type StoredFile, sizeOf, snapshotsOf } from "../../manifest/manifest.js";
import { downloadFiles, readFile } from "../parts.js";
import { CHEAP_FACTOR } from "./costs.js";
import { isBase, type TreeFile, type TreePlan, TreePlanner } from "./tree-planner.js";

/** Gives `sink` the trees of `want`, with little of their history. False if it takes whole bundles after all. */
export async function downloadTrees(
  store: Store,
  bundles: readonly StoredBundle[],
  want: readonly string[],
  sink: SnapshotSink,
): Promise<boolean> {
  const prerequisites = [...bundles, ...snapshotsOf(bundles)].flatMap((file) => file.prerequisites);
  const plan = planDownload(bundles, want, await sink.findPresent([...want, ...prerequisites]));
  if (!plan) return false;
  const snapshots = plan.filter(({ kind }) => kind === "snapshot").length;
  store.monitor?.detail?.(
    `Downloading ${formatBytes(sizeOf(plan))}; snapshots: ${snapshots}, bundles: ${plan.length - snapshots} of ${bundles.length}`,
  );
  let current: TreeFile | undefined;
  const unpack = (content: AsyncIterable<Uint8Array>, file: TreeFile): Promise<void> => {
    current = file;
    return unpackTrees(sink, content, file);
  };
  try {
    await downloadFiles(store, plan, unpack, snapshots > 0 ? { task: "Receiving snapshots" } : {});
  } catch (error) {
    if (current?.kind === "snapshot") passOver(store, "snapshot", error);
    else if (!hasCode(error, "GIT_FAILED", "PART_MISSING")) throw error;
    return false;
  }
  return sink.hasTrees(want);
}

export async function unpackTrees(
  sink: SnapshotSink,
  content: AsyncIterable<Uint8Array>,
  file: TreeFile,
): Promise<void> {
  if (file.kind === "snapshot") return sink.addPack(content);
  await sink.unpack(content);
  sink.unpacked?.add(file.id);
}

function planDownload(
  bundles: readonly StoredBundle[],
  want: readonly string[],
  present: ReadonlySet<string>,
): TreePlan | null {
  const planner = new TreePlanner(bundles, present);
  const listed = want.filter((id) => present.has(id) || planner.isListed(id));
  const plan = planner.plan(listed);
  if (!plan || listed.length === want.length) return plan;
  // A commit from the middle of a push is in no list. It is most likely in one of the latest bundles.
  const bases = snapshotsOf(bundles).filter(isBase);
  const maxBytes = CHEAP_FACTOR * Math.max(0, ...bases.map((base) => sizeOf([base])));
  let search = plan;
  for (const bundle of bundles.toReversed()) {
    const wider = [...new Set([...search, ...(planner.planEndingWith(bundle) ?? [])])];
    if (sizeOf(wider) <= maxBytes) search = wider;
  }
  return search.length > plan.length ? search : null;
}

/** Undefined if it cannot be read. */
export async function downloadPackIndex(store: Store, file: StoredFile): Promise<Buffer | undefined> {
  store.monitor?.detail?.(`Downloading the pack index, ${formatBytes(sizeOf([file]))}`);
  return collect(readFile(store, file)).catch((error: unknown) => passOver(store, "pack index", error));
}

function passOver(store: Store, what: string, error: unknown): undefined {
  rethrowIfAborted(error, store.signal);
  // gc may have deleted the file just now. And git's complaint may be about this machine, or this repository.
  if (hasCode(error, "PART_MISSING")) store.monitor?.detail?.(`A ${what} is missing; doing without it`);
  else if (hasCode(error, "GIT_FAILED")) store.monitor?.detail?.(`Doing without a ${what}: ${messageOf(error)}`);
  else if (hasCode(error, "PART_DAMAGED")) {
    const remedy = `To replace it, run: git packhorse gc ${remoteLabel(store)}`;
    warn(store, `A ${what} at ${store.uri} is damaged. That only makes this fetch slower. ${remedy}`);
  } else warn(store, `A ${what} cannot be read, which makes this fetch slower. ${messageOf(error)}`);
}
