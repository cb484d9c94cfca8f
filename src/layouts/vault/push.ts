import { byName } from "../../git/names.js";
import { objectFormatMismatch } from "../../git/objects/objects.js";
import { allFinished, inBackground } from "../../support/async.js";
import type { PushObjectsOptions } from "../../transport/push/connection.js";
import { enforceAtomic, pending, type RemoteRefUpdate, reject } from "../../transport/push/ref-update.js";
import { chooseHead, displaces, judgeAgainstRemote } from "../../transport/push/rules.js";
import { requirePlaintextAllowed, warn } from "../shared/context.js";
import { downloadHistory } from "./files/bundle/download.js";
import { withInnerIds } from "./files/bundle/inner-ids.js";
import { mergeSmallBundles } from "./files/bundle/merge.js";
import { type BundleUpload, startUpload } from "./files/bundle/upload.js";
import { SnapshotPush } from "./files/cache/push.js";
import { LfsPush, type LfsPusher } from "./files/lfs/push.js";
import { isListable } from "./files/parts.js";
import type { BundlePlan, History } from "./history.js";
import {
  bundlesOf,
  emptyManifest,
  heldIds,
  isEncrypted,
  type Manifest,
  type StoredBundle,
} from "./manifest/manifest.js";
import { membersOf } from "./members/roster.js";
import { findMemberProblems } from "./members/signer.js";
import { type Change, OUTDATED, type Vault, type VaultState } from "./vault.js";

/** Pushes the pending updates and sets their statuses. Where there is no vault, it creates one. */
export async function pushToVault(
  vault: Vault,
  base: VaultState | null,
  history: History,
  updates: readonly RemoteRefUpdate[],
  options: Pick<PushObjectsOptions, "atomic" | "dryRun"> & { readonly lfs?: LfsPusher },
): Promise<void> {
  await using lfs = options.lfs && new LfsPush(vault, history, options.lfs);
  await using push = new VaultPush(vault, history, updates, { atomic: options.atomic, lfs });
  let attempts = 0;
  const change: Change = (current) => {
    attempts++;
    return push.attempt(current);
  };
  if (options.dryRun) push.rehearse(base?.manifest ?? null);
  const committed = options.dryRun ? null : await vault.commit(base, change, () => push.untilSent());
  for (const update of pending(updates)) update.status = "OK";
  if (!committed) return;
  await lfs?.finish(committed);
  await mergeSmallBundles(vault, committed, history, { contended: attempts > 1 });
}

/** One push across its attempts, which share a plan and an upload for as long as those stay good. */
class VaultPush implements AsyncDisposable {
  readonly #vault: Vault;
  readonly #history: History;
  readonly #updates: readonly RemoteRefUpdate[];
  readonly #atomic: boolean | undefined;
  readonly #lfs: LfsPush | undefined;
  readonly #snapshots: SnapshotPush;
  #plan: BundlePlan | undefined;
  #upload: (BundleUpload & { readonly plan: BundlePlan }) | undefined;

  constructor(
    vault: Vault,
    history: History,
    updates: readonly RemoteRefUpdate[],
    { atomic, lfs }: { atomic?: boolean; lfs?: LfsPush },
  ) {
    this.#vault = vault;
    this.#history = history;
    this.#updates = updates;
    this.#atomic = atomic;
    this.#lfs = lfs;
    this.#snapshots = new SnapshotPush(vault.context, history);
  }

  rehearse(current: Manifest | null): void {
    if (current && !isEncrypted(current)) requirePlaintextAllowed(this.#vault.context);
    this.#judge(current ?? emptyManifest(this.#history.objectFormat));
  }

  async attempt(current: Manifest | null): ReturnType<Change> {
    const before = current ?? emptyManifest(this.#history.objectFormat);
    if (!this.#judge(before)) return null;
    // The bundle is made while keys are found and the store is probed; nothing is sent until that has gone well.
    const prepared = this.#prepare(current);
    const encrypted = current ? isEncrypted(current) : this.#vault.context.settings.gpg !== false;
    const findBranch = async (): Promise<string | null> => {
      const branch = before.head === null && this.#updates.length > 1 ? await this.#history.currentBranch() : null;
      const updates = pending(this.#updates);
      if (before.files.length === 0)
        this.#snapshots.packBaseEarly({ ...withUpdates(before, updates), head: chooseHead(updates, branch) });
      return branch;
    };
    const [manifest, branch, bundle] = await allFinished([
      prepared,
      findBranch(),
      this.#bundleFor(before, encrypted, prepared),
    ]);
    const accepted = pending(this.#updates);
    if (accepted.length === 0) return null;
    const head = manifest.head ?? chooseHead(accepted, branch);
    const sent = new Set(bundle?.tips);
    const named = [...this.#tips().values()].filter((id) => !sent.has(id));
    const noted = await withInnerIds(manifest, this.#history, [...(bundle?.prerequisites ?? []), ...named]);
    const next = { ...withUpdates(manifest, accepted), head, files: bundle ? [...noted, bundle] : noted };
    const files = (await this.#lfs?.filesFor(next, bundle !== null)) ?? next.files;
    if (files === OUTDATED) return files;
    const names = new Set(this.#tips().keys());
    const pushed = { names, prerequisites: bundle?.prerequisites ?? [], sent: inBackground(this.untilSent()) };
    return { ...next, files: await this.#snapshots.filesFor({ ...next, files }, pushed) };
  }

  async untilSent(): Promise<void> {
    await this.#upload?.sent;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await allFinished([this.#upload?.cancel(), this.#snapshots[Symbol.asyncDispose]()]);
  }

  /** Null if the vault holds all that is pushed. */
  async #bundleFor(before: Manifest, encrypted: boolean, permitted: Promise<Manifest>): Promise<StoredBundle | null> {
    const plan = await this.#planFor(before);
    if (plan.tips.size === 0) {
      this.#lfs?.scan(plan);
      return null;
    }
    const earlier = await this.#upload?.file;
    const isGood = earlier && isListable(earlier, await permitted) && fulfils(earlier, plan);
    if (!this.#upload || !isGood) {
      const target = { sequence: before.sequence, encrypted, permitted };
      this.#upload = { ...startUpload(this.#vault.context, this.#history, plan, target), plan };
    }
    // An earlier bundle may hold more than is pushed now, and no later push will look for the pointers in that.
    this.#lfs?.scan(this.#upload.plan);
    return this.#upload.file;
  }

  /** Tells whether anything is left to push. */
  #judge(manifest: Manifest): boolean {
    if (manifest.objectFormat !== this.#history.objectFormat)
      throw objectFormatMismatch(manifest.objectFormat, this.#history.objectFormat);
    const refs = new Map(manifest.refs.map((ref) => [ref.name, ref.id]));
    const guarded = new Set(manifest.protected);
    const headAdvice = "; choose another first with git packhorse head";
    judgeAgainstRemote(this.#updates, {
      refs,
      head: manifest.head,
      headAdvice,
      isProtected: (name) => guarded.has(name),
    });
    enforceAtomic(this.#updates, this.#atomic);
    return pending(this.#updates).length > 0;
  }

  /** The manifest to build on, once it is clear that we can sign and swap it. */
  async #prepare(current: Manifest | null): Promise<Manifest> {
    const { context } = this.#vault;
    const manifest = current ?? (await this.#vault.initialManifest(this.#history.objectFormat));
    const warnAboutMembers = async (): Promise<void> => {
      for (const text of await findMemberProblems(context, await membersOf(manifest))) warn(context, text);
    };
    await allFinished([this.#vault.prepareToWrite(manifest), isEncrypted(manifest) && warnAboutMembers()]);
    return manifest;
  }

  async #planFor(manifest: Manifest): Promise<BundlePlan> {
    const held = heldIds(manifest);
    if (this.#plan?.basis.every((id) => held.has(id))) return this.#plan;
    let plan = await this.#history.plan(this.#tips(), held);
    if (plan.holes.length > 0) plan = await this.#planAroundHoles(manifest, held, plan.holes);
    this.#plan = plan;
    return plan;
  }

  /** A shallow clone's cut is harmless if the vault has what lies below it; only the vault's own history can tell. */
  async #planAroundHoles(manifest: Manifest, held: ReadonlySet<string>, holes: readonly string[]): Promise<BundlePlan> {
    const tips = bundlesOf(manifest).flatMap((bundle) => bundle.tips);
    const covered = await this.#history.withScratch(async (scratch) => {
      await downloadHistory(this.#vault, manifest, tips, scratch);
      return scratch.filterReachable(holes, tips);
    });
    const known = new Set([...held, ...covered]);
    const cut = new Set((await this.#history.plan(this.#tips(), known)).cutTips);
    for (const update of pending(this.#updates))
      if (cut.has(update.remoteName)) reject(update, "shallow update not allowed");
    enforceAtomic(this.#updates, this.#atomic);
    return { ...(await this.#history.plan(this.#tips(), known)), basis: [...held] };
  }

  #tips(): Map<string, string> {
    return new Map(
      pending(this.#updates).flatMap(({ remoteName, newObjectId }) => (newObjectId ? [[remoteName, newObjectId]] : [])),
    );
  }
}

/** Whether a bundle gives all that a plan does, and needs no more. */
function fulfils(bundle: StoredBundle, plan: BundlePlan): boolean {
  const tips = new Set(bundle.tips);
  const prerequisites = new Set(plan.prerequisites);
  return (
    [...plan.tips.values()].every((id) => tips.has(id)) && bundle.prerequisites.every((id) => prerequisites.has(id))
  );
}

function withUpdates(manifest: Manifest, updates: readonly RemoteRefUpdate[]): Manifest {
  const refs = new Map(manifest.refs.map((ref) => [ref.name, ref]));
  const displaced = [...manifest.displaced];
  const time = Math.floor(Date.now() / 1000);
  for (const update of updates) {
    const { remoteName: name, newObjectId: id, peeledObjectId: peeled } = update;
    const old = refs.get(name);
    // Even a fast-forward leaves an annotated tag's own object behind.
    if (old && (displaces(update) || old.peeled)) displaced.push({ ...old, reason: id ? "forced" : "deleted", time });
    // What a later release has noted on a ref describes its old value, and goes with that.
    if (id) refs.set(name, { name, id, peeled });
    else refs.delete(name);
  }
  return { ...manifest, refs: [...refs.values()].sort(byName), displaced };
}
