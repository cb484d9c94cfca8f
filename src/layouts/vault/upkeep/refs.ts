// HEAD, protection and displaced heads.
import { isBranchName, isFullRefName } from "../../../git/names.js";
import { hasCode, TransportError, UpkeepError, UsageError } from "../../../support/errors.js";
import { printable } from "../../../support/text.js";
import { isRejected, type RemoteRefUpdate } from "../../../transport/push/ref-update.js";
import { remoteLabel, type Store } from "../../shared/context.js";
import { downloadHistory } from "../files/bundle/download.js";
import type { History } from "../history.js";
import { type DisplacedHead, heldIds, type Manifest } from "../manifest/manifest.js";
import { editVault, readVault } from "../open.js";
import { pushToVault } from "../push.js";
import type { HeadResult, HeadsResult, ProtectResult, RestoreResult } from "../upkeep-types.js";
import type { Vault, VaultState } from "../vault.js";
import { withWorkspace } from "../workspace.js";

export async function listDisplaced(vault: Vault): Promise<HeadsResult> {
  const heads = (await readVault(vault)).manifest.displaced.toReversed().map(({ id, name, reason, time }) => {
    const date: string | null = new Date(time * 1000).toJSON();
    return { id, name, reason, time: date?.replace(".000", "") ?? null };
  });
  return { heads };
}

/** The one of `names` that a full or short name stands for. */
function findName(names: readonly string[], text: string): string | undefined {
  const found = ["", "refs/", "refs/heads/", "refs/tags/"]
    .map((prefix) => prefix + text)
    .filter((name) => names.includes(name));
  if (found.length <= 1) return found[0];
  throw new UsageError(
    "INVALID_ARGUMENT",
    `${printable(text)} is ambiguous. Write ${found.map(printable).join(" or ")}`,
  );
}

function requireName(store: Store, names: readonly string[], text: string, kind: string): string {
  const name = findName(names, text);
  if (name !== undefined) return name;
  throw new TransportError(
    "REMOTE_REF_NOT_FOUND",
    `The vault has no ${kind} ${printable(text)}. Push it first, or see: git packhorse status ${remoteLabel(store)}`,
  );
}

function refNames(manifest: Manifest): string[] {
  return manifest.refs.map((ref) => ref.name);
}

/** Reads HEAD, and with `branch` points it there. */
export async function vaultHead(vault: Vault, branch: string | undefined): Promise<HeadResult> {
  const base = await readVault(vault);
  if (branch === undefined) return { head: base.manifest.head, changed: false };
  let ref = branch;
  const { changed } = await editVault(vault, base, (current) => {
    ref = requireName(vault.context, refNames(current).filter(isBranchName), branch, "branch");
    return current.head === ref ? null : { ...current, head: ref };
  });
  return { head: ref, changed };
}

/** Only a ref that exists can be protected, so that a misspelt name does not pass for protection. */
export async function setProtection(vault: Vault, name: string, on: boolean): Promise<ProtectResult> {
  let ref = name;
  const { changed } = await editVault(vault, await readVault(vault), (current) => {
    ref = requireName(vault.context, [...refNames(current), ...current.protected], name, "ref");
    if (current.protected.includes(ref) === on) return null;
    const others = current.protected.filter((other) => other !== ref);
    return { ...current, protected: on ? [...others, ref].sort() : others };
  });
  return { ref, protected: on, changed };
}

/**
 * Points a ref at a displaced head, as a forced push would. Its objects are in the vault, so none are uploaded.
 * @param target by default the ref that the head was displaced from
 */
export async function restoreHead(vault: Vault, idPrefix: string, target: string | undefined): Promise<RestoreResult> {
  const base = await readVault(vault);
  return withWorkspace(vault.context, base.manifest.objectFormat, ({ local }) =>
    restoreOnto(vault, base, local, idPrefix, target),
  );
}

async function restoreOnto(
  vault: Vault,
  base: VaultState,
  history: History,
  idPrefix: string,
  target: string | undefined,
): Promise<RestoreResult> {
  const { manifest } = base;
  const heads = findDisplaced(vault.context, manifest, idPrefix);
  const [{ id, peeled }] = heads;
  const ref = chooseTarget(manifest, heads, target);
  const previous = manifest.refs.find(({ name }) => name === ref)?.id ?? null;
  if (previous === id) return { ref, id, previous, changed: false };

  const inHistory = (commit: string): Promise<boolean> =>
    history.withScratch(async (scratch) => {
      await downloadHistory(vault, manifest, [id], scratch);
      return (await scratch.filterReachable([commit], [id])).length > 0;
    });
  if (isBranchName(ref) && !heads.some(({ name }) => isBranchName(name)) && !(await inHistory(id))) {
    throw new UpkeepError("REF_REJECTED", `${id} is no commit, so it cannot be a branch. Name a ref under refs/tags/.`);
  }
  const update: RemoteRefUpdate = {
    remoteName: ref,
    oldObjectId: previous,
    newObjectId: id,
    peeledObjectId: peeled,
    force: true,
    // Ancestry can cost a download, and only protection turns on it. Otherwise the old value is kept as displaced.
    fastForward: previous === null || (manifest.protected.includes(ref) && (await inHistory(previous))),
    status: "NOT_ATTEMPTED",
  };
  await pushToVault(vault, base, history, [update], {}).catch(async (error: unknown) => {
    const expired = hasCode(error, "GIT_FAILED") && !heldIds((await readVault(vault)).manifest).has(id);
    throw expired ? noSuchHead(vault.context, id) : error;
  });
  if (!isRejected(update)) return { ref, id, previous, changed: true };
  const reason = update.status === "REJECTED_REMOTE_CHANGED" ? "it has just been changed" : update.message;
  throw new UpkeepError(
    "REF_REJECTED",
    printable(`${ref} was not restored (${reason}). Restore under another name, or clear the cause and try again.`),
  );
}

/** Every record of the one displaced head whose id starts with `prefix`. */
function findDisplaced(store: Store, manifest: Manifest, prefix: string): [DisplacedHead, ...DisplacedHead[]] {
  if (!/^[0-9a-f]{4,64}$/i.test(prefix)) {
    const message = `Name a displaced head by at least four digits of its id. See: git packhorse heads ${remoteLabel(store)}`;
    throw new UsageError("INVALID_ARGUMENT", message);
  }
  const [first, ...others] = manifest.displaced.filter(({ id }) => id.startsWith(prefix.toLowerCase()));
  if (!first) throw noSuchHead(store, prefix);
  if (others.every(({ id }) => id === first.id)) return [first, ...others];
  throw new UsageError("INVALID_ARGUMENT", `Several displaced heads start with ${prefix}. Give more digits.`);
}

function chooseTarget(manifest: Manifest, heads: readonly DisplacedHead[], target: string | undefined): string {
  const former = [...new Set(heads.map(({ name }) => name))];
  if (target === undefined) {
    if (former[0] !== undefined && former.length === 1) return former[0];
    throw new UsageError(
      "INVALID_ARGUMENT",
      `That head was ${printable(former.join(" and "))}. Name the ref to restore.`,
    );
  }
  const folder = former.every((name) => name.startsWith("refs/tags/")) ? "refs/tags/" : "refs/heads/";
  const fresh = target.startsWith("refs/") ? target : folder + target;
  const name = findName(former, target) ?? findName(refNames(manifest), target) ?? fresh;
  if (isFullRefName(name) && target !== "HEAD") return name;
  throw new UsageError("INVALID_ARGUMENT", `${printable(target)} is not a valid ref name. Choose another.`);
}

function noSuchHead(store: Store, id: string): TransportError {
  return new TransportError(
    "REMOTE_REF_NOT_FOUND",
    `The vault has no displaced head ${id}; gc may have expired it. See: git packhorse heads ${remoteLabel(store)}`,
  );
}
