import { BundleFetchConnection } from "../../bundle/connection.js";
import { BundleWriter } from "../../bundle/writer.js";
import { findDescendants } from "../../git/objects/ancestry.js";
import type { ObjectInfo } from "../../git/objects/object-info.js";
import { inspectObjects, listRevisions, readCommitGraph } from "../../git/objects/objects.js";
import { Quarantine } from "../../git/objects/quarantine.js";
import { findCommits, hasTrees, measureObjects, measureTree, packTrees } from "../../git/objects/trees.js";
import { readCurrentBranch } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";
import { readShallow } from "../../git/shallow/shallow-file.js";
import { type Spool, spool } from "../../git/temporary/spool.js";
import { findPointers } from "../../lfs/find-pointers.js";
import type { LfsPointer } from "../../lfs/pointers.js";
import type { ByteSource } from "../../support/bytes.js";
import { GitError } from "../../support/errors.js";
import type { ProgressMonitor } from "../../support/progress.js";
import type {
  BundlePlan,
  BundleSource,
  History,
  Scratch,
  SnapshotPlan,
  SnapshotSink,
  SnapshotSource,
  SpoolOptions,
} from "./history.js";

export async function gitHistory(local: Repository, monitor?: ProgressMonitor): Promise<History> {
  const shallow = await readShallow(local);
  return {
    ...bundleSource(local, shallow, monitor),
    ...snapshotSource(local),
    objectFormat: local.objectFormat,
    currentBranch: (): Promise<string | null> => readCurrentBranch(local),
    findDescendants: (commits: readonly string[], tips: readonly string[]): Promise<Map<string, Set<string>>> =>
      findDescendants(local, commits, tips),
    async withScratch<T>(work: (scratch: Scratch) => Promise<T>): Promise<T> {
      await using quarantine = await Quarantine.create(local, { unshallow: shallow.size > 0 });
      return await work({
        ...bundleSource(quarantine.repository, new Set(), monitor),
        ...snapshotSource(quarantine.repository),
        measureObjects: async (): Promise<number> =>
          (await measureObjects(local)) + (await measureObjects(quarantine.repository)),
        ...bundleSink(quarantine),
        readPackIndexes: (): Promise<Buffer[]> => quarantine.readPackIndexes(),
        async filterReachable(commits: Iterable<string>, from: Iterable<string>): Promise<string[]> {
          const reached = new Set(await listRevisions(quarantine.repository, [], from));
          return [...commits].filter((id) => reached.has(id));
        },
      });
    },
  };
}

const unpackedInto = new WeakMap<Quarantine, Set<string>>();

export function bundleSink(quarantine: Quarantine): SnapshotSink {
  const unpacked = unpackedInto.get(quarantine) ?? new Set();
  unpackedInto.set(quarantine, unpacked);
  return {
    unpacked,
    findPresent: (ids: Iterable<string>): Promise<Set<string>> => quarantine.findPresent(ids),
    isWhole: (ids: Iterable<string>): Promise<boolean> => quarantine.isWhole(ids),
    isShallow: (): Promise<boolean> => quarantine.isShallow(),
    trustsIndex: quarantine.trustsIndex,
    addPack: (pack: ByteSource): Promise<void> => quarantine.addPack(pack),
    hasTrees: (ids: Iterable<string>): Promise<boolean> => hasTrees(quarantine.repository, ids),
    async unpack(bundle: ByteSource, index?: Buffer): Promise<void> {
      await using connection = await BundleFetchConnection.open(quarantine.repository, bundle);
      await connection.unpackInto(quarantine, index);
    },
  };
}

function bundleSource(repository: Repository, shallow: ReadonlySet<string>, monitor?: ProgressMonitor): BundleSource {
  return {
    plan: (tips: ReadonlyMap<string, string>, held: ReadonlySet<string>): Promise<BundlePlan> =>
      planBundle(repository, shallow, tips, held),
    pack(plan: BundlePlan, signal?: AbortSignal): AsyncIterable<Uint8Array> {
      const writer = new BundleWriter(repository);
      for (const [name, id] of plan.tips) writer.include(name, id);
      for (const id of plan.prerequisites) writer.assume(id);
      return writer.stream({ monitor, signal });
    },
    findLfsPointers: (include: Iterable<string>, exclude: Iterable<string>): Promise<LfsPointer[]> =>
      findPointers(repository, include, exclude),
  };
}

function snapshotSource(repository: Repository): SnapshotSource {
  return {
    findCommits: (ids: Iterable<string>): Promise<Map<string, string>> => findCommits(repository, ids),
    measureTree: (commit: string, except?: string): Promise<number> => measureTree(repository, commit, except),
    measureObjects: (): Promise<number> => measureObjects(repository),
    packSnapshot: (plan: SnapshotPlan, { maxBytes, signal }: SpoolOptions = {}): Promise<Spool | null> =>
      spool(repository, packTrees(repository.with({ signal }), plan), maxBytes),
  };
}

async function planBundle(
  repository: Repository,
  shallow: ReadonlySet<string>,
  asked: ReadonlyMap<string, string>,
  held: ReadonlySet<string>,
): Promise<BundlePlan> {
  const fresh = [...asked].filter(([, id]) => !held.has(id));
  const direct = [...asked.values()].filter((id) => held.has(id));
  if (fresh.length === 0 || (held.size === 0 && shallow.size === 0)) {
    return { tips: new Map(fresh), prerequisites: [], basis: direct, holes: [], cutTips: [] };
  }
  const objects = await inspectObjects(repository, [...fresh.map(([, id]) => id), ...held]);
  const objectOf = (id: string): ObjectInfo => {
    const object = objects.get(id);
    if (object) return object;
    throw new GitError("GIT_FAILED", `The object ${id} is missing from the local repository. Check it with: git fsck`);
  };
  const leadsToCommit = (id: string): boolean => objects.get(id)?.peeledType === "commit";
  const excluded = [...held].filter(leadsToCommit);
  const tipCommits = new Set(
    fresh
      .map(([, id]) => id)
      .filter(leadsToCommit)
      .map((id) => objectOf(id).peeledId),
  );
  const graph = await readCommitGraph(repository, tipCommits, excluded);

  const tips = fresh.filter(([, id]) => objectOf(id).type !== "commit" || graph.has(id));
  const taggedCommits = tips.filter(([, id]) => leadsToCommit(id)).map(([, id]) => objectOf(id).peeledId);
  const prerequisites = new Set([...[...graph.values()].flat(), ...taggedCommits].filter((id) => !graph.has(id)));
  const cut = new Set<string>();
  if (shallow.size > 0) {
    for (const [id, parents] of [...graph].reverse())
      if (shallow.has(id) || parents.some((parent) => cut.has(parent))) cut.add(id);
  }
  return {
    tips: new Map(tips),
    prerequisites: [...prerequisites],
    basis: [...direct, ...excluded],
    holes: [...shallow].filter((id) => graph.has(id)),
    cutTips: tips.filter(([, id]) => cut.has(objectOf(id).peeledId)).map(([name]) => name),
  };
}
