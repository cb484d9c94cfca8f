import { runHook } from "../../git/hooks.js";
import { isFullRefName, isObjectId } from "../../git/names.js";
import { readRefsByName } from "../../git/refs/refs.js";
import { UsageError } from "../../support/errors.js";
import { joinLines, printable } from "../../support/text.js";
import type { TransferOptions } from "../options.js";
import { exclusionOf, fullNamesOf, RefSpec, toRefSpec } from "../refs/refspec.js";
import { type TrackingRefUpdate, updateTrackingRefs } from "../refs/tracking.js";
import { HOOK_ENVIRONMENT, REVIEW } from "../symbols.js";
import type { OperationResult, Transfer } from "../transfer.js";
import type { PushConnection, PushObjectsOptions } from "./connection.js";
import { planPrune, planPush, type Sides } from "./plan.js";
import { defaultPushSpec } from "./push-default.js";
import { type PushRequest, type RemoteRefUpdate, reject } from "./ref-update.js";

/** Options of `Transport.push`. */
export interface PushOptions extends TransferOptions, PushObjectsOptions {
  /** Allows every update, as if each refspec began with `+`. */
  readonly force?: boolean;
  /**
   * Forces updates, but only over the values that you know. `true` takes them from the tracking refs; an object gives
   * an id for each remote ref that it names, or null for "absent".
   */
  readonly forceWithLease?: boolean | Readonly<Record<string, string | null>>;
  /** Deletes the remote refs that a wildcard covers and that have no local source. */
  readonly prune?: boolean;
  /** Makes the remote's refs equal the local ones: `+refs/*:refs/*` with `prune`. Default: `remote.NAME.mirror`. */
  readonly mirror?: boolean;
  /** `false` skips the `pre-push` hook. */
  readonly verify?: boolean;
}

/** What a push did. */
export interface PushResult extends OperationResult {
  /** Every ref that the refspecs took, with its status. */
  readonly updates: readonly RemoteRefUpdate[];
  /** The local tracking refs that changed as a result. */
  readonly trackingUpdates: readonly TrackingRefUpdate[];
}

type Item = RefSpec | string | PushRequest;

const DONE = ["OK", "UP_TO_DATE", "NON_EXISTING"];

export async function runPush(transfer: Transfer, given: readonly Item[], options: PushOptions): Promise<PushResult> {
  const { transport, local, remote, watchdog, signal, monitor } = transfer;
  const mirror = options.mirror ?? remote.mirror ?? false;
  const specs = await chooseSpecs(transfer, given, mirror);
  const { atomic, dryRun, pushOptions } = options;
  const trackingNameOf = trackingNames(remote.fetch);

  await using connection = await watchdog.watch(() => transport.openPush());
  // A layout may leave out of its list the refs that no wildcard should touch.
  const there = new Map(connection.getRefs().map((ref) => [ref.name, ref]));
  const sides = { here: await readRefsByName(local), there };
  const planned = [...given.filter(isRequest), ...(await planPush(local, specs, remote.push, sides))];
  const taken = new Set(planned.map((request) => request.remoteName));
  const pruned = options.prune || mirror ? planPrune(specs, sides).filter((ref) => !taken.has(ref.remoteName)) : [];
  const requests = withLeases([...planned, ...pruned], options, sides, trackingNameOf);

  let hookOutput = "";
  const review = async (updates: readonly RemoteRefUpdate[]): Promise<void> => {
    if (options.verify !== false && updates.length > 0)
      hookOutput = await watchdog.pause(() => askHook(transfer, connection, updates));
  };
  const updates = await watchdog.watch(() =>
    connection.push(requests, { atomic, dryRun, pushOptions, signal, monitor, [REVIEW]: review }),
  );
  await connection.close();

  const done = updates.filter((update) => DONE.includes(update.status));
  const tracking = done.flatMap(({ remoteName, newObjectId }) => {
    const localName = trackingNameOf(remoteName);
    return localName === undefined || dryRun ? [] : [{ localName, remoteName, newObjectId, force: true }];
  });
  // The remote has changed, so the caller must hear of it even if the signal fires now.
  const settled = transport.local ?? local;
  return {
    ok: done.length === updates.length,
    updates,
    trackingUpdates: await updateTrackingRefs(settled, sides.here, tracking, { reason: "update by push" }),
    messages: hookOutput + connection.getMessages(),
    uri: transport.uri,
    advertisedRefs: connection.getRefs(),
    peerUserAgent: connection.getPeerUserAgent(),
  };
}

function isRequest(item: Item): item is PushRequest {
  return typeof item === "object" && "remoteName" in item;
}

async function chooseSpecs(
  { local, remote }: Transfer,
  given: readonly Item[],
  mirror: boolean,
): Promise<readonly RefSpec[]> {
  const specs = given.flatMap((item) => (isRequest(item) ? [] : [toRefSpec(item)]));
  if (mirror) {
    if (specs.filter((spec) => spec.isNegative()).length === given.length) {
      return [RefSpec.parse("+refs/*:refs/*"), ...specs];
    }
    throw new UsageError("INVALID_REFSPEC", "A mirror push takes only negative refspecs. Pass mirror: false, or none.");
  }
  if (given.length > 0) return specs;
  return remote.push.length > 0 ? remote.push : [await defaultPushSpec(local, remote.name)];
}

/** Gives the local ref that follows a remote one: the first fetch spec that matches names it. */
function trackingNames(specs: readonly RefSpec[]): (remoteName: string) => string | undefined {
  const isExcluded = exclusionOf(specs);
  return (remoteName: string): string | undefined =>
    isExcluded(remoteName)
      ? undefined
      : specs.flatMap((spec) => spec.expandFromSource(remoteName)?.destination ?? []).find(isFullRefName);
}

function withLeases(
  requests: readonly PushRequest[],
  { force, forceWithLease }: PushOptions,
  { here }: Sides,
  trackingNameOf: (remoteName: string) => string | undefined,
): PushRequest[] {
  const names = new Set(requests.map((request) => request.remoteName));
  const leases = new Map<string, string | null>();
  if (forceWithLease === true) {
    for (const name of names) leases.set(name, here.get(trackingNameOf(name) ?? "")?.objectId ?? null);
  }
  for (const [name, id] of namedLeases(forceWithLease)) {
    const covered = fullNamesOf(name).filter((candidate) => names.has(candidate));
    // A slip here must not leave a forced update unguarded.
    if (covered.length === 0 || !(id === null || isObjectId(id))) {
      const message = `The lease on ${printable(name)} must name a ref of this push, and give a full object id or null.`;
      throw new UsageError("INVALID_ARGUMENT", message);
    }
    for (const fullName of covered) leases.set(fullName, id);
  }
  return requests.map((request) => ({
    ...request,
    ...(request.expectedOldObjectId === undefined &&
      leases.has(request.remoteName) && { expectedOldObjectId: leases.get(request.remoteName) }),
    ...(force && { force }),
  }));
}

/** A Map, or git's `REF:ID` text, would otherwise pass for no lease at all. */
function namedLeases(option: PushOptions["forceWithLease"]): [string, string | null][] {
  if (option === undefined || typeof option === "boolean") return [];
  if (Object.prototype.toString.call(option) === "[object Object]") return Object.entries(option);
  throw new UsageError("INVALID_ARGUMENT", "forceWithLease must be true, or a plain object such as { main: id }.");
}

/** Runs the `pre-push` hook, rejects everything if it objects, and returns its output. */
async function askHook(
  transfer: Transfer,
  connection: PushConnection,
  updates: readonly RemoteRefUpdate[],
): Promise<string> {
  const { transport, local, remote, signal } = transfer;
  const zero = "0".repeat(local.objectFormat === "sha1" ? 40 : 64);
  const lines = updates.map(({ localName, newObjectId, remoteName, oldObjectId }) =>
    [localName ?? newObjectId ?? "(delete)", newObjectId ?? zero, remoteName, oldObjectId ?? zero].join(" "),
  );
  const url = String(transport.uri);
  const hooked = local.with({ env: await connection[HOOK_ENVIRONMENT]?.() });
  const { passed, output } = await runHook(hooked, "pre-push", [remote.name ?? url, url], joinLines(lines), signal);
  if (!passed) for (const update of updates) reject(update, "pre-push hook declined");
  return output;
}
