// The snapshots that a push adds. It never fails for their sake.
import { isDeepStrictEqual } from "node:util";
import type { Spool } from "../../../../git/temporary/spool.js";
import { messageOf, rethrowIfAborted } from "../../../../support/errors.js";
import type { Store, StoreContext } from "../../../shared/context.js";
import type { SnapshotPlan, SnapshotSource } from "../../history.js";
import {
  bundlesOf,
  type Manifest,
  type StoredFile,
  type StoredSnapshot,
  snapshotsOf,
  type VaultRef,
  withEntries,
  withSnapshots,
} from "../../manifest/manifest.js";
import { isListable } from "../parts.js";
import { allowance, CHEAP_FACTOR, isWorthSnapshots, SMALLEST_VAULT } from "./costs.js";
import { FEW_TARGETS, SnapshotWriter } from "./snapshot-writer.js";
import { isBranch, planOf, targetsOf } from "./targets.js";

interface PushedRefs {
  readonly names: ReadonlySet<string>;
  /** Those of the push's bundle. */
  readonly prerequisites: readonly string[];
  /** Resolves once that bundle is stored. It must not have to share the line, or a full disk, with a cache. */
  readonly sent: Promise<void>;
}

/** The snapshots of one push, across its attempts. */
export class SnapshotPush implements AsyncDisposable {
  readonly #context: StoreContext;
  readonly #source: SnapshotSource;
  readonly #uploads: StoredSnapshot[] = [];
  readonly #stop = new AbortController();
  #earlyBase: { readonly plan: SnapshotPlan; readonly pack: Promise<Spool | null> } | undefined;
  #hasFailed = false;

  constructor(context: StoreContext, source: SnapshotSource) {
    this.#context = context;
    this.#source = source;
  }

  /** For a first push: packs the base that it will probably need, while git is still counting the bundle's objects. */
  packBaseEarly(next: Manifest): void {
    const [target] = targetsOf(next, next.refs.filter(isBranch));
    if (!target || this.#earlyBase || this.#context.settings.snapshots === false) return;
    const [source, plan] = [this.#source, planOf([target])];
    const pack = async (): Promise<Spool | null> => {
      const all = await source.measureObjects();
      const isLikely = all > SMALLEST_VAULT && all > allowance(CHEAP_FACTOR, await source.measureTree(target.commit));
      return isLikely ? source.packSnapshot(plan, { signal: this.#stop.signal }) : null;
    };
    this.#earlyBase = { plan, pack: pack().catch(() => null) };
  }

  /** The files of `next`, with whatever snapshots the pushed refs need. */
  async filesFor(next: Manifest, pushed: PushedRefs): Promise<readonly StoredFile[]> {
    const [store, bundles] = [this.#context, bundlesOf(next)];
    const holder = bundles.at(-1);
    if (!holder || store.settings.snapshots === false || !isWorthSnapshots(bundles)) return next.files;
    const targets = targetsOf(next, refsToCover(next, pushed.names));
    const wanted = new Set(targets.flatMap(({ commit, ids }) => [commit, ...ids]));
    const earlier = this.#uploads.filter((file) => isListable(file, next) && file.tips.every((id) => wanted.has(id)));
    const writer = new SnapshotWriter({
      store,
      source: this.#source,
      manifest: next,
      bundles: [...bundles.slice(0, -1), withSnapshots(holder, [...snapshotsOf([holder]), ...earlier])],
      holder: holder.id,
      neighbours: pushed.prerequisites,
      takePacked: (plan: SnapshotPlan): Promise<Spool | null> => this.#takeEarlyBase(plan),
      permitted: pushed.sent,
    });
    // After a failure, further attempts of a racing push do without.
    if (!this.#hasFailed) this.#hasFailed = !(await attemptSnapshots(store, writer.cover(targets)));
    this.#uploads.push(...writer.uploads);
    return withEntries(next.files, writer.bundles);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#stop.abort();
    await (await this.#earlyBase?.pack)?.[Symbol.asyncDispose]();
  }

  async #takeEarlyBase(plan: SnapshotPlan): Promise<Spool | null> {
    const early = this.#earlyBase;
    if (!early || !isDeepStrictEqual(plan, early.plan)) return null;
    this.#earlyBase = undefined;
    return early.pack;
  }
}

function refsToCover({ refs, sequence }: Manifest, names: ReadonlySet<string>): VaultRef[] {
  const pushed = refs.filter(({ name }) => names.has(name));
  // A few tags are a release, which CI will build. Many, or those of a first push, are history.
  if (sequence > 0 && pushed.length <= FEW_TARGETS) return pushed;
  // But a clone of a branch fetches the tags at its tip.
  const tagged = new Set(pushed.map(({ peeled }) => peeled));
  return refs.filter((ref) => isBranch(ref) && (names.has(ref.name) || tagged.has(ref.id)));
}

/** False if the work failed. */
export async function attemptSnapshots(store: Store, work: Promise<unknown>): Promise<boolean> {
  try {
    await work;
    return true;
  } catch (error) {
    rethrowIfAborted(error, store.signal);
    store.monitor?.detail?.(`A snapshot is left to a later push: ${messageOf(error)}`);
    return false;
  }
}
