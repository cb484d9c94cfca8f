// Picks, out of all that was downloaded, exactly what a git server would have sent.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { listRevisions } from "../../git/objects/objects.js";
import { type IndexOptions, packInto, packObjects } from "../../git/objects/packs.js";
import { Quarantine } from "../../git/objects/quarantine.js";
import { listRefs } from "../../git/refs/refs.js";
import type { Repository } from "../../git/repository.js";
import { computeBoundary, type Deepening, FULL_DEPTH } from "../../git/shallow/boundary.js";
import { hasCode, TransportError, UsageError } from "../../support/errors.js";
import { joinLines, printable } from "../../support/text.js";
import type { Connection } from "../../transport/connection.js";
import type { FetchObjectsOptions } from "../../transport/fetch/connection.js";
import { fullNamesOf } from "../../transport/refs/refspec.js";

interface ShallowPlan {
  /** The quarantine, with history cut as it will be after the fetch. */
  readonly view: Repository;
  readonly want: readonly string[];
  readonly shallow: ReadonlySet<string>;
}

/** Null if the fetch leaves the depth of history alone. */
export function deepeningOf(options: FetchObjectsOptions, remote: Connection): Deepening | null {
  const { depth, deepenRelative: relative, deepenSince: since, deepenNot = [] } = options;
  if (since === undefined && deepenNot.length === 0) return depth === undefined ? null : { depth, relative };
  if (depth !== undefined) {
    throw new UsageError(
      "INVALID_ARGUMENT",
      "A depth cannot be combined with a date or an excluded ref. Give one of them.",
    );
  }
  const exclude = deepenNot.map((name) => {
    const [ref, rival] = fullNamesOf(name).flatMap((full) => remote.getRef(full) ?? []);
    if (rival)
      throw new UsageError("INVALID_ARGUMENT", `${printable(name)} names several refs. Exclude one by its full name.`);
    if (ref) return ref.objectId;
    throw new TransportError(
      "REMOTE_REF_NOT_FOUND",
      `The remote has no ref ${printable(name)} to exclude. Check the name.`,
    );
  });
  return { since, exclude };
}

/** Whether a fetch takes only the wanted commits, and none of their history. */
export function isDepthOne(deepening: Deepening | null): boolean {
  return deepening?.depth === 1 && !deepening.relative;
}

/** What is known of the remote's history beyond the wanted ids. */
interface RemoteRefs {
  /** The values of all its refs. */
  readonly tips: readonly string[];
  /** Makes more ids whole in the quarantine. */
  download(ids: readonly string[]): Promise<void>;
}

/** @param quarantine has the whole history of `want`, and of what `deepening` excludes; for depth 1, only `want` */
export async function planShallowFetch(
  quarantine: Quarantine,
  want: readonly string[],
  current: ReadonlySet<string>,
  deepening: Deepening | null,
  remote: RemoteRefs,
): Promise<ShallowPlan> {
  const full = quarantine.repository;
  if (!deepening) return { view: full, want, shallow: current };
  // Depth 1 only ever adds to the cut.
  const known = await findCutOnRemote(quarantine, want, isDepthOne(deepening) ? [] : [...current], deepening, remote);
  const change = await computeBoundary(full, { ...deepening, ...known, want });
  const shallow = new Set([...current, ...change.shallow]);
  for (const id of change.unshallow) shallow.delete(id);
  const file = join(full.objectDir, "shallow");
  await writeFile(file, joinLines(shallow));
  return { view: full.with({ env: { GIT_SHALLOW_FILE: file } }), want: [...want, ...change.uncovered], shallow };
}

/** The commits of the present cut that a server would move, made whole in the quarantine, and the tips that reach them. */
async function findCutOnRemote(
  quarantine: Quarantine,
  want: readonly string[],
  cut: readonly string[],
  { depth, relative }: Deepening,
  remote: RemoteRefs,
): Promise<{ tips: readonly string[]; shallow: string[] }> {
  const reachedFrom = async (tips: readonly string[]): Promise<string[]> => {
    const history = new Set(cut.length > 0 ? await listRevisions(quarantine.repository, [], tips) : []);
    return cut.filter((id) => history.has(id));
  };
  const wanted = await reachedFrom(want);
  if (wanted.length === cut.length || !(relative || depth === FULL_DEPTH)) return { tips: want, shallow: wanted };

  // --unshallow, and --deepen in older gits, also move the cut below refs that are not being fetched.
  // The tips that are here already cost least, and usually reach all of it.
  const present = [...(await quarantine.findPresent(remote.tips))];
  await remote.download(present);
  const near = [...want, ...present];
  if ((await reachedFrom(near)).length === cut.length) return { tips: near, shallow: [...cut] };
  await remote.download(remote.tips);
  const reached = new Set(await reachedFrom([...want, ...remote.tips]));
  // --unshallow even moves it below commits that a forced push has displaced, while the remote still has them.
  const displaced = depth === FULL_DEPTH ? cut.filter((id) => !reached.has(id)) : [];
  if (displaced.length > 0) await remote.download(displaced).catch(unlessNotHeld);
  for (const id of displaced) if (await quarantine.isWhole([id])) reached.add(id);
  return { tips: remote.tips, shallow: [...reached] };
}

function unlessNotHeld(error: unknown): void {
  if (!hasCode(error, "REMOTE_REF_NOT_FOUND", "MISSING_OBJECT")) throw error;
}

/** Copies what `want` reaches in `view` to a new quarantine. Unless the depth changes, what local refs reach is left out. */
export async function selectObjects(
  local: Repository,
  view: Repository,
  want: readonly string[],
  { deepening, ...checks }: IndexOptions & { readonly deepening: Deepening | null },
): Promise<Quarantine> {
  const exclude = deepening ? [] : new Set((await listRefs(local)).map((ref) => ref.objectId));
  // git's checks must know where history is cut, or they miss the parents there.
  const { GIT_SHALLOW_FILE } = view.getEnvironment();
  const selected = await Quarantine.create(local.with({ env: { GIT_SHALLOW_FILE } }), checks);
  try {
    // --local leaves out whatever the repository has already, since the quarantine sees that as an alternate.
    // Within one tree, a search for more deltas would take seconds and save a few per cent.
    const request = { include: want, exclude, flags: ["--local", ...(isDepthOne(deepening) ? ["--window=0"] : [])] };
    // The objects were hashed when they arrived, so only further checks are a reason to index them again.
    await (checks.flags || checks.checkLinks
      ? selected.addPack(packObjects(view, request))
      : packInto(selected.repository, view, request));
    return selected;
  } catch (error) {
    await selected[Symbol.asyncDispose]();
    throw error;
  }
}
