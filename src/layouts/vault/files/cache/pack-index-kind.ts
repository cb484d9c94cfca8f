// git's index of the pack in the vault's first bundle, which a clone with `trustIndex` installs as it is.
import type { Quarantine } from "../../../../git/objects/quarantine.js";
import { collect, MIB } from "../../../../support/bytes.js";
import type { Store, StoreContext } from "../../../shared/context.js";
import {
  bundlesOf,
  type Manifest,
  packIndexesOf,
  type StoredBundle,
  type StoredFile,
  sizeOf,
} from "../../manifest/manifest.js";
import type { FileRepair } from "../../upkeep-types.js";
import { checkBundles } from "../bundle/check.js";
import { readBack } from "../bundle/retention.js";
import { addFault, checkFiles, type Findings } from "../check.js";
import type { CollectJob, FileKind, RepairJob, Rewrite, Verified } from "../kind.js";
import { dropBrokenCaches, findingCaches, judgeCaches, rewriteEntries, unlessRefused } from "./upkeep.js";
import { uploadCache } from "./upload.js";

/** git indexes a smaller pack in about the time of a request. */
const SMALLEST_BUNDLE = MIB;

export const PACK_INDEX_KIND: FileKind = {
  name: "pack-index",
  findIndexed: findingCaches(packIndexesOf),

  async verify(context: StoreContext, manifest: Manifest, into: Quarantine): Promise<Verified> {
    const findings = await checkPackIndexes(context, bundlesOf(manifest), async ({ tips }) =>
      (await into.findPresent(tips)).size > 0 ? into.readPackIndexes() : null,
    );
    return judgeCaches(findings);
  },

  async collect<T>(job: CollectJob, commit: (rewrite: Rewrite | null) => Promise<T>): Promise<T> {
    return commit(await renewPackIndex(job));
  },

  async repair(job: RepairJob): Promise<FileRepair | null> {
    const { context: store } = job.vault;
    const findings = await checkPackIndexes(store, bundlesOf(job.base.manifest), (bundle) =>
      job.blank.withScratch(async (scratch) =>
        (await checkBundles(store, [bundle], scratch)).broken.size > 0 ? null : scratch.readPackIndexes(),
      ),
    );
    return dropBrokenCaches(job, findings);
  },
};

/** @param recompute gives git's own indexes, that of this bundle among them; null if the bundle is damaged */
async function checkPackIndexes(
  store: Store,
  bundles: readonly StoredBundle[],
  recompute: (bundle: StoredBundle) => Promise<Buffer[] | null>,
): Promise<Findings> {
  const contents = new Map<StoredFile, Buffer>();
  const findings = await checkFiles(store, packIndexesOf(bundles), async (content, file) => {
    contents.set(file, await collect(content));
  });
  for (const bundle of bundles) {
    const file = bundle.packIndex;
    const stored = file && !findings.broken.has(file) && contents.get(file);
    if (!stored || ((await recompute(bundle))?.some((index) => index.equals(stored)) ?? true)) continue;
    const fault = "is not the one that git makes of its bundle";
    addFault(findings, file, "PART_DAMAGED", (path) => `the pack index that starts at ${path} ${fault}`);
  }
  return findings;
}

/** Null if the bundle has a sound index, or neither has nor needs one. */
async function renewPackIndex(job: CollectJob): Promise<Rewrite | null> {
  const { store, bundle } = job;
  if (!bundle) return null;
  const old = packIndexesOf([bundle]);
  const isWanted = job.keepsCaches && sizeOf([bundle]) >= SMALLEST_BUNDLE && bundle.prerequisites.length === 0;
  if (isWanted && old.length > 0) {
    const findings = await unlessRefused(
      store,
      "The pack index was not checked, and is made anew.",
      checkFiles(store, old),
    );
    if (findings?.broken.size === 0) return null;
  }
  const packIndex = isWanted ? await uploadPackIndex(job, bundle) : undefined;
  if (!packIndex && old.length === 0) return null;
  return rewriteEntries(bundle, packIndex ? [packIndex] : [], ([first = bundle]) => [{ ...first, packIndex }]);
}

async function uploadPackIndex(job: CollectJob, bundle: StoredBundle): Promise<StoredFile | undefined> {
  const { store, manifest, proof } = job;
  // A clone that trusts the index checks nothing, so the bundle must have been proved whole.
  if (bundle === bundlesOf(manifest)[0]) await readBack(store, [bundle], bundle.tips, proof);
  const [index] = await proof.readPackIndexes();
  if (!index) return undefined;
  const upload = uploadCache(store, manifest, "pack-index", { bytes: index.length, read: () => index });
  return unlessRefused(store, "No pack index was stored, which only makes clones slower.", upload);
}
