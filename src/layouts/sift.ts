// Picks, out of all that was downloaded, exactly what a git server would have sent.
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { inspectObjects } from "../git/objects.js";
import { type IndexOptions, packObjects } from "../git/packs.js";
import { Quarantine } from "../git/quarantine.js";
import { listRefs } from "../git/refs.js";
import type { Repository } from "../git/repository.js";
import { cutHistory, type Deepening } from "../git/shallow.js";
import { UsageError } from "../support/errors.js";
import { joinLines, printable } from "../support/text.js";
import type { Connection } from "../transport/connection.js";
import { TransportError } from "../transport/errors.js";
import type { FetchObjectsOptions } from "../transport/fetch-connection.js";

export interface ShallowPlan {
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
    const ref = ["", "refs/", "refs/tags/", "refs/heads/"].map((prefix) => remote.getRef(prefix + name)).find(Boolean);
    if (ref) return ref.objectId;
    throw new TransportError(
      "REMOTE_REF_NOT_FOUND",
      `The remote has no ref ${printable(name)} to exclude. Check the name.`,
    );
  });
  return { since, exclude };
}

export async function planShallowFetch(
  quarantine: Quarantine,
  want: readonly string[],
  current: ReadonlySet<string>,
  deepening: Deepening | null,
): Promise<ShallowPlan> {
  const full = quarantine.repository;
  if (!deepening) return { view: full, want, shallow: current };
  const tips = [...(await inspectObjects(full, want)).values()].filter(({ peeledType }) => peeledType === "commit");
  const { shallow, uncovered } = await cutHistory(
    full,
    tips.map(({ peeledId }) => peeledId),
    current,
    deepening,
  );
  const file = join(full.objectDir, "shallow");
  await writeFile(file, joinLines(shallow));
  return { view: full.with({ env: { GIT_SHALLOW_FILE: file } }), want: [...want, ...uncovered], shallow };
}

/** Copies what `want` reaches in `view` to a new quarantine. With `trustRefs`, what local refs reach is left out. */
export async function siftObjects(
  local: Repository,
  view: Repository,
  want: readonly string[],
  { trustRefs, ...checks }: IndexOptions & { readonly trustRefs: boolean },
): Promise<Quarantine> {
  const exclude = trustRefs ? new Set((await listRefs(local)).map((ref) => ref.objectId)) : [];
  const sifted = await Quarantine.create(local, checks);
  try {
    // --local leaves out whatever the repository has already, since the quarantine sees that as an alternate.
    await sifted.addPack(packObjects(view, { include: want, exclude, flags: ["--local"] }));
    return sifted;
  } catch (error) {
    await sifted[Symbol.asyncDispose]();
    throw error;
  }
}
